/** A server's clock, from its `Date` headers. Each is rounded down to a second, so the one that is furthest ahead is best. */

/** A `Date` that lags by more than this is not of a fresh response. */
const tolerance = 2000

export class ServerClock {
  /** The server's time is at least ours plus this. */
  private offset = -Infinity
  private confirmed = false
  private lastDate = NaN
  private lastStale = false
  private staleInARow = 0

  /** `time` is monotonic. Never ahead of the server's own clock. */
  timeAt(time: number): number {
    return time + this.offset
  }

  /**
   * Hears a `Date`, and says whether its response came from a cache. Until the clock is known, a response is suspect if
   * it is older by our own wall clock than a fresh one could be, and yet not `tooOld` for a cache to serve.
   */
  isStale(date: number, sentAt: number, time: number, wallTime: number, tooOld: number): boolean {
    const moved = date > this.lastDate
    const age = wallTime - (time - sentAt) - date
    let stale = sentAt + this.offset - date > tolerance
    // Its clock was put back, or it is another server's.
    this.staleInARow = stale && moved ? this.staleInARow + 1 : stale ? this.staleInARow : 0
    if (this.staleInARow >= 3) [this.offset, stale, this.staleInARow] = [-Infinity, false, 0]
    this.confirmed ||= moved && Math.abs(date - time - this.offset) <= tolerance
    stale ||= !this.confirmed && (date === this.lastDate ? this.lastStale : age > tolerance && age <= tooOld)
    this.offset = Math.max(this.offset, date - time)
    this.lastDate = date
    this.lastStale = stale
    return stale
  }
}
