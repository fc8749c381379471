/**
 * One quota that a server states, followed between its responses. It answers two questions: when does the server's word
 * allow a call, and when is it wise to send one. Only the first may lead to a rejection.
 */
import { instant } from "../instant.ts"
import { Bucket } from "./bucket.ts"
import type { Advice, Answered, Counting, Known, Report, Tuning } from "./counting.ts"
import { Refill, resetOf } from "./refill.ts"
import { callsIn, type Figure, type Flight, type Load, minus, noLoad, type Totals } from "./traffic.ts"
import { Usage } from "./usage.ts"
import { Window } from "./window.ts"

/** After a refusal, the quota is taken to be contested for this long. */
const contestedFor = 600_000

/** Among several clients each takes a little less than its share, so that they seldom collide. */
const safetyMargin = 1.3

/** A call that would wait longer than this for tokens that it may not need finds out instead. */
const longestOnGuess = 15_000

export class StatedQuota implements Known {
  /** Whether a stated cost is in this quota's unit. It is not for requests, where the server counts tokens too. */
  takesCost = true
  latency = 0
  leastCost = 0
  counting: Counting
  /**
   * Of two requests that overlapped, either may have been counted last, so the lower figure holds until a request that
   * was sent after it is answered. These are the reports that can still come to hold, lowest first. All were in flight
   * at one moment, which bounds them.
   */
  private reports: Array<Report> = []
  private readonly tuning: Tuning
  private readonly refill = new Refill()
  private readonly usage = new Usage()
  private readonly window: Window
  private bucket: Bucket | undefined = undefined
  /** The answer to the latest request so far. */
  private newest: { readonly flight: Flight; readonly remaining: number; readonly resetAt: number } | undefined
  /** Stands in for a limit that the server does not state. */
  private highest = 0
  private refusedAt = -Infinity

  constructor(tuning: Tuning) {
    this.tuning = tuning
    this.counting = this.window = new Window(this, tuning)
  }

  /** There is one from the first `hear` on. */
  get report(): Report {
    return this.reports[0]!
  }

  get size(): number {
    return Math.max(1, this.reports[0]?.limit ?? this.highest + 1)
  }

  get isLow(): boolean {
    return this.report.remaining < 1 || this.report.remaining <= this.reserve
  }

  /** 0.1 × 30 must be 3. */
  get reserve(): number {
    return Math.ceil(this.tuning.lowQuota * this.size - 1e-9) - 1
  }

  get crowd(): number {
    const excess = this.usage.excess((load) => this.weigh(load))
    return excess > 1.2 ? excess * safetyMargin : 1
  }

  isOver(time: number): boolean {
    return this.report.resetAt - time < instant
  }

  isContested(time: number): boolean {
    return time - this.refusedAt < contestedFor
  }

  weigh(load: Load): number {
    const usual = this.report.unit === "tokens" ? this.usage.perCall : 1
    return this.takesCost ? load.plain * usual + load.cost : callsIn(load) * usual
  }

  /** Whether a figure cannot be about this quota: it has another limit, or more is left than there can be. */
  contradicts(figure: Figure, flight: Flight, time: number): boolean {
    const { ended, limit, reset } = this.report
    if (limit !== figure.limit) return true
    if (flight.order < ended || reset === undefined || figure.unit === "tokens") return false
    return !this.counting.explains(figure, time)
  }

  allowedAt(time: number, totals: Totals, ahead: Load, load: Load): number {
    return this.isGuess(time, load) ? time : this.counting.allowedAt(time, totals, ahead, load)
  }

  advisedAt(time: number, inFlight: Load, load: Load): Advice {
    const advice = this.counting.advisedAt(time, inFlight, load)
    if (advice === "findOut" || advice <= time || !this.isGuess(time, load)) return advice
    if (this.usage.isMeasured && advice - time <= longestOnGuess) return advice
    return callsIn(inFlight) === 0 ? time : "findOut"
  }

  /** A request ended without a word on the quota, and may have been counted. Only the server says that none is left. */
  charge(load: Load, ended: number, totals: Totals): void {
    const { remaining } = this.report
    const left = Math.max(Math.min(1, remaining), remaining - this.weigh(load))
    this.reports = [{ ...this.report, remaining: left, ended, sent: totals.sent }]
  }

  /** `wait` is the response's `Retry-After`, if this quota is what it was refused for. */
  hear(figure: Figure, answer: Answered, wait: number | undefined): void {
    const { ended, flight, refused, time, totals } = answer
    const { refill, reports } = this
    const { remaining } = figure
    this.latency = reports.length === 0 ? time - flight.sentAt : 0.7 * this.latency + 0.3 * (time - flight.sentAt)
    if (figure.reset !== undefined) refill.hear(figure, resetOf(figure, figure.reset, flight.sentAt, time), time)
    const shape = refill.bucket
    this.bucket = shape && Object.assign(this.bucket ?? new Bucket(this, shape), { shape })
    this.counting = this.bucket ?? this.window
    if (refused) this.learnFromRefusal(figure, flight, time)
    else this.leastCost = Math.min(this.leastCost, 1.5 * this.usage.perCall)
    // A figure that is higher than any before is of a new window.
    const last = remaining <= this.highest ? reports.at(-1) : undefined
    const resetAt = this.window.hear(figure, answer, shape ? undefined : wait, last, !shape && !refill.moves)
    this.highest = Math.max(this.highest, remaining)
    // A figure from before the reset says nothing against one from after it.
    const standing = reports.filter(
      (report) => report.ended > flight.order && report.remaining < remaining && report.resetAt > flight.sentAt
    )
    this.reports = [...standing, { ...figure, reset: figure.reset ?? wait, ended, resetAt, sent: totals.sent }]
    this.learnUsage(figure, answer, resetAt)
    this.bucket?.hear(figure, answer)
  }

  /** What a call costs in tokens is a guess until one has been refused. */
  private isGuess(time: number, load: Load): boolean {
    const { remaining, unit } = this.report
    return unit === "tokens" && (load.priced === 0 || !this.takesCost) && remaining >= 1 && !this.isContested(time)
  }

  private learnFromRefusal(figure: Figure, flight: Flight, time: number): void {
    const { limit = Infinity, remaining, unit } = figure
    // With plenty left, some other limit has refused the call.
    if (remaining >= (unit === "tokens" ? limit / 2 : 2 * this.usage.perCall * Math.max(1, flight.load.cost))) return
    this.window.refuse(figure, flight.sentAt, flight.sentAt > this.refusedAt, this.reports[0])
    this.refusedAt = time
    if (remaining >= 1 && flight.load.priced === 0)
      this.leastCost = Math.max(this.leastCost, remaining * (this.bucket ? 2 : 1) + 1)
  }

  private learnUsage({ limit, remaining, unit }: Figure, { flight, refused }: Answered, resetAt: number): void {
    const { newest } = this
    if (newest !== undefined && flight.order < newest.flight.order) return
    const sent = refused ? minus(flight.sent, flight.load) : flight.sent
    this.newest = { flight: { ...flight, sent }, remaining, resetAt }
    const { bucket } = this.refill
    if (newest === undefined) {
      // What is missing from the first figure is this call's cost, unless it is so much that others must have had a part in it.
      if (unit === "tokens" && limit !== undefined && !refused && limit - remaining <= limit / 4)
        this.usage.guess(limit - remaining, sent)
      return
    }
    const load = minus(sent, newest.flight.sent)
    if (bucket !== undefined) {
      const refilled = newest.remaining + bucket.rate * (flight.sentAt - newest.flight.sentAt)
      // A bucket that has been full meanwhile tells only what the last call took.
      if (refilled <= bucket.size) this.usage.add(refilled - remaining, load)
      else this.usage.add(bucket.size - remaining, refused ? noLoad : flight.load)
    } else if (flight.sentAt < newest.resetAt && remaining <= newest.remaining + callsIn(flight.inFlight)) {
      this.usage.add(newest.remaining - remaining, load)
    } else if (refused) {
      // Others took all that came back.
      this.usage.add(this.usage.perCall, noLoad)
    }
  }
}
