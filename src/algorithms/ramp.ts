/** How many calls may run at once after an outage, when the dependency may be cold or have a backlog. Times are milliseconds. */

const rules = {
  /** An answer within this many times the usual time, and a little jitter, is quick. Quick answers double the limit in each round. */
  quick: 2,
  jitter: 5,
  /** The dependency may be slower for good, so slow answers add this share in each round. */
  slowGrowth: 0.1,
  /** Latency that has risen so far above its best shows a queue, and halves the limit. */
  queueing: 1.5,
  /** Latency is the mean of about this many answers. */
  smoothing: 4,
  /** It is over when no call has had to wait for this long, and in any case after `longest`. */
  calm: 10_000,
  longest: 120_000
} as const

export class Ramp {
  private readonly quickMillis: number
  private readonly endsAt: number
  private limit: number
  private heldAt: number
  private latency = NaN
  private best = Infinity

  /** It starts at the concurrency that the dependency used to bear. */
  constructor(usualMillis: number, usualConcurrency: number, time: number) {
    this.quickMillis = rules.quick * usualMillis + rules.jitter
    this.endsAt = time + rules.longest
    this.limit = Math.max(1, usualConcurrency)
    this.heldAt = time
  }

  /** Whether one more call may join those that are `running`. */
  admits(running: number, time: number): boolean {
    if (running + 1 <= this.limit || time >= this.endsAt) return true
    this.heldAt = time
    return false
  }

  answer(millis: number): void {
    this.latency = Number.isNaN(this.latency) ? millis : this.latency + (millis - this.latency) / rules.smoothing
    this.best = Math.min(this.best, this.latency)
    if (this.latency <= this.quickMillis) this.limit++
    else if (this.latency <= rules.queueing * this.best) this.limit += rules.slowGrowth
    else [this.limit, this.best] = [Math.max(1, this.limit / 2), this.latency]
  }

  isOver(time: number): boolean {
    return time - this.heldAt >= rules.calm
  }
}
