/** Measures one round of calls. */
import type { Estimate } from "./estimate.ts"
import { tuning } from "./tuning.ts"

export interface Round extends Estimate {
  /** The standard deviation of the latencies over their mean. */
  readonly spread: number
  /** The plain mean latency. */
  readonly millis: number
  /** The mean of what was in flight when the calls began, which is what they queued behind. */
  readonly inFlight: number
  readonly peakInFlight: number
  /** Whether most calls timed out and the others were slow too, as in a queue. */
  readonly timedOut: boolean
  readonly timeoutShare: number
  /** If failures came mainly when more was in flight: the most that the dependency seems to take. */
  readonly shedsAbove: number | undefined
}

/** A kind of call, how long it takes compared with the others, and how many calls have shown that. */
export interface Operation {
  weight: number
  seen: number
}

export interface TimedCall {
  readonly operation: Operation
  readonly weight: number
  readonly inFlight: number
  readonly start: number
}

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

/** Calls join a round as they begin: chosen as they end, the quick ones would come first. */
export class RoundSampler {
  private readonly size: number
  private readonly running = new Set<TimedCall>()
  private readonly latencies = new Map<Operation, Moments>()
  /** What was in flight as they began. */
  private readonly served = new Moments()
  private readonly failed = new Moments()
  /** Their latencies. */
  private readonly timeouts = new Moments()
  private readonly answers = new Moments()
  private runningWeight = 0
  private endedWeight = 0
  private peak = 0
  private begun = 0

  constructor(size: number) {
    this.size = size
  }

  /** Whether so many calls have gone by that those still running must have hung. */
  get isAbandoned(): boolean {
    return this.begun > tuning.abandonedAfter * (this.size + this.peak)
  }

  /** A round starts once the calls in flight have come down to a lowered limit. */
  begin(call: TimedCall, limit: number): void {
    const joined = this.running.size + this.served.count
    if (++this.begun < call.inFlight && joined === 0 && call.inFlight > limit + 1) return
    this.peak = Math.max(this.peak, call.inFlight)
    if (joined >= this.size) return
    this.running.add(call)
    this.runningWeight += call.weight
  }

  has(call: TimedCall): boolean {
    return this.running.has(call)
  }

  /** For a call that told nothing of latency. Another takes its place. */
  withdraw(call: TimedCall, failed: boolean): void {
    if (!this.running.delete(call)) return
    this.runningWeight -= call.weight
    if (failed) this.failed.add(call.inFlight)
  }

  /** Whether the round is over. */
  end(call: TimedCall, millis: number, timedOut: boolean): boolean {
    this.withdraw(call, false)
    this.record(call.operation, millis)
    this.served.add(call.inFlight)
    this.endedWeight += call.weight
    const ends = timedOut ? this.timeouts : this.answers
    ends.add(millis)
    const byWeight = this.endedWeight / (this.endedWeight + this.runningWeight)
    return Math.min(this.served.count / this.size, byWeight + 1e-9) >= tuning.awaitedShare
  }

  /** Also moves the operations' weights, in such a way that this round's latency would stay the same. */
  finish(last: Round | undefined, time: number): Round {
    const { answers, served, timeouts } = this
    for (const { operation, start } of this.running) {
      const guess = tuning.straggler * (time - start) + tuning.timerNoise
      const usual = this.latencies.get(operation)?.mean ?? guess
      this.record(operation, Math.min(tuning.longestStraggler * usual, Math.max(guess, usual)))
    }
    const all = [...this.latencies]
    const known = all.filter(([{ seen }]) => seen >= tuning.knownAfter)
    const total = (of: (latencies: Moments, weight: number) => number): number =>
      (known.length > 0 ? known : all).reduce((sum, [{ weight }, latencies]) => sum + of(latencies, weight), 0)
    const [millis, calls] = [total(({ sum }) => sum), total(({ count }) => count)]
    const weights = total(({ count }, weight) => count * weight)
    const latency = known.length > 0 ? millis / weights : (last?.latency ?? millis / calls)
    const seenSpread = Math.sqrt(calls * total(({ count, variance }) => count * variance)) / millis
    // A queue hides how much the latency varies, and so does a round that happens to meet no slow call.
    const spread = Math.max(seenSpread, tuning.inherited * (last?.spread ?? 0))
    // A few slow calls can outweigh all others. Their chance must not be learnt as a change in the quick ones.
    const effectiveCalls = weights ** 2 / total(({ count }, weight) => count * weight ** 2)
    for (const [operation, { count, mean }] of all) {
      const evidence = Math.min(count, effectiveCalls)
      const pace = evidence / (evidence + Math.min(operation.seen, tuning.weightMemory))
      operation.weight += pace * (mean / latency - operation.weight)
      operation.seen += count
    }
    return {
      latency,
      error: Math.max(tuning.leastError, (spread / Math.sqrt(calls)) * (1 + tuning.smallSample / calls)),
      spread,
      millis: millis / calls,
      inFlight: served.mean,
      peakInFlight: this.peak,
      timedOut: timeouts.count > answers.count && (answers.count === 0 || answers.mean > timeouts.mean / 4),
      timeoutShare: timeouts.count / served.count,
      shedsAbove: this.shedsAbove()
    }
  }

  private record(operation: Operation, millis: number): void {
    if (!this.latencies.has(operation)) this.latencies.set(operation, new Moments())
    this.latencies.get(operation)!.add(millis)
  }

  private shedsAbove(): number | undefined {
    const { failed, served } = this
    if (failed.count < tuning.shedShare * Math.max(tuning.roundCalls, served.count)) return undefined
    const error = Math.sqrt(Math.max(failed.variance, served.variance) * (1 / failed.count + 1 / served.count))
    return failed.mean - served.mean > Math.max(0.5, 3 * error) ? Math.round(failed.mean) - 1 : undefined
  }
}
