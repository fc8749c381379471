/** What one round of calls showed. */
export interface Round {
  /** The mean of the logarithms of the latencies, which a few stragglers do not sway. */
  readonly level: number
  /** The standard deviation of those logarithms, and the standard error of `level`. */
  readonly spread: number
  readonly error: number
  /** What was in flight when the calls began, which is what they queued behind. */
  readonly meanInFlight: number
  readonly peakInFlight: number
  readonly timeoutShare: number
}

/**
 * The calls of one round. They are chosen as they begin: chosen as they end, the quick ones would come first. The
 * slowest tenth is not waited for, in any round, so rounds stay comparable.
 */
export class Cohort {
  private readonly size: number
  private places: number
  private calls = 0
  private sum = 0
  private squares = 0
  private inFlight = 0
  private peak = 0
  private timeouts = 0
  private passed = 0

  constructor(size: number) {
    this.size = this.places = size
  }

  /** Whether so many calls have gone by that those still awaited must have hung. */
  get abandoned(): boolean {
    return this.passed > 50 * (this.size + this.peak)
  }

  /** Whether the call is one of this round's. While a lowered limit is still overfull, none is. */
  enrol(inFlight: number, limit: number): boolean {
    this.passed++
    if (this.places === this.size && inFlight > limit + 1 && this.passed < inFlight) return false
    this.peak = Math.max(this.peak, inFlight)
    return this.places > 0 && this.places-- > 0
  }

  /** For a call that told nothing. Another takes its place. */
  withdraw(): void {
    this.places++
  }

  add(millis: number, inFlight: number, timedOut: boolean): Round | undefined {
    // Differences well below a millisecond are the scheduler's noise, not a queue.
    const level = Math.log(millis + 0.5)
    const calls = ++this.calls
    this.sum += level
    this.squares += level * level
    this.inFlight += inFlight
    if (timedOut) this.timeouts++
    if (calls < 0.9 * this.size) return undefined
    const mean = this.sum / calls
    const spread = Math.sqrt(Math.max(0, this.squares / calls - mean * mean))
    return {
      level: mean,
      spread,
      error: (1.2 * spread) / Math.sqrt(calls),
      meanInFlight: this.inFlight / calls,
      peakInFlight: this.peak,
      timeoutShare: this.timeouts / calls
    }
  }
}
