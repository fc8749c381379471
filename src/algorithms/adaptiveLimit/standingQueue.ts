/** Tells a burst, which a queue lets the dependency work off, from an overload, where waiting only delays the rejection. */
import { tuning } from "./tuning.ts"

interface Service {
  readonly limit: number
  /** In calls a millisecond. */
  readonly throughput: number
  readonly isProbing: boolean
}

export class StandingQueue {
  /** The shortest that the queue has been since it formed, as calls ended. A burst only gets shorter from then on. */
  private shortest = Infinity
  /** The length that it would have now, had it never grown faster than at `steepDemand`. */
  private gentle = Infinity
  /** The calls that were turned away, less those that chance would explain. */
  private excess = 0
  private standing = false
  private calmAt = -Infinity
  /** The time for which the queue has lately stood, less the time for which it has not. */
  private stoodFor = 0
  private servedAt = 0

  /** Whether a queue would only fill again. */
  isStanding(time: number): boolean {
    return this.standing && time < this.calmAt
  }

  refuse(time: number, roundTrip: number): void {
    this.forgetIfCalm(time)
    this.excess++
    this.calmAt = time + Math.max(tuning.shortestCalm, tuning.roundTrips * roundTrip)
  }

  /** Given the queue's length as a call ends. */
  serve(length: number, { isProbing, limit, throughput }: Service, time: number): void {
    this.forgetIfCalm(time)
    const elapsed = (time - this.servedAt) * (this.standing ? 1 : -1)
    this.stoodFor = Math.max(0, Math.min(tuning.overloadMemory, this.stoodFor + elapsed))
    this.servedAt = time
    this.shortest = length === 0 ? Infinity : Math.min(this.shortest, length)
    // A probe serves less on purpose, which makes any demand look steep.
    this.gentle = length === 0 || isProbing ? Infinity : Math.min(this.gentle + tuning.steepDemand - 1, length)
    const byChance = Math.max(tuning.growthByChance, limit / 4)
    const room = Math.max(byChance, this.stoodFor > 0 ? 0 : throughput * tuning.longestBacklog)
    // With no queue, a dependency that just keeps up loses about this many calls for each that it serves.
    this.excess = Math.max(0, Math.min(room, this.excess) - 1 / (limit + 1))
    const overflows = length - this.gentle > 2 * byChance || Math.max(0, length - this.shortest) + this.excess > room
    this.standing = overflows || (this.standing && this.excess > 0)
    if (overflows) this.calmAt = Math.max(this.calmAt, time + tuning.shortestCalm)
  }

  private forgetIfCalm(time: number): void {
    if (time < this.calmAt) return
    this.excess = 0
    this.standing = false
  }
}
