/** The share of calls that a throttle rejects. */
import { TimeCounts } from "./counts.ts"

export interface ThrottleRules {
  readonly multiplier: number
  readonly window: number
  readonly minimumThroughput: number
  readonly maxRejectionRatio: number
}

/** Over one window: the share of calls that were sent, and the share of those that were accepted. */
interface Yield {
  readonly sent: number
  readonly accepted: number
}

/** Once sending less has proved useless, it is tried again after this many windows at the latest. */
const windowsOfDoubt = 30

/** Sending this many times less should show in the share that is accepted. */
const clearCut = 1.5

/** Fewer accepted calls say nothing of a share. */
const fewAccepted = 3

const windowsStarved = 3

/** So many accepted calls in a row end an outage, and another within so many windows is a relapse. */
const runOfComeback = 5
const windowsOfRelapse = 6

/** Whether a count of accepted calls is clearly, and not by chance, off the share that was expected. */
const departsFrom = (share: number, accepted: number, ended: number): boolean =>
  Math.abs(accepted - share * ended) > (share * ended) / 3 + 3 * Math.sqrt(share * (1 - share) * ended)

export class Throttling {
  private readonly window: number
  /** Calls that were sent and have ended, those of them that were accepted, and calls rejected here. */
  private ended: TimeCounts
  /** For each rank, the calls that arrived and those of them that were sent. */
  private readonly arrivals: Array<TimeCounts | undefined> = []
  private inFlight = 0
  private refusalMillis = 0
  private earlier: Yield | undefined = undefined
  /** The sums over the latest windows in which next to nothing was sent. */
  private starved: { ended: number; accepted: number; windows: number } | undefined = undefined
  private judgedAt = -Infinity
  private acceptedAt = -Infinity
  /** After a time in which nothing was accepted: when the first call that was accepted began, and how many have been since. */
  private comeback: { readonly since: number; run: number } | undefined = undefined
  private forgotAt = -Infinity
  /** Set while the dependency is known to accept this share of calls, however few it is sent. */
  private useless: { readonly share: number; readonly until: number } | undefined = undefined

  constructor(window: number) {
    this.window = window
    this.ended = new TimeCounts(window)
  }

  /** Of all calls together. */
  probability(rules: ThrottleRules, time: number): number {
    const [ended, succeeded, rejected] = this.ended.totals(time)
    const { useless } = this
    if (useless !== undefined) {
      if (time < useless.until && !departsFrom(useless.share, succeeded, ended)) return 0
      this.useless = undefined
    }
    if (ended + rejected < rules.minimumThroughput || ended + rejected <= rules.multiplier * succeeded) return 0
    const outlasting = this.outlasting(time)
    const [sent, accepted] = [ended + outlasting, succeeded + outlasting]
    // Its own rejections count as refusals, which holds an overloaded dependency at `multiplier`.
    const offered = sent + rejected
    return Math.min(rules.maxRejectionRatio, Math.max(0, (offered - rules.multiplier * accepted) / (offered + 1)))
  }

  /** The same rejections, taken from the lowest ranks first. */
  probabilityAt(rank: number, overall: number, time: number): number {
    const counts = Array.from(this.arrivals, (arrivals) => arrivals?.totals(time)[0] ?? 0)
    const sum = (some: ReadonlyArray<number>): number => some.reduce((total, count) => total + count, 0)
    const [all, own, below] = [sum(counts), counts[rank] ?? 0, sum(counts.slice(0, rank))]
    return own === all ? overall : Math.min(1, Math.max(0, (overall * all - below) / Math.max(1, own)))
  }

  begin(rank: number, time: number): void {
    this.inFlight++
    this.arrive(rank, time, 1)
  }

  end(verdict: "success" | "failure" | "neither", millis: number, time: number): void {
    this.inFlight--
    if (verdict !== "neither") this.noteComeback(verdict === "success", time - millis, time)
    if (verdict !== "neither") this.ended.add(time, 1, verdict === "success" ? 1 : 0, 0)
    if (verdict === "failure") this.refusalMillis += (millis - this.refusalMillis) / 10
  }

  reject(rules: ThrottleRules, rank: number, time: number): void {
    this.arrive(rank, time, 0)
    this.ended.add(time, 0, 0, 1)
    if (time - this.judgedAt >= this.window) this.judge(rules, time)
  }

  /**
   * An outage that has ended says nothing of the present, so the window is emptied. A dependency that only came back
   * because it was spared would go down again, so that is not done twice in a row.
   */
  private noteComeback(accepted: boolean, start: number, time: number): void {
    if (!accepted) {
      if (start >= (this.comeback?.since ?? Infinity)) this.comeback = undefined
      return
    }
    if (time - this.acceptedAt > this.window / 4) this.comeback = { since: start, run: 0 }
    this.acceptedAt = time
    if (this.comeback === undefined || ++this.comeback.run < runOfComeback) return
    this.comeback = undefined
    const [ended, succeeded] = this.ended.totals(time)
    if (ended - succeeded < runOfComeback || time - this.forgotAt < windowsOfRelapse * this.window) return
    this.forgotAt = time
    this.ended = new TimeCounts(this.window)
  }

  private arrive(rank: number, time: number, sent: number): void {
    ;(this.arrivals[rank] ??= new TimeCounts(this.window)).add(time, 1, sent, 0)
  }

  /** Where refusals are quick, a call that is still running has been accepted. */
  private outlasting(time: number): number {
    if (this.inFlight === 0 || this.refusalMillis > this.window / 20) return 0
    return Math.min(
      this.inFlight,
      this.arrivals.reduce((sum, arrivals) => sum + (arrivals?.totals(time)[1] ?? 0), 0)
    )
  }

  /**
   * An overloaded dependency accepts a larger share when it is sent less. Where calls are too few to show that, or none
   * more can be rejected, sending them all is the way to find out: if the share then falls, the doubt ends at once.
   */
  private judge({ maxRejectionRatio, multiplier }: ThrottleRules, time: number): void {
    const throughout = time - this.judgedAt < 2 * this.window
    this.judgedAt = time
    if (!throughout) return void (this.earlier = this.starved = undefined)
    const [ended, accepted, rejected] = this.ended.totals(time)
    const latest = { sent: ended / (ended + rejected), accepted: accepted / Math.max(1, ended) }
    const { earlier = latest } = this
    const cut = earlier.sent / latest.sent
    if (cut <= 1 || cut >= clearCut) this.earlier = latest
    if (cut >= clearCut && accepted >= fewAccepted && latest.accepted < earlier.accepted * Math.sqrt(cut))
      return this.doubt((earlier.accepted * cut + latest.accepted) / (cut + 1), time)
    if (latest.sent > 3 * (1 - maxRejectionRatio)) return void (this.starved = undefined)
    const starved = (this.starved ??= { ended: 0, accepted: 0, windows: 0 })
    starved.ended += ended
    starved.accepted += accepted
    const isSure = ++starved.windows >= windowsStarved && starved.accepted >= fewAccepted
    if (isSure && multiplier * starved.accepted < 0.8 * starved.ended)
      this.doubt(starved.accepted / starved.ended, time)
  }

  private doubt(share: number, time: number): void {
    this.useless = { share, until: time + windowsOfDoubt * this.window }
    this.earlier = this.starved = undefined
  }
}
