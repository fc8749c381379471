/** A bulkhead that feeds the latency of its calls to an `AdaptiveLimit`. */
import * as Cause from "effect/Cause"
import type * as Exit from "effect/Exit"
import { AdaptiveLimit, type Sample } from "../../algorithms/adaptiveLimit.ts"
import type { Source } from "../../core/Errors.ts"
import { type Call, type Step, whenDone } from "../../core/internal/call.ts"
import { type Core, sourceOf } from "../../core/internal/core.ts"
import { failureOf, tagOf } from "../../core/internal/outcome.ts"
import { tell } from "../../core/internal/report.ts"
import { instant, now } from "../../core/internal/time.ts"
import { Slots, unit } from "./bulkhead.ts"
import type { AdaptiveSettings } from "./bulkheadOptions.ts"

const timedOut = (call: Call, exit: Exit.Exit<unknown, unknown>, time: number): boolean => {
  if (exit._tag === "Success") return false
  const tag = tagOf(failureOf(exit.cause)?.error)
  if (tag === "TimeoutRejected" || tag === "TimeoutError") return true
  // A timeout outside the bulkhead arrives as an interruption.
  for (let deadline = call.deadline; deadline !== undefined; deadline = deadline.outer) {
    if (deadline.at - time < instant) return Cause.hasInterrupts(exit.cause)
  }
  return false
}

export class AdaptiveSlots extends Slots {
  readonly kind = "adaptiveBulkhead"
  readonly name: string
  options: AdaptiveSettings
  private readonly estimate: AdaptiveLimit
  private readonly heldByRank = [0, 0, 0, 0]

  constructor(name: string | undefined, options: AdaptiveSettings) {
    super()
    this.name = name ?? this.kind
    this.options = options
    this.estimate = new AdaptiveLimit(options)
  }

  get limit(): number {
    return this.estimate.limit
  }

  override link(next: Step, pipeline: string | undefined): Step {
    const source = sourceOf(this, pipeline)
    return super.link((call) => {
      const sample = this.estimate.begin(this.inUse)
      if (sample === undefined) return next(call)
      const start = now(call.clock)
      return whenDone(next(call), (exit) => this.learn(call, source, sample, start, exit))
    }, pipeline)
  }

  setLimit(limit: number): void {
    this.estimate.reset(this.options, limit)
    this.drain()
  }

  retune(fresh: AdaptiveSlots): Core {
    this.options = fresh.options
    this.setLimit(this.limit)
    return this
  }

  protected capacity(): number {
    return this.options.max
  }

  /**
   * A call competes only with its equals and betters. Lower ones that are running do not hold it up: the limit is an
   * estimate, and they soon make way, since none of them is admitted while the total is over it.
   */
  protected fits(call: Call, units: number, held: number): boolean {
    const rank = this.rankOf(call)
    const rivals = this.heldByRank.reduce((sum, amount, other) => (other >= rank ? sum + amount : sum), 0)
    const limit = call.priority === "critical" ? 3 * this.limit : this.limit
    // With no rival a call always fits, also when the limit has shrunk below its cost.
    return held + units <= this.options.max * unit && (rivals === 0 || rivals + units <= limit * unit)
  }

  protected override count(call: Call, units: number): void {
    super.count(call, units)
    this.heldByRank[this.rankOf(call)]! += units
  }

  /** Other failures and interruptions say nothing: a dependency that refuses quickly is not a fast one. */
  private learn(call: Call, source: Source, sample: Sample, start: number, exit: Exit.Exit<unknown, unknown>): void {
    const time = now(call.clock)
    const timeout = timedOut(call, exit, time)
    if (exit._tag === "Failure" && !timeout) return sample.cohort.withdraw()
    const from = this.limit
    const reason = this.estimate.end(sample, time - start, timeout)
    if (reason !== undefined && this.limit !== from)
      tell(call, source, { _tag: "LimitChanged", from, to: this.limit, reason })
  }
}
