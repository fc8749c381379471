/** A bulkhead that feeds the latency of its calls to an `AdaptiveLimit`. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import { AdaptiveLimit, type Bounds, type Sample } from "../../algorithms/adaptiveLimit.ts"
import { priorities } from "../../kernel/ambient.ts"
import { type Call, type Step, whenDone } from "../../kernel/call.ts"
import { type Core, sourceOf } from "../../kernel/core.ts"
import type { Source } from "../../kernel/errors.ts"
import { failureOf, tagOf } from "../../kernel/outcome.ts"
import { tell } from "../../kernel/report.ts"
import { instant, now } from "../../kernel/time.ts"
import { BulkheadCore } from "./core.ts"
import type { AdaptiveSettings } from "./options.ts"
import { type BulkheadStore, unit, unitsOf } from "./store.ts"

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

/** A grant is the units that were taken. */
class AdaptivePermits implements BulkheadStore<number> {
  readonly estimate: AdaptiveLimit
  bounds: Bounds
  private readonly heldByRank = [0, 0, 0, 0]

  constructor(bounds: Bounds) {
    this.bounds = bounds
    this.estimate = new AdaptiveLimit(bounds)
  }

  get limit(): number {
    return this.estimate.limit
  }

  get inUse(): number {
    return this.heldFrom(0) / unit
  }

  capacity(): number {
    return this.bounds.max
  }

  /**
   * A call competes only with its equals and betters. Lower ones that are running do not hold it up: the limit is an
   * estimate, and they soon make way, since none of them is admitted while the total is over it.
   */
  take(call: Call): number | undefined {
    const units = unitsOf(call)
    const rank = priorities.indexOf(call.priority)
    const rivals = this.heldFrom(rank)
    const limit = call.priority === "critical" ? 3 * this.limit : this.limit
    // With no rival a call always fits, also when the limit has shrunk below its cost.
    const fits = this.heldFrom(0) + units <= this.bounds.max * unit && (rivals === 0 || rivals + units <= limit * unit)
    if (units > 0 && !fits) return undefined
    this.heldByRank[rank]! += units
    return units
  }

  waitFor(): number {
    return Infinity
  }

  giveBack(units: number, call: Call): void {
    this.heldByRank[priorities.indexOf(call.priority)]! -= units
  }

  refresh(): Effect.Effect<void> {
    return Effect.void
  }

  setLimit(limit: number): void {
    this.estimate.reset(this.bounds, limit)
  }

  atRest(): boolean {
    return this.inUse === 0
  }

  private heldFrom(rank: number): number {
    return this.heldByRank.reduce((sum, amount, other) => (other >= rank ? sum + amount : sum), 0)
  }
}

export class AdaptiveBulkhead extends BulkheadCore {
  override readonly kind = "adaptiveBulkhead"
  declare protected readonly store: AdaptivePermits

  constructor(name: string | undefined, options: AdaptiveSettings) {
    super(name, options, new AdaptivePermits(options))
  }

  override link(next: Step, pipeline: string | undefined): Step {
    const source = sourceOf(this, pipeline)
    return super.link((call) => {
      const sample = this.store.estimate.begin(this.store.inUse)
      if (sample === undefined) return next(call)
      const start = now(call.clock)
      return whenDone(next(call), (exit) => this.learn(call, source, sample, start, exit))
    }, pipeline)
  }

  override retune(fresh: this): Core {
    this.options = fresh.options
    this.store.bounds = fresh.store.bounds
    this.setLimit(this.store.limit)
    return this
  }

  /** Other failures and interruptions say nothing: a dependency that refuses quickly is not a fast one. */
  private learn(call: Call, source: Source, sample: Sample, start: number, exit: Exit.Exit<unknown, unknown>): void {
    const time = now(call.clock)
    const timeout = timedOut(call, exit, time)
    if (exit._tag === "Failure" && !timeout) return sample.cohort.withdraw()
    const { estimate } = this.store
    const from = estimate.limit
    const reason = estimate.end(sample, time - start, timeout)
    const to = estimate.limit
    if (reason !== undefined && to !== from) tell(call, source, { _tag: "LimitChanged", from, to, reason })
  }
}
