/** A quota that refills all the while. */
import { type Advice, type Answered, type Counting, type Known, longestTravel } from "./counting.ts"
import { roundingOf, type Shape } from "./refill.ts"
import { callsIn, type Figure, type Load, minus, plus, type Totals } from "./traffic.ts"

export class Bucket implements Counting {
  readonly namedReset = -Infinity
  shape: Shape
  private readonly known: Known
  /** Its content, less all that has been sent, as of `levelAt`. */
  private level = -Infinity
  private levelAt = 0
  /** Whether its reset is further off than is believed. Then one call finds out in the end, however slow the refill. */
  private isCut = false

  constructor(known: Known, shape: Shape) {
    this.known = known
    this.shape = shape
  }

  left(time: number): number {
    return Math.trunc(this.levelOf(time) + 1e-9)
  }

  explains({ remaining }: Figure, time: number): boolean {
    return remaining <= this.levelOf(time) + this.known.size / 2
  }

  spend(time: number, load: Load): void {
    this.level = this.levelOf(time) - this.known.weigh(load)
    this.levelAt = time
  }

  refund(load: Load): void {
    this.level += this.known.weigh(load)
  }

  /** Its queue keeps moving, so a call may take its chance in it. Calls in flight may yet be refused. */
  allowedAt(time: number, _totals: Totals, _ahead: Load, load: Load): number {
    const { known } = this
    // The usual cost in tokens has the calls of other clients in it, so only a refusal says what a call needs.
    const own = known.report.unit === "tokens" && load.priced === 0 ? Math.max(1, known.leastCost) : known.weigh(load)
    const at = this.reaches(time, Math.min(own, known.weigh(load), known.size) + Math.min(0, this.levelOf(time)))
    return this.isCut ? Math.min(at, Math.max(time, known.report.resetAt)) : at
  }

  advisedAt(time: number, inFlight: Load, load: Load): Advice {
    const { known } = this
    const { rate, size } = this.shape
    const [own, flying] = [known.weigh(load), known.weigh(inFlight)]
    const share = known.isContested(time) ? known.crowd : 1
    // Requests overtake each other, and some cost more than the usual.
    const cushion = rate * Math.min(known.latency, longestTravel) + (known.report.unit === "tokens" ? own : 0)
    const need =
      Math.max(own, known.leastCost) * share + flying * (share - 1) + Math.min(cushion, Math.max(0, size - own) / 2)
    const at = this.reaches(time, Math.min(need, size))
    if (at <= time || !this.isCut) return at
    if (!known.isOver(time)) return Math.min(at, known.report.resetAt)
    return callsIn(inFlight) === 0 ? time : "findOut"
  }

  spreadAt(time: number): number {
    return time
  }

  /** It was counted at some moment of the flight, with or without the other calls in flight. */
  hear(figure: Figure, { flight, refused, time, totals }: Answered): void {
    const { known } = this
    const { rate, size } = this.shape
    const later = minus(totals.sent, refused ? minus(flight.sent, flight.load) : flight.sent)
    const beside = plus(later, minus(flight.inFlight, flight.load))
    const flying = known.weigh(totals.inFlight)
    const least = Math.min(figure.remaining - known.weigh(beside), size - flying)
    const most = figure.remaining + roundingOf(figure) + rate * (time - flight.sentAt) - known.weigh(later)
    const level = refused ? figure.remaining - flying : Math.max(this.levelOf(time), least)
    // Calls overtake each other, so even `most` can count some twice. But a bucket is never less than empty.
    this.level = Math.max(-flying, Math.min(level, most))
    this.levelAt = time
    this.isCut = (figure.reset ?? 0) > known.report.resetAt - time + 1
  }

  private levelOf(time: number): number {
    return Math.min(this.shape.size, this.level + this.shape.rate * (time - this.levelAt))
  }

  private reaches(time: number, amount: number): number {
    return time + Math.max(0, amount - this.levelOf(time) - 1e-9) / this.shape.rate
  }
}
