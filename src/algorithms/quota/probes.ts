/**
 * A long pause may rest on a wrong header, or be about one call or one tenant. So a call is let through now and then, to find
 * out. Times are milliseconds.
 */

const rules = {
  /** The gaps between probes double. A pause that ends within the longest has none. */
  firstGap: 60_000,
  longestGap: 240_000,
  /** A call that is like one that was refused leaves the probe to any other for this long. */
  givesWay: 30_000,
  /** Once a probe has been served, it takes this many refusals in a row for a long pause to be believed again. */
  convincing: 10,
  /** The wall clock gains more than this on the monotonic one only while the machine sleeps, or when it is set. */
  slept: 5000
} as const

export const longPause: number = rules.longestGap

export class Probes {
  private quietSince = -Infinity
  private gap: number = rules.firstGap
  private doubtedUntil = -Infinity
  private refusals = 0
  /** The wall clock less the monotonic one, when the server was last heard. */
  private skew = NaN

  /** When a call may go in spite of a hold that lasts until `heldUntil`, or infinity. */
  dueAt(heldUntil: number, skew: number, isLikeRefused: boolean): number {
    const isLong = heldUntil - this.quietSince > longPause
    const at = isLong ? this.quietSince + this.gap + (isLikeRefused ? rules.givesWay : 0) : Infinity
    return this.hasSlept(skew) ? Math.min(at, heldUntil - (skew - this.skew)) : at
  }

  /** Whether a hold that lasts for `millis` is not to be believed. */
  doubts(time: number, millis: number): boolean {
    return millis > longPause && time < this.doubtedUntil && this.refusals < rules.convincing
  }

  /** A hold may begin now. */
  begin(time: number): void {
    this.quietSince = time
  }

  send(time: number): void {
    this.quietSince = time
    this.gap = Math.min(2 * this.gap, rules.longestGap)
  }

  refuse(time: number, skew: number): void {
    this.refusals++
    this.quietSince = time
    this.skew = skew
  }

  /** `doubt` is for how long the server's long pauses are in doubt, if this was a probe or they are in doubt already. */
  serve(time: number, skew: number, isProbe: boolean, doubt: number): void {
    if (isProbe ? !this.hasSlept(skew) : this.refusals > 0 && time < this.doubtedUntil) this.doubtedUntil = time + doubt
    this.refusals = 0
    this.gap = rules.firstGap
    this.quietSince = time
    this.skew = skew
  }

  private hasSlept(skew: number): boolean {
    return skew - this.skew > rules.slept
  }
}
