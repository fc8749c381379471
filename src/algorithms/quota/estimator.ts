/** Is told what was sent to a server and what was heard, and says when the next call may go. */
import { instant } from "../instant.ts"
import type { Tuning } from "./counting.ts"
import { longPause, Probes } from "./probes.ts"
import { SilentRate } from "./silentRate.ts"
import { StatedQuota } from "./statedQuota.ts"
import { callsIn, type Figure, type Flight, type Load, minus, noLoad, plus, type Totals } from "./traffic.ts"

/** How a request ended. */
export interface Ending {
  /** `"unsure"` if the server may have counted it without saying so, and `"unavailable"` for a 503. */
  readonly verdict: "served" | "refused" | "unavailable" | "unsure" | "unsent"
  readonly figures: ReadonlyArray<Figure>
  /** Only if it is to be obeyed. */
  readonly retryAfter: number | undefined
  /** The wall clock less the monotonic one. */
  readonly skew?: number
}

/** A server cannot make us remember more names than this. */
const mostQuotas = 16

/** A call that tests the water and takes longer than this no longer holds up the next. */
const patience = 1000

/** So many calls at once can be more than a server takes, whatever its rate. */
const burst = 20

export class Estimator {
  totals: Totals = { sent: noLoad, inFlight: noLoad }
  /** Counts the answers that called for slowing down. */
  setbacks = 0
  /** How long a call that is served usually takes. */
  latency = 0
  private readonly quotas = new Map<string, StatedQuota>()
  private readonly probes = new Probes()
  /** The end of the pause that the server has asked of this client, and of the one that it has asked of other processes. */
  private ownPause = -Infinity
  private sharedPause = -Infinity
  private readonly silent: SilentRate
  private readonly tuning: Tuning
  private events = 0
  private lastSentAt = -Infinity
  private mostAtOnce = Infinity
  /** The calls that may be in flight after a pause or a cold start. Each that is served lets two more go. */
  private ramp: number
  private cold: boolean

  /** With `firstBurst`, no more calls go before the first answer. */
  constructor(tuning: Tuning, firstBurst: number = Infinity) {
    this.tuning = tuning
    this.silent = new SilentRate(tuning.eager)
    this.ramp = firstBurst
    this.cold = firstBurst !== Infinity
  }

  get pausedUntil(): number {
    return Math.max(this.ownPause, this.sharedPause)
  }

  /** The quotas whose reset is still to come, less what is in flight. */
  figures(time: number): Array<Figure> {
    return [...this.quotas.values()]
      .filter((quota) => !quota.isOver(time))
      .map((quota) => ({
        ...quota.report,
        remaining: Math.max(0, quota.counting.left(time, this.totals.inFlight)),
        reset: quota.report.reset === undefined ? undefined : quota.report.resetAt - time
      }))
  }

  /** For a gauge, which must show something also after a reset. */
  lowest(time: number): number | undefined {
    const { inFlight } = this.totals
    const left = [...this.quotas.values()].map(({ counting }) => counting.left(time, inFlight))
    return left.length === 0 ? undefined : Math.max(0, Math.min(...left))
  }

  atRest(time: number): boolean {
    return callsIn(this.totals.inFlight) === 0 && !this.isLimiting(time)
  }

  isLimiting(time: number): boolean {
    return (
      this.pausedUntil > time ||
      this.silent.isPacing(time) ||
      [...this.quotas.values()].some((one) => !one.isOver(time))
    )
  }

  /** Whether the figures must be about some other quota than these. */
  contradicts(figures: ReadonlyArray<Figure>, flight: Flight, time: number): boolean {
    return this.identified(figures).some(([id, figure]) => {
      const quota = this.quotas.get(id)
      return quota !== undefined && !quota.isOver(time) && quota.contradicts(figure, flight, time)
    })
  }

  /** Whether a 503 with no figures is, as far as can be told, the server's way of limiting the rate. */
  explains503(time: number): boolean {
    return this.silent.explains503(time) || (callsIn(this.totals.inFlight) >= burst && !this.silent.isDown(time))
  }

  /** Whether a pause of this length would be obeyed. */
  believes(time: number, millis: number): boolean {
    return millis > 0 && !this.probes.doubts(time, millis)
  }

  /** What is left of the pause of other processes, which any of them may end. */
  hearShared(time: number, millis: number): void {
    const until = this.believes(time, millis) ? this.beginPause(time, millis) : -Infinity
    if (until > time && this.pausedUntil <= time) this.probes.begin(time)
    this.sharedPause = until
  }

  /** When a call may go although the server's word holds it back, or infinity. */
  probeAt(time: number, skew: number, load: Load, isLikeRefused: boolean): number {
    const heldUntil = this.allowedAt(time, noLoad, load)
    return heldUntil > time ? this.probes.dueAt(heldUntil, skew, isLikeRefused) : Infinity
  }

  /** The soonest that the server's word allows `load`, with `ahead` waiting before it. */
  allowedAt(time: number, ahead: Load, load: Load): number {
    let at = Math.max(time, this.pausedUntil)
    for (const quota of this.believed(time)) at = Math.max(at, quota.allowedAt(time, this.totals, ahead, load))
    return at
  }

  /** The wait that the server has named: its pause, or the reset of a spent window. */
  namedWait(time: number): number {
    return (
      Math.max(time, this.pausedUntil, ...[...this.quotas.values()].map(({ counting }) => counting.namedReset)) - time
    )
  }

  /** When it is wise to send `load`, unless an answer comes first. This rests on guesses, so it refuses no call. */
  advisedAt(time: number, load: Load): number {
    const { inFlight } = this.totals
    const flying = callsIn(inFlight)
    if (flying >= this.mostAtOnce) return Infinity
    let at = this.silent.advisedAt(time)
    if (flying >= this.ramp) at = Math.max(at, this.lastSentAt + patience)
    for (const quota of this.believed(time)) {
      const advice = quota.advisedAt(time, inFlight, load)
      at = Math.max(at, advice === "findOut" ? this.lastSentAt + patience : advice)
    }
    return at
  }

  spreadAt(time: number, load: Load): number {
    let at = time
    for (const { counting } of this.believed(time))
      at = Math.max(at, counting.spreadAt(time, this.totals.inFlight, load))
    return at
  }

  /** The soonest that a call may go which has been held for as long as it can be. If the figures leave no room, those go one by one. */
  overdueAt(time: number, load: Load): number {
    const wanted = plus(this.totals.inFlight, load)
    const isFull = [...this.believed(time)].some(
      ({ counting, report }) =>
        report.unit !== "tokens" && report.limit !== undefined && counting.left(time, wanted) < 0
    )
    return isFull && callsIn(this.totals.inFlight) > 0 ? this.lastSentAt + patience : time
  }

  /** Whether more is in flight than the figures allow. */
  isOverdrawn(time: number): boolean {
    const { inFlight } = this.totals
    return [...this.believed(time)].some((quota) => !quota.isOver(time) && quota.counting.left(time, inFlight) < 0)
  }

  send(time: number, load: Load, isRepeat: boolean, isProbe: boolean = false): Flight {
    const { inFlight, sent } = this.totals
    for (const { counting } of this.quotas.values()) counting.spend(time, load, inFlight)
    if (isProbe) this.probes.send(time)
    // Refusals come quickly, so calls that have run for long were accepted.
    if (callsIn(inFlight) >= this.ramp) this.ramp = (callsIn(inFlight) + 1) * (this.cold ? 2 : 4)
    const ticket = this.silent.send(time, isRepeat)
    this.lastSentAt = time
    this.totals = { sent: plus(sent, load), inFlight: plus(inFlight, load) }
    return { ...this.totals, load, sentAt: time, order: this.events++, ticket, isProbe }
  }

  /** `queued` calls are waiting. Returns the quotas that this answer shows to have become low. */
  settle(flight: Flight, ending: Ending, time: number, queued: number): Array<Figure> {
    const { figures, retryAfter, verdict } = ending
    const { load } = flight
    const uncounted = verdict === "refused" || verdict === "unsent"
    const { inFlight, sent } = this.totals
    const totals = (this.totals = { sent: uncounted ? minus(sent, load) : sent, inFlight: minus(inFlight, load) })
    const ended = this.events++
    flight.ticket.fate = "void"
    if (uncounted) for (const { counting } of this.quotas.values()) counting.refund(load)
    if (verdict === "unsent") return []
    const isLifted = flight.isProbe && verdict === "served"
    if (isLifted) this.ownPause = this.sharedPause = -Infinity
    this.followPace(flight, ending, time, queued)
    for (const [id, quota] of this.quotas) {
      if (figures.length === 0 && verdict !== "served" && !uncounted) quota.charge(load, ended, totals)
      // It comes back below, unless the server has stopped speaking of it.
      const mentioned = figures.some(({ name }) => name === quota.report.name)
      if (!mentioned && (isLifted || quota.isOver(flight.sentAt))) this.quotas.delete(id)
    }
    const concurrent = figures.find(({ unit }) => unit === "concurrent")
    if (concurrent !== undefined) this.mostAtOnce = Math.max(1, concurrent.limit ?? Infinity)
    const countsTokens = figures.some(({ unit }) => unit === "tokens")
    const answer = { flight, totals, ended, time, refused: verdict === "refused" }
    return this.identified(figures).flatMap(([id, figure]) => {
      const known = this.quotas.get(id)
      const wasLow = known !== undefined && known.isLow && !known.isOver(time)
      const quota = known ?? new StatedQuota(this.tuning)
      // What a call will cost in output is not the caller's to know.
      quota.takesCost = figure.unit === "tokens" ? !figure.name?.includes("output") : !countsTokens
      quota.hear(figure, answer, figure.remaining < 1 ? retryAfter : undefined)
      this.quotas.delete(id)
      this.quotas.set(id, quota)
      if (this.quotas.size > mostQuotas) this.quotas.delete(this.quotas.keys().next().value!)
      return quota.isLow && !wasLow ? [figure] : []
    })
  }

  private believed(time: number): Iterable<StatedQuota> {
    if (!this.probes.doubts(time, Infinity)) return this.quotas.values()
    return [...this.quotas.values()].filter(({ report }) => !this.probes.doubts(time, report.resetAt - time))
  }

  /** Returns its end. */
  private beginPause(time: number, millis: number): number {
    this.ramp = 1
    this.cold = false
    return time + Math.min(millis, this.tuning.maxPause)
  }

  private followPace({ isProbe, sentAt, ticket }: Flight, ending: Ending, time: number, queued: number): void {
    const { figures, retryAfter, skew = NaN, verdict } = ending
    // Without the calls that were given up, only the quick ones would count.
    if (verdict === "unsure") this.latency += 0.2 * Math.min(this.latency, Math.max(0, time - sentAt - this.latency))
    if (verdict === "served") {
      this.probes.serve(time, skew, isProbe, this.tuning.maxPause)
      this.latency += (time - sentAt - this.latency) * (this.latency === 0 ? 1 : 0.2)
      const recovered = this.silent.serve(ticket, time)
      if (recovered && this.ramp === Infinity) this.ramp = Math.max(1, callsIn(this.totals.inFlight))
      if (this.pausedUntil - sentAt >= instant) return
      // From a cold start it takes several answers to show what others use of a stated quota.
      const informed = figures.length > 0 && !this.cold
      this.ramp = informed || this.ramp >= callsIn(this.totals.inFlight) + queued + 1 ? Infinity : this.ramp + 1
      this.cold &&= this.ramp !== Infinity
      return
    }
    if (verdict === "unsure") return
    this.probes.refuse(time, skew)
    if (retryAfter !== undefined && this.believes(time, retryAfter))
      this.ownPause = Math.max(this.ownPause, this.beginPause(time, retryAfter))
    this.setbacks++
    // A long pause is about a spent quota, or about this call, and not about the rate.
    if ((retryAfter ?? 0) > longPause) return
    const explained = figures.some((figure) => figure.remaining < (figure.limit ?? 2) / 2)
    if (verdict === "refused" ? !explained : figures.length === 0) {
      this.silent.refuse(ticket, time, verdict === "unavailable")
    }
  }

  /** The tightest, each under a name of its own. */
  private identified(figures: ReadonlyArray<Figure>): Array<readonly [string, Figure]> {
    const counted = figures.filter(({ unit }) => unit !== "concurrent")
    const tightest = counted.length > mostQuotas ? counted.toSorted((a, b) => a.remaining - b.remaining) : counted
    return tightest.slice(0, mostQuotas).map((figure, index) => {
      const namesakes = tightest.slice(0, index).filter(({ name }) => name === figure.name).length
      return [`${namesakes} ${figure.name ?? ""}`, figure]
    })
  }
}
