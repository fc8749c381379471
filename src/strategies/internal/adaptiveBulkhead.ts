/** A bulkhead that feeds the latency of its calls to an `AdaptiveLimit`. */
import * as Cause from "effect/Cause"
import type * as Exit from "effect/Exit"
import { AdaptiveLimit } from "../../algorithms/adaptiveLimit.ts"
import type { Source } from "../../core/Errors.ts"
import type { Priority } from "../../core/internal/ambient.ts"
import { type Call, type Step, whenDone } from "../../core/internal/call.ts"
import { type Core, sourceOf } from "../../core/internal/core.ts"
import { failureOf, tagOf } from "../../core/internal/outcome.ts"
import { tell } from "../../core/internal/report.ts"
import { instant, now } from "../../core/internal/time.ts"
import { Slots } from "./bulkhead.ts"
import type { AdaptiveSettings } from "./bulkheadOptions.ts"

/** The limit is an estimate, so it is a soft one: each priority may fill it to a different height. */
const share: Record<Priority, number> = { low: 0.75, normal: 1, high: 1.5, critical: 2.5 }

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
      const start = now(call.clock)
      return whenDone(next(call), (exit) => this.learn(call, source, start, exit))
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

  protected ceiling(call: Call): number {
    return Math.min(this.options.max, Math.ceil(this.limit * share[call.priority]))
  }

  /** Other failures and interruptions say nothing: a dependency that refuses quickly is not a fast one. */
  private learn(call: Call, source: Source, start: number, exit: Exit.Exit<unknown, unknown>): void {
    const time = now(call.clock)
    const timeout = timedOut(call, exit, time)
    if (exit._tag === "Failure" && !timeout) return
    const from = this.limit
    const reason = this.estimate.record({ start, end: time, inFlight: this.inUse, timeout })
    if (reason !== undefined && this.limit !== from)
      tell(call, source, { _tag: "LimitChanged", from, to: this.limit, reason })
  }
}
