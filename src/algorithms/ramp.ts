/** How many calls may run at once after an outage, when the dependency may be cold or have a backlog. Times are milliseconds. */

const rules = {
  /** An answer within this many times the usual time, and a little jitter, is quick. Quick answers double the limit in each round. */
  quick: 2,
  jitter: 5,
  /** The dependency may be slower for good. An answer within this many times its best latency shows no queue, so the limit grows too. */
  steady: 1.5,
  /** Such an answer adds this share of the limit, up to 1, since one more call is a large step for a small dependency. */
  steadyGrowth: 0.4,
  /** Slower answers in a row show a queue, where chance would mix in a quick one: so many, or half a round. They halve the limit. */
  queueing: 4,
  /** The best latency may have been luck, so each halving raises it by this factor. */
  doubt: 1.1,
  /** Latency is the mean of about this many answers. */
  smoothing: 16,
  /** It is over when no call has had to wait for this long, and in any case after `longest`. */
  calm: 10_000,
  longest: 120_000
} as const

export class Ramp {
  private readonly quickMillis: number
  private readonly endsAt: number
  private limit: number
  private heldAt: number
  private answers = 0
  private slowInRow = 0
  private latency = 0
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
    this.latency += (millis - this.latency) / Math.min(++this.answers, rules.smoothing)
    this.best = Math.min(this.best, this.latency)
    if (millis <= Math.max(this.quickMillis, rules.steady * this.best)) {
      this.limit += millis <= this.quickMillis ? 1 : Math.min(1, rules.steadyGrowth * this.limit)
      this.slowInRow = 0
    } else if (++this.slowInRow >= Math.max(rules.queueing, this.limit / 2)) {
      this.limit = Math.max(1, this.limit / 2)
      this.best *= rules.doubt
      this.slowInRow = 0
    }
  }

  isOver(time: number): boolean {
    return time - this.heldAt >= rules.calm
  }
}
