import { type Counts, LastCounts, TimeCounts } from "./counts.ts"

export interface TripRule {
  readonly failureRatio: number | undefined
  readonly minimumThroughput: number
  readonly samplingDuration: number
  readonly samplingCount: number | undefined
  readonly consecutiveFailures: number | undefined
  readonly slowCall: { readonly after: number; readonly ratio: number } | undefined
}

export interface Figures {
  readonly calls: number
  readonly failures: number
  readonly slowCalls: number
  readonly consecutiveFailures: number
}

/** The recent outcomes of a closed circuit. */
export class Sample {
  private readonly counts: Counts
  private streak = 0
  /** When a call last failed or was slow. */
  troubledAt = -Infinity

  constructor(rule: TripRule) {
    this.counts =
      rule.samplingCount === undefined ? new TimeCounts(rule.samplingDuration) : new LastCounts(rule.samplingCount)
  }

  /** Records an outcome, and says whether the circuit should now open. */
  record(rule: TripRule, time: number, failed: boolean, slow: boolean): boolean {
    const totals = this.counts.add(time, 1, failed ? 1 : 0, slow ? 1 : 0)
    this.streak = failed ? this.streak + 1 : 0
    if (failed || slow) this.troubledAt = time
    if (this.streak >= (rule.consecutiveFailures ?? Infinity)) return true
    const calls = totals[0]
    return (
      calls >= rule.minimumThroughput &&
      (totals[1] / calls >= (rule.failureRatio ?? Infinity) || totals[2] / calls >= (rule.slowCall?.ratio ?? Infinity))
    )
  }

  /** Whether it holds failures that count towards the rule however old they are. */
  hasLastingTrouble(rule: TripRule, time: number): boolean {
    const [, failures, slowCalls] = this.counts.totals(time)
    return (
      (rule.consecutiveFailures !== undefined && this.streak > 0) ||
      (rule.samplingCount !== undefined && failures + slowCalls > 0)
    )
  }

  /** Whether every call has failed for longer than the sample lasts, with too few of them for the rule ever to be met. */
  isTooThin(rule: TripRule, time: number): boolean {
    return (
      this.streak >= 10 &&
      rule.consecutiveFailures === undefined &&
      rule.failureRatio !== undefined &&
      this.streak > this.counts.totals(time)[0]
    )
  }

  figures(time: number): Figures {
    const [calls, failures, slowCalls] = this.counts.totals(time)
    return { calls, failures, slowCalls, consecutiveFailures: this.streak }
  }
}
