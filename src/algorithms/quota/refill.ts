/** Tells from a quota's figures whether it is a bucket that refills all the while, and how fast. */
import type { Figure } from "./traffic.ts"

export interface Shape {
  /** For each millisecond. It errs on the low side. */
  readonly rate: number
  readonly size: number
}

/** The earliest and the latest that a figure's reset can be, and the shortest and longest wait that it can have meant. */
export interface Reset {
  readonly from: number
  readonly to: number
  readonly shortest: number
  readonly longest: number
}

export const resetOf = ({ grain = 1000, instant }: Figure, reset: number, sentAt: number, time: number): Reset =>
  instant
    ? { from: time + reset - grain, to: time + reset, shortest: reset - grain, longest: reset + time - sentAt }
    : { from: sentAt + reset - grain, to: time + reset, shortest: reset - grain, longest: reset }

/** How much more than `remaining` there can be. Anthropic rounds tokens to thousands. */
export const roundingOf = ({ remaining, unit }: Figure): number =>
  unit === "tokens" && remaining % 1000 === 0 ? 1000 : 1

export class Refill {
  bucket: Shape | undefined = undefined
  /** The reset has moved later before it was due, which that of a fixed window or a sliding log never does. */
  moves = false
  /** The rates that every figure so far allows. */
  private slowest = 0
  private fastest = Infinity
  private soonest: Reset | undefined = undefined
  private shortestWait = Infinity
  /** The wait has grown with use, unlike that of a window which starts again with each request. */
  private grows = false
  private refuted = false
  private size = 1

  hear(figure: Figure, reset: Reset, time: number): void {
    const { limit, remaining, window } = figure
    const { soonest } = this
    const pending = soonest !== undefined && time < soonest.from
    this.moves ||= pending && reset.from > soonest.to
    if (!pending || reset.to < soonest.to) this.soonest = reset
    this.shortestWait = Math.min(this.shortestWait, reset.longest)
    this.grows ||= reset.shortest > this.shortestWait
    if (limit === undefined || !(limit > 0)) return

    const used = limit - remaining
    const slowest = (used - roundingOf(figure)) / Math.max(reset.longest, 1)
    const fastest = reset.shortest > 0 ? (used + roundingOf(figure)) / reset.shortest : Infinity
    if (slowest > this.fastest || fastest < this.slowest) {
      ;[this.slowest, this.fastest, this.refuted] = [0, Infinity, true]
      this.moves &&= window !== undefined
    }
    this.slowest = Math.max(this.slowest, slowest)
    this.fastest = Math.min(this.fastest, fastest)

    const shown = this.moves && this.grows
    if (shown && window) {
      // The policy gives the rate, while the bucket may have any size.
      this.size = Math.max(this.size, remaining + Math.max(1, (limit / window) * reset.shortest))
      this.bucket = { rate: limit / window, size: this.size }
    } else {
      const believed = shown || (figure.refills === true && !this.refuted)
      // Whatever else is true, a bucket that is missing anything gets it back by the reset.
      const rate = this.slowest > 0 ? this.slowest : used / Math.max(reset.longest, 1)
      this.bucket = believed && rate > 0 ? { rate, size: limit } : undefined
    }
  }
}
