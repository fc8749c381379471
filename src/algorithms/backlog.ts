/** Tells a burst, which a queue lets the dependency work off, from an overload, where waiting only delays the rejection. */
export class Backlog {
  /** The shortest that the queue has been since it formed, as calls ended. */
  private shortest = Infinity
  private refusedAt = -Infinity
  private calmFor = shortestCalm

  /** Whether calls have been turned away of late. Then a queue would only fill again. */
  isStanding(time: number): boolean {
    return time - this.refusedAt < this.calmFor
  }

  refuse(time: number, roundTrip: number): void {
    this.refusedAt = time
    this.calmFor = Math.max(shortestCalm, calmRoundTrips * roundTrip)
  }

  /** Given the queue's length as a call ends. A burst only gets shorter from then on. */
  isGrowing(length: number, limit: number): boolean {
    this.shortest = length === 0 ? Infinity : Math.min(this.shortest, length)
    return length - this.shortest > Math.max(growthByChance, limit / 4)
  }
}

const shortestCalm = 1000
const calmRoundTrips = 5

/** How far random arrivals lengthen the queue of a dependency that keeps up. */
const growthByChance = 10
