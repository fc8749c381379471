/** A quota of which nothing comes back before its reset. */
import {
  type Advice,
  type Answered,
  type Counting,
  type Known,
  longestTravel,
  type Report,
  type Tuning
} from "./counting.ts"
import { callsIn, type Figure, type Load, minus, type Totals } from "./traffic.ts"

/** The wait where the server states no reset. It grows with each refusal. */
const guessedReset = { first: 1000, growth: 1.5, longest: 60_000 }

export class Window implements Counting {
  private readonly known: Known
  private readonly tuning: Tuning
  private guess = guessedReset.first
  /** A call that went at the soonest possible reset was refused. */
  private cautious = false
  private safeResetAt = -Infinity
  /** The latest that a window of a stated length can end, if its reset is not stated. */
  private endsBy = -Infinity
  /** When the last call was sent, if the quota was low then. */
  private spreadFrom: number | undefined

  constructor(known: Known, tuning: Tuning) {
    this.known = known
    this.tuning = tuning
  }

  get namedReset(): number {
    const { remaining, resetAt } = this.known.report
    return remaining < 1 ? resetAt : -Infinity
  }

  left(time: number, inFlight: Load): number {
    const { known } = this
    return (known.isOver(time) ? known.size : known.report.remaining) - known.weigh(inFlight)
  }

  explains({ grain = 1000, remaining }: Figure, time: number): boolean {
    const { latency, report } = this.known
    return time >= report.resetAt - grain - latency || remaining <= report.remaining
  }

  spend(time: number, _: Load, inFlight: Load): void {
    const low = !this.known.isOver(time) && this.left(time, inFlight) <= this.known.reserve
    this.spreadFrom = low ? time : undefined
  }

  refund(): void {}

  allowedAt(time: number, totals: Totals, ahead: Load, load: Load): number {
    const { known } = this
    const { limit, remaining, resetAt, sent, window = 0 } = known.report
    if (known.isOver(time)) return time
    const before = known.weigh(ahead)
    // Those that were in flight when the figure arrived may be in it already.
    const left = remaining - Math.min(known.weigh(totals.inFlight), Math.max(0, known.weigh(minus(totals.sent, sent))))
    if (left - before >= Math.max(known.weigh(load), known.leastCost)) return time
    const further = limit ? Math.floor(Math.max(0, before - Math.max(0, left)) / limit) : 0
    return resetAt + further * window
  }

  advisedAt(time: number, inFlight: Load, load: Load): Advice {
    const { known } = this
    const { limit = Infinity, remaining, resetAt } = known.report
    const wanted = known.weigh(load) + known.weigh(inFlight)
    const fits = callsIn(inFlight) === 0 || wanted * known.crowd <= remaining
    if (wanted > remaining && (!known.isOver(time) || time < this.endsBy)) return Math.max(resetAt, this.endsBy)
    if (fits) return time
    return known.isOver(time) && wanted > limit ? Infinity : "findOut"
  }

  spreadAt(time: number, inFlight: Load, load: Load): number {
    const { known, spreadFrom } = this
    const { remaining, reset, resetAt } = known.report
    const [left, own] = [remaining - known.weigh(inFlight), known.weigh(load)]
    if (spreadFrom === undefined || reset === undefined || left > known.reserve || own <= 0) return time
    return spreadFrom + ((resetAt - spreadFrom) * own) / (Math.max(0, left) + own)
  }

  /** The quota has refused a call. `isNews` if it was sent after the last refusal was heard. */
  refuse({ reset }: Figure, sentAt: number, isNews: boolean, before: Report | undefined): void {
    if (reset === undefined && isNews) this.guess = Math.min(guessedReset.growth * this.guess, guessedReset.longest)
    this.cautious ||= before !== undefined && sentAt >= before.resetAt && sentAt < this.safeResetAt
  }

  /** Returns the figure's reset. `wait` is a `Retry-After`, and `last` the latest report. A reset that `stays` is never put off. */
  hear(figure: Figure, answer: Answered, wait: number | undefined, last: Report | undefined, stays: boolean): number {
    const { flight, refused, time } = answer
    const { grain = 1000, limit, remaining, reset, window } = figure
    if (!refused && remaining >= 1) this.guess = Math.max(guessedReset.first, this.guess / 2)
    // There is more than was thought, so the last gap was too long.
    if (last !== undefined && remaining > last.remaining) this.spreadFrom = undefined
    this.followLength(figure, answer, wait)
    const refilled = window && limit ? window / limit : undefined
    const stated =
      wait ??
      reset ??
      (refused ? Math.min(Math.max(this.guess, refilled ?? 0), window ?? Infinity) : (refilled ?? this.guess))
    const safe = (this.safeResetAt = time + Math.min(stated, this.tuning.maxPause))
    if (!this.tuning.eager || this.cautious || !stays || reset === undefined) return safe
    // Most servers count a request when it arrives, and each rounds up a reset that stays put.
    const soonest = figure.instant ? safe : Math.min(safe, flight.sentAt + longestTravel + Math.min(stated, reset))
    const same = last !== undefined && last.resetAt > flight.sentAt && last.resetAt > flight.sentAt + reset - grain
    return same && wait === undefined ? Math.min(soonest, last.resetAt) : soonest
  }

  /** A window that has counted a call ends within its length. A long one may well slide, so nobody waits for that. */
  private followLength(
    { limit, remaining, reset, window = Infinity }: Figure,
    answer: Answered,
    wait: number | undefined
  ): void {
    const isFirst = answer.flight.sentAt >= this.endsBy || remaining + 1 === limit
    if ((wait ?? reset) !== undefined || window > guessedReset.longest) this.endsBy = -Infinity
    else if (isFirst && !answer.refused) this.endsBy = answer.time + window
  }
}
