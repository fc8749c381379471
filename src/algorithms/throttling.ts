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

/** Once sending less has proved useless, it is tried again after this many windows. */
const windowsOfDoubt = 6

export class Throttling {
  private readonly window: number
  /** Calls that were sent and have ended, those of them that were accepted, and calls rejected here. */
  private readonly ended: TimeCounts
  /** For each rank, the calls that arrived and those of them that were sent. */
  private readonly arrivals: Array<TimeCounts | undefined> = []
  private inFlight = 0
  private refusalMillis = 0
  private earlier: Yield | undefined = undefined
  private judgedAt = -Infinity
  private uselessUntil = -Infinity

  constructor(window: number) {
    this.window = window
    this.ended = new TimeCounts(window)
  }

  /** Of all calls together. */
  probability(rules: ThrottleRules, time: number): number {
    const [ended, succeeded, rejected] = this.ended.totals(time)
    if (ended + rejected < rules.minimumThroughput || ended + rejected <= rules.multiplier * succeeded) return 0
    const outlasting = this.outlasting(time)
    const [sent, accepted] = [ended + outlasting, succeeded + outlasting]
    // Its own rejections count as refusals. That holds an overloaded dependency at `multiplier`, but would starve one
    // that fails a share of its calls at any load.
    const offered = time < this.uselessUntil ? sent : sent + rejected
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
    if (verdict !== "neither") this.ended.add(time, 1, verdict === "success" ? 1 : 0, 0)
    if (verdict === "failure") this.refusalMillis += (millis - this.refusalMillis) / 10
  }

  reject(rank: number, time: number): void {
    this.arrive(rank, time, 0)
    this.ended.add(time, 0, 0, 1)
    if (time - this.judgedAt >= this.window) this.judge(time)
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

  /** An overloaded dependency accepts a larger share when it is sent less. */
  private judge(time: number): void {
    const throughout = time - this.judgedAt < 2 * this.window && time >= this.uselessUntil
    this.judgedAt = time
    if (!throughout) return void (this.earlier = undefined)
    const [ended, accepted, rejected] = this.ended.totals(time)
    const latest = { sent: ended / (ended + rejected), accepted: accepted / Math.max(1, ended) }
    const { earlier = latest } = this
    const cut = earlier.sent / latest.sent
    if (cut > 1 && cut < 1.5) return
    this.earlier = latest
    if (cut >= 1.5 && accepted > 0 && latest.accepted < earlier.accepted * Math.sqrt(cut))
      this.uselessUntil = time + windowsOfDoubt * this.window
  }
}
