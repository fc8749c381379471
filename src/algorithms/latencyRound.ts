/** What one round of calls showed. */
export interface Round {
  /** The logarithm of the mean latency, each call measured against its operation's weight. */
  readonly level: number
  /** How far the mean of the logarithms lies below the logarithm of the mean. A few slow calls make it large. */
  readonly skew: number
  /** The standard deviation of the latencies over their mean, and the standard error of `level`. */
  readonly spread: number
  readonly error: number
  readonly meanMillis: number
  /** What was in flight when the calls began, which is what they queued behind. */
  readonly meanInFlight: number
  readonly peakInFlight: number
  readonly timeoutShare: number
  /** Whether the other calls took a good part of the time of those that timed out, as in a queue, or there were none. */
  readonly allSlow: boolean
  /** If failures came mainly when more was in flight: the most that the dependency seems to take. */
  readonly shedsAbove: number | undefined
}

/** A kind of call, and how long it takes compared with the others. */
export interface Operation {
  weight: number
  /** How many latencies the weight rests on. */
  seen: number
}

/** Until then an operation's weight is a guess, and its calls do not count for the level. */
export const enoughSeen = 10

/** A weight follows about this many of the latest calls. */
const weightMemory = 100

class Moments {
  count = 0
  sum = 0
  private squares = 0

  add(value: number): void {
    this.count++
    this.sum += value
    this.squares += value * value
  }

  get mean(): number {
    return this.sum / this.count
  }

  get variance(): number {
    return Math.max(0, this.squares / this.count - this.mean ** 2)
  }
}

/**
 * The calls of one round. They are chosen as they begin: chosen as they end, the quick ones would come first. The
 * slowest tenth, by weight, is not waited for in any round, so rounds stay comparable.
 */
export class Cohort {
  private readonly size: number
  private readonly latencies = new Map<Operation, Moments>()
  private readonly served = new Moments()
  private readonly failed = new Moments()
  private readonly timeouts = new Moments()
  private readonly answers = new Moments()
  private readonly logSums = new Map<Operation, number>()
  private places: number
  private awaitedWeight = 0
  private endedWeight = 0
  private peak = 0
  private passed = 0

  constructor(size: number) {
    this.size = this.places = size
  }

  /** Whether so many calls have gone by that those still awaited must have hung. */
  get abandoned(): boolean {
    return this.passed > 50 * (this.size + this.peak)
  }

  /** Whether the call is one of this round's. While a lowered limit is still overfull, none is. */
  enrol(inFlight: number, limit: number, weight: number): boolean {
    this.passed++
    if (this.places === this.size && inFlight > limit + 1 && this.passed < inFlight) return false
    this.peak = Math.max(this.peak, inFlight)
    if (this.places === 0) return false
    this.places--
    this.awaitedWeight += weight
    return true
  }

  /** For a call that told nothing of latency. Another takes its place. */
  withdraw(inFlight: number, weight: number, failed: boolean): void {
    this.places++
    this.awaitedWeight -= weight
    if (failed) this.failed.add(inFlight)
  }

  /** Whether the round is over. */
  add(operation: Operation, weight: number, millis: number, inFlight: number, timedOut: boolean): boolean {
    if (!this.latencies.has(operation)) this.latencies.set(operation, new Moments())
    this.latencies.get(operation)!.add(millis)
    this.logSums.set(operation, (this.logSums.get(operation) ?? 0) + Math.log(millis))
    this.served.add(inFlight)
    this.awaitedWeight -= weight
    this.endedWeight += weight
    const ends = timedOut ? this.timeouts : this.answers
    ends.add(millis)
    return this.served.count >= 0.9 * this.size && this.awaitedWeight <= this.endedWeight / 8.99
  }

  /** Also moves the operations' weights, in such a way that this round's level would stay the same. */
  conclude(lastLevel: number): Round {
    const all = [...this.latencies]
    const known = all.filter(([{ seen }]) => seen >= enoughSeen)
    const counted = known.length > 0 ? known : all
    const total = (of: (latencies: Moments, weight: number) => number): number =>
      counted.reduce((sum, [{ weight }, latencies]) => sum + of(latencies, weight), 0)
    const [millis, calls] = [total(({ sum }) => sum), total(({ count }) => count)]
    const scale = known.length > 0 ? millis / total(({ count }, weight) => count * weight) : Math.exp(lastLevel)
    const spread = Math.sqrt(calls * total(({ count, variance }) => count * variance)) / millis
    const skew =
      counted.reduce(
        (sum, [operation, { count, mean }]) => sum + count * Math.log(mean) - this.logSums.get(operation)!,
        0
      ) / calls
    for (const [operation, { count, mean }] of all) {
      const pace = count / (count + Math.min(operation.seen, weightMemory))
      operation.weight += pace * (mean / scale - operation.weight)
      operation.seen += count
    }
    return {
      level: Math.log(scale),
      skew,
      spread,
      error: (1.2 * spread) / Math.sqrt(calls),
      meanMillis: millis / calls,
      meanInFlight: this.served.mean,
      peakInFlight: this.peak,
      timeoutShare: this.timeouts.count / this.served.count,
      allSlow: this.answers.count === 0 || this.answers.mean > this.timeouts.mean / 4,
      shedsAbove: this.shedsAbove()
    }
  }

  private shedsAbove(): number | undefined {
    const { failed, served } = this
    if (failed.count < Math.max(5, served.count / 5)) return undefined
    const error = Math.sqrt(
      (Math.max(failed.variance, served.variance) * (failed.count + served.count)) / (failed.count * served.count)
    )
    return failed.mean - served.mean > Math.max(0.5, 3 * error) ? Math.round(failed.mean) - 1 : undefined
  }
}
