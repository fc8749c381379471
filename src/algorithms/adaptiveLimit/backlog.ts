interface Service {
  readonly limit: number
  /** In calls a millisecond. */
  readonly throughput: number
}

/** Tells a burst, which a queue lets the dependency work off, from an overload, where waiting only delays the rejection. */
export class Backlog {
  /** The shortest that the queue has been since it formed, as calls ended. A burst only gets shorter from then on. */
  private shortest = Infinity
  /** The length that it would have now, had it never grown faster than at `steepDemand`. */
  private gentle = Infinity
  /** The calls that were turned away, less those that chance would explain. */
  private excess = 0
  private standing = false
  private calmAt = -Infinity

  /** Whether a queue would only fill again. */
  isStanding(time: number): boolean {
    return this.standing && time < this.calmAt
  }

  refuse(time: number, roundTrip: number): void {
    this.forgetIfCalm(time)
    this.excess++
    this.calmAt = time + Math.max(shortestCalm, calmRoundTrips * roundTrip)
  }

  /** Given the queue's length as a call ends. */
  serve(length: number, { limit, throughput }: Service, time: number): void {
    this.forgetIfCalm(time)
    this.shortest = length === 0 ? Infinity : Math.min(this.shortest, length)
    this.gentle = length === 0 ? Infinity : Math.min(this.gentle + steepDemand - 1, length)
    const byChance = Math.max(growthByChance, limit / 4)
    const room = Math.max(byChance, throughput * longestBacklog)
    // With no queue, a dependency that just keeps up loses about this many calls for each that it serves.
    this.excess = Math.max(0, Math.min(room, this.excess) - 1 / (limit + 1))
    const overflows = length - this.gentle > 2 * byChance || Math.max(0, length - this.shortest) + this.excess > room
    this.standing = overflows || (this.standing && this.excess > 0)
    if (overflows) this.calmAt = Math.max(this.calmAt, time + shortestCalm)
  }

  private forgetIfCalm(time: number): void {
    if (time < this.calmAt) return
    this.excess = 0
    this.standing = false
  }
}

const shortestCalm = 1000
const calmRoundTrips = 5

/** How far random arrivals lengthen the queue of a dependency that keeps up. */
const growthByChance = 10

/** In calls that arrive for each that is served. */
const steepDemand = 2.25

/** A queue that grows more gently is an overload once it holds this many milliseconds of work. */
const longestBacklog = 1500
