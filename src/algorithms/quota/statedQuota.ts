/**
 * One quota that a server states, followed between its responses. It answers two questions: when does the server's word
 * allow a call, and when is it wise to send one. Only the first may lead to a rejection.
 */
import { instant } from "../instant.ts"
import { Refill, resetOf, roundingOf } from "./refill.ts"
import { callsIn, type Figure, type Flight, type Load, minus, noLoad, plus, type Totals } from "./traffic.ts"
import { Usage } from "./usage.ts"

export interface Tuning {
  readonly lowQuota: number
  readonly maxPause: number
  /** A refusal costs the call nothing but time, so it is worth one to find out that the quota is back sooner. */
  readonly eager: boolean
}

interface Report extends Figure {
  readonly ended: number
  readonly resetAt: number
  /** The total sent when it arrived. All that is sent later is surely not in it. */
  readonly sent: Load
}

/** The first guess at a reset where the server gives no hint. It grows with each refusal. */
const guessedReset = 1000

/** The longest that a request is taken to travel. The rest of a slow answer's time is the server's work. */
const longestTravel = 500

/** After a refusal, the quota is taken to be contested for this long. */
const contestedFor = 600_000

/** Among several clients each takes a little less than its share, so that they seldom collide. */
const safetyMargin = 1.3

export class StatedQuota {
  /** Whether a stated cost is in this quota's unit. It is not for requests, where the server counts tokens too. */
  takesCost = true
  /**
   * Of two requests that overlapped, either may have been counted last, so the lower figure holds until a request that
   * was sent after it is answered. These are the reports that can still come to hold, lowest first. All were in flight
   * at one moment, which bounds them.
   */
  private reports: Array<Report> = []
  private readonly tuning: Tuning
  private readonly refill = new Refill()
  private readonly usage = new Usage()
  /** The answer to the latest request so far. */
  private newest: { readonly flight: Flight; readonly remaining: number; readonly resetAt: number } | undefined
  /** A bucket's content, less all that has been sent, as of `levelAt`. */
  private level = 0
  private levelAt = -Infinity
  private latency = 0
  /** Stands in for a limit that the server does not state. */
  private highest = 0
  /** A call was refused with less than this left. */
  private leastCost = 0
  private guess = guessedReset
  private refusedAt = -Infinity
  /** A call that went at the soonest possible reset was refused. */
  private cautious = false
  private safeResetAt = -Infinity
  /** When the last call was sent, if the quota was low then. */
  private spreadFrom: number | undefined

  constructor(tuning: Tuning) {
    this.tuning = tuning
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

  get isBucket(): boolean {
    return this.refill.bucket !== undefined
  }

  /** The most that can be left and be less than `lowQuota`. 0.1 × 30 must be 3. */
  private get reserve(): number {
    return Math.ceil(this.tuning.lowQuota * this.size - 1e-9) - 1
  }

  isOver(time: number): boolean {
    return this.report.resetAt - time < instant
  }

  /** What the calls take of this quota. */
  readonly weigh = (load: Load): number => {
    const usual = this.report.unit === "tokens" ? this.usage.perCall : 1
    return this.takesCost ? load.plain * usual + load.cost : callsIn(load) * usual
  }

  left(time: number, inFlight: Load): number {
    return Math.max(
      0,
      this.isBucket ? Math.floor(this.levelOf(time) + 1e-9) : this.report.remaining - this.weigh(inFlight)
    )
  }

  isOverdrawn(time: number, inFlight: Load): boolean {
    if (this.isBucket) return this.levelOf(time) <= -1
    return !this.isOver(time) && this.report.remaining < this.weigh(inFlight)
  }

  /** Whether a figure cannot be about this quota: it has another limit, or more is left than there can be. */
  contradicts(figure: Figure, flight: Flight, time: number): boolean {
    const { ended, limit, remaining, reset } = this.report
    if (limit !== figure.limit) return true
    if (flight.order < ended || reset === undefined || figure.unit === "tokens") return false
    if (this.isBucket) return figure.remaining > this.levelOf(time) + this.size / 2
    return time < this.report.resetAt - (figure.grain ?? 1000) - this.latency && figure.remaining > remaining
  }

  spend(time: number, load: Load, inFlight: Load): void {
    this.level = this.levelOf(time) - this.weigh(load)
    this.levelAt = time
    const low = !this.isOver(time) && this.report.remaining - this.weigh(inFlight) <= this.reserve
    this.spreadFrom = low ? time : undefined
  }

  /** The server did not count the call. */
  refund(load: Load): void {
    this.level += this.weigh(load)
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
    const before = this.reports[0]
    const { remaining } = figure
    this.latency = before === undefined ? time - flight.sentAt : 0.7 * this.latency + 0.3 * (time - flight.sentAt)
    const wasBucket = this.isBucket
    if (figure.reset !== undefined) this.refill.hear(figure, resetOf(figure, figure.reset, flight.sentAt, time), time)
    if (refused) this.learnFromRefusal(figure, flight, time)
    else if (remaining >= 1) this.guess = Math.max(guessedReset, this.guess / 2)
    if (!refused) this.leastCost = Math.min(this.leastCost, 1.5 * this.usage.perCall)
    const resetAt = this.resetAtOf(figure, answer, this.isBucket ? undefined : wait)
    // There is more than was thought, so the last gap was too long.
    if (before !== undefined && remaining > before.remaining) this.spreadFrom = undefined
    this.highest = Math.max(this.highest, remaining)
    // A figure from before the reset says nothing against one from after it.
    const standing = this.reports.filter(
      (report) => report.ended > flight.order && report.remaining < remaining && report.resetAt > flight.sentAt
    )
    const reset = figure.reset ?? wait
    this.reports = [...standing, { ...figure, reset, ended, resetAt, sent: totals.sent }]
    this.learnUsage(figure, answer, resetAt)
    this.correctLevel(figure, answer, wasBucket)
  }

  /** The soonest that the server's word allows `load`, with `ahead` waiting before it. */
  allowedAt(time: number, totals: Totals, ahead: Load, load: Load): number {
    const { limit, remaining, resetAt, sent, unit, window = 0 } = this.report
    // What a call costs in tokens is a guess until one has been refused.
    if (unit === "tokens" && load.priced === 0 && remaining >= 1 && !this.isContested(time)) return time
    // A bucket's queue keeps moving, so a call may take its chance in it. Calls in flight may yet be refused.
    if (this.isBucket)
      return this.reaches(time, Math.min(this.weigh(load), this.size) + Math.min(0, this.levelOf(time)))
    const before = this.weigh(ahead)
    if (this.isOver(time)) return time
    // Those that were in flight when the figure arrived may be in it already.
    const left = remaining - Math.min(this.weigh(totals.inFlight), Math.max(0, this.weigh(minus(totals.sent, sent))))
    if (left - before >= Math.max(this.weigh(load), this.leastCost)) return time
    return resetAt + (limit ? Math.floor(Math.max(0, before - Math.max(0, left)) / limit) * window : 0)
  }

  /** When `load` is wise to send, unless an answer comes first. `"findOut"` means one call at a time. */
  advisedAt(time: number, inFlight: Load, load: Load): number | "findOut" {
    const { limit = Infinity, remaining, resetAt } = this.report
    const excess = this.usage.excess(this.weigh)
    const crowd = excess > 1.2 ? excess * safetyMargin : 1
    const [own, flying] = [this.weigh(load), this.weigh(inFlight)]
    const { bucket } = this.refill
    if (bucket !== undefined) {
      const share = this.isContested(time) ? crowd : 1
      // Requests overtake each other, and some cost more than the usual.
      const cushion = bucket.rate * Math.min(this.latency, longestTravel) + (this.report.unit === "tokens" ? own : 0)
      const need =
        Math.max(own, this.leastCost) * share +
        flying * (share - 1) +
        Math.min(cushion, Math.max(0, bucket.size - own) / 2)
      return this.reaches(time, Math.min(need, bucket.size))
    }
    const idle = callsIn(inFlight) === 0
    if (this.isOver(time)) {
      if (idle || (flying + own) * crowd <= remaining) return time
      return flying + own > limit ? Infinity : "findOut"
    }
    if (remaining - flying < own) return resetAt
    return idle || (flying + own) * crowd <= remaining ? time : "findOut"
  }

  /** When `load` would go if the last of the quota were spread evenly until the reset. */
  spreadAt(time: number, inFlight: Load, load: Load): number {
    const { remaining, reset, resetAt } = this.report
    const left = remaining - this.weigh(inFlight)
    if (this.spreadFrom === undefined || this.isBucket || reset === undefined || left > this.reserve) return time
    const own = this.weigh(load)
    return own > 0 ? this.spreadFrom + ((resetAt - this.spreadFrom) * own) / (Math.max(0, left) + own) : time
  }

  private isContested(time: number): boolean {
    return time - this.refusedAt < contestedFor
  }

  private levelOf(time: number): number {
    const { bucket } = this.refill
    return bucket === undefined ? 0 : Math.min(bucket.size, this.level + bucket.rate * (time - this.levelAt))
  }

  private reaches(time: number, amount: number): number {
    return time + Math.max(0, amount - this.levelOf(time) - 1e-9) / this.refill.bucket!.rate
  }

  private learnFromRefusal({ limit = Infinity, remaining, reset, unit }: Figure, flight: Flight, time: number): void {
    const isNews = flight.sentAt > this.refusedAt
    // With plenty left, some other limit has refused the call.
    if (remaining >= (unit === "tokens" ? limit / 2 : 2 * this.usage.perCall * Math.max(1, flight.load.cost))) return
    this.refusedAt = time
    if (remaining >= 1 && flight.load.priced === 0)
      this.leastCost = Math.max(this.leastCost, remaining * (this.isBucket ? 2 : 1) + 1)
    if (reset === undefined && isNews) this.guess = Math.min(1.5 * this.guess, 60_000)
    if (this.reports.length > 0 && flight.sentAt >= this.report.resetAt && flight.sentAt < this.safeResetAt) {
      this.cautious = true
    }
  }

  private resetAtOf(figure: Figure, { flight, time }: Answered, wait: number | undefined): number {
    const { grain = 1000, limit, remaining, reset, window } = figure
    const stated = wait ?? reset ?? (window && limit ? window / limit : this.guess)
    const safe = (this.safeResetAt = time + Math.min(stated, this.tuning.maxPause))
    if (!this.tuning.eager || this.cautious || this.refill.moves || reset === undefined) return safe
    // Most servers count a request when it arrives, and each rounds up a reset that stays put.
    const soonest = figure.instant ? safe : Math.min(safe, flight.sentAt + longestTravel + Math.min(stated, reset))
    const last = this.reports.at(-1)
    const same = last !== undefined && last.resetAt > flight.sentAt && last.resetAt > flight.sentAt + reset - grain
    return same && wait === undefined && remaining <= this.highest ? Math.min(soonest, last.resetAt) : soonest
  }

  private learnUsage({ limit, remaining, unit }: Figure, { flight, refused }: Answered, resetAt: number): void {
    const { newest } = this
    if (newest !== undefined && flight.order < newest.flight.order) return
    const sent = refused ? minus(flight.sent, flight.load) : flight.sent
    this.newest = { flight: { ...flight, sent }, remaining, resetAt }
    const { bucket } = this.refill
    if (newest === undefined) {
      // The first figure may hold what others have used, but a call that costs many tokens is the likelier cause.
      if (unit === "tokens" && limit !== undefined && !refused)
        this.usage.add(Math.min(limit - remaining, limit / 4), sent)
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

  /** The bucket was counted at some moment of the flight, with or without the other calls in flight. */
  private correctLevel(figure: Figure, { flight, refused, time, totals }: Answered, wasBucket: boolean): void {
    const { bucket } = this.refill
    if (bucket === undefined) return
    const later = minus(totals.sent, refused ? minus(flight.sent, flight.load) : flight.sent)
    const beside = plus(later, minus(flight.inFlight, flight.load))
    const least = Math.min(figure.remaining - this.weigh(beside), bucket.size - this.weigh(totals.inFlight))
    const most = figure.remaining + roundingOf(figure) + bucket.rate * (time - flight.sentAt) - this.weigh(later)
    const level = wasBucket && !refused ? this.levelOf(time) : -Infinity
    const flying = this.weigh(totals.inFlight)
    // Calls overtake each other, so even `most` can count some twice. But a bucket is never less than empty.
    this.level = Math.max(-flying, Math.min(Math.max(level, refused ? figure.remaining - flying : least), most))
    this.levelAt = time
  }
}

/** A request at the moment of its answer. `totals` no longer have it in flight. */
export interface Answered {
  readonly flight: Flight
  readonly totals: Totals
  readonly ended: number
  readonly time: number
  readonly refused: boolean
}
