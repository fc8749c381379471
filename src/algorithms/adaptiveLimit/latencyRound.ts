/** What one round of calls showed. */
export interface Round {
  /** The logarithm of the mean latency, each call measured against its operation's weight. */
  readonly level: number
  /** How far the mean of the logarithms lies below the logarithm of the mean. A few slow calls make it large. */
  readonly skew: number
  /** The standard deviation of the latencies over their mean, and the standard error of `level`. */
  readonly spread: number
  readonly error: number
  readonly calls: number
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

export const errorOf = (spread: number, calls: number): number => (1.2 * spread) / Math.sqrt(calls)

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

const fewestCalls = 5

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

/** A few calls cannot show how much they vary, so they are taken to vary a good deal. */
const varianceOf = ({ count, mean, variance }: Moments): number =>
  count < fewestCalls ? Math.max(variance, (0.6 * mean) ** 2) : variance

/** A weight that rests on fewer calls than this may be off by chance. */
const wellKnown = 400

/** A round that differs from a young weight by no more than chance is a better measure of it, and shows no queue. */
const refine = (operation: Operation, { count, mean, variance }: Moments, scale: number): void => {
  const { seen, weight } = operation
  if (seen === 0 || seen >= wellKnown) return
  const error = Math.max(0.4, Math.sqrt(variance) / mean) * Math.sqrt(1 / seen + 1 / count)
  if (Math.abs(Math.log(mean / scale / weight)) < 2.5 * error)
    operation.weight += ((mean / scale - weight) * count) / (count + seen)
}

/** A call that is not waited for counts as a little more than it has taken so far, and at most as a few usual calls. */
const stragglers = { more: 1.3, most: 4 }

/** One call, from its beginning. */
export interface TimedCall {
  readonly operation: Operation
  readonly weight: number
  readonly inFlight: number
  readonly start: number
}

/**
 * The calls of one round. They are chosen as they begin: chosen as they end, the quick ones would come first. The last
 * tenth, by weight, is not waited for. In a short round those are the slowest, so leaving them out would lower its level.
 */
export class Cohort {
  private size: number
  private readonly awaited = new Set<TimedCall>()
  private readonly latencies = new Map<Operation, Moments>()
  private readonly served = new Moments()
  private readonly failed = new Moments()
  private readonly timeouts = new Moments()
  private readonly answers = new Moments()
  /** Latencies over their weights. */
  private readonly scaled = new Moments()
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

  /** Makes the call one of this round's, if there is a place. While a lowered limit is still overfull, there is none. */
  enrol(sample: TimedCall, limit: number): void {
    const { inFlight, weight } = sample
    this.passed++
    if (this.places === this.size && inFlight > limit + 1 && this.passed < inFlight) return
    this.peak = Math.max(this.peak, inFlight)
    if (this.places === 0) return
    this.places--
    this.awaitedWeight += weight
    this.awaited.add(sample)
  }

  awaits(sample: TimedCall): boolean {
    return this.awaited.has(sample)
  }

  /** Takes no more calls, once even the quickest show that the round's level will surely be above this one. */
  closeBeyond(level: number): void {
    const { count, mean, variance } = this.scaled
    if (count < fewestCalls || mean - 2 * Math.sqrt(variance / count) <= Math.exp(level)) return
    this.size -= this.places
    this.places = 0
  }

  /** For a call that told nothing of latency. Another takes its place. */
  withdraw(sample: TimedCall, failed: boolean): void {
    const { inFlight, weight } = sample
    if (!this.awaited.delete(sample)) return
    this.places++
    this.awaitedWeight -= weight
    if (failed) this.failed.add(inFlight)
  }

  /** Whether the round is over. */
  add(sample: TimedCall, millis: number, timedOut: boolean): boolean {
    const { inFlight, operation, weight } = sample
    this.awaited.delete(sample)
    this.count(operation, millis)
    this.served.add(inFlight)
    if (operation.seen >= enoughSeen) this.scaled.add(millis / weight)
    this.awaitedWeight -= weight
    this.endedWeight += weight
    const ends = timedOut ? this.timeouts : this.answers
    ends.add(millis)
    return this.served.count >= 0.9 * this.size && this.awaitedWeight <= this.endedWeight / 8.99
  }

  /**
   * Also moves the operations' weights, in such a way that this round's level would stay the same. `base` is given while there
   * is no sign of a queue.
   */
  conclude(lastLevel: number, base: number | undefined, time: number): Round {
    const means = new Map(Array.from(this.latencies, ([operation, { mean }]) => [operation, mean]))
    for (const { operation, start } of this.awaited) {
      const guess = stragglers.more * (time - start) + 0.5
      const usual = means.get(operation) ?? guess
      this.count(operation, Math.min(stragglers.most * usual, Math.max(usual, guess)))
    }
    const all = [...this.latencies]
    if (base !== undefined) for (const [operation, latencies] of all) refine(operation, latencies, Math.exp(base))
    const known = all.filter(([{ seen }]) => seen >= enoughSeen)
    const counted = known.length > 0 ? known : all
    const total = (of: (latencies: Moments, weight: number) => number): number =>
      counted.reduce((sum, [{ weight }, latencies]) => sum + of(latencies, weight), 0)
    const [millis, calls] = [total(({ sum }) => sum), total(({ count }) => count)]
    const scale = known.length > 0 ? millis / total(({ count }, weight) => count * weight) : Math.exp(lastLevel)
    const spread = Math.sqrt(calls * total((latencies) => latencies.count * varianceOf(latencies))) / millis
    // A few slow calls can outweigh all others. Their chance must not be learnt as a change in the quick ones.
    const effective =
      total(({ count }, weight) => count * weight) ** 2 / total(({ count }, weight) => count * weight ** 2)
    const skew =
      counted.reduce(
        (sum, [operation, { count, mean }]) => sum + count * Math.log(mean) - this.logSums.get(operation)!,
        0
      ) / calls
    for (const [operation, { count, mean }] of all) {
      const evidence = Math.min(count, effective)
      const pace = evidence / (evidence + Math.min(operation.seen, weightMemory))
      operation.weight += pace * (mean / scale - operation.weight)
      operation.seen += count
    }
    return {
      level: Math.log(scale),
      skew,
      spread,
      error: errorOf(spread, calls),
      calls,
      meanMillis: millis / calls,
      meanInFlight: this.served.mean,
      peakInFlight: this.peak,
      timeoutShare: this.timeouts.count / this.served.count,
      allSlow: this.answers.count === 0 || this.answers.mean > this.timeouts.mean / 4,
      shedsAbove: this.shedsAbove()
    }
  }

  private count(operation: Operation, millis: number): void {
    if (!this.latencies.has(operation)) this.latencies.set(operation, new Moments())
    this.latencies.get(operation)!.add(millis)
    this.logSums.set(operation, (this.logSums.get(operation) ?? 0) + Math.log(millis))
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
