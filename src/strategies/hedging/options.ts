import type * as Duration from "effect/Duration"
import type * as Effect from "effect/Effect"
import type * as Event from "../../kernel/call/events.ts"
import type { Hook } from "../../kernel/call/report.ts"
import type { UseEffectSucceedOrAnAsyncFunction } from "../../kernel/call/types.ts"
import * as Opt from "../../kernel/options.ts"
import type { DiscardOptions, HandleOptions } from "../../kernel/outcome/outcome.ts"
import { type Budget, budgetField } from "../budget/store.ts"
/** Hedging's options. */

export interface CommonOptions<A, E, A2, E2, R1, R2, R3> extends HandleOptions<A, E>, DiscardOptions<A, R1> {
  readonly name?: string | undefined
  /** Attempts besides the first, from 0 to 100. Default 1. */
  readonly maxHedges?: number | undefined
  /** What a hedge runs in place of all that Hedging wraps. Its outcome must suit `handle`, `handleResult` and `discard` too. */
  readonly action?:
    | ((event: Event.Hedge) => Effect.Effect<A2, E2, R2> | UseEffectSucceedOrAnAsyncFunction<A2>)
    | undefined
  readonly onHedge?: Hook<Event.Hedge, R3> | undefined
  /** What an attempt acquired in the caller's Scope is released as soon as it has lost. Default `false`. */
  readonly scopePerAttempt?: boolean | undefined
  readonly budget?: Budget | undefined
}

export interface Options<
  A = unknown,
  E = unknown,
  A2 = never,
  E2 = never,
  R1 = never,
  R2 = never,
  R3 = never
> extends CommonOptions<A, E, A2, E2, R1, R2, R3> {
  /**
   * From the start of one attempt to the start of the next. Default 2 s; 0 starts all at once, and `Infinity` one after
   * another. A function is given the number of the hedge, from 1.
   */
  readonly delay?: Duration.Input | ((attempt: number) => Duration.Input) | undefined
}

export interface AdaptiveOptions<
  A = unknown,
  E = unknown,
  A2 = never,
  E2 = never,
  R1 = never,
  R2 = never,
  R3 = never
> extends CommonOptions<A, E, A2, E2, R1, R2, R3> {
  /** Hedges the calls that are slower than this share of recent ones, from 0.5 to 0.999. Default 0.95. */
  readonly quantile?: number | undefined
  /** The delay until enough calls have been seen. Default 2 s. */
  readonly delay?: Duration.Input | undefined
}

export type Given = Options<unknown, unknown, unknown, unknown, unknown, unknown, unknown> & {
  readonly quantile?: number
}

const common = {
  name: Opt.text,
  maxHedges: Opt.number({ min: 0, max: 100, integer: true }),
  action: Opt.callback,
  handle: Opt.handle,
  handleResult: Opt.callback,
  discard: Opt.callback,
  onHedge: Opt.callback,
  scopePerAttempt: Opt.boolean,
  budget: budgetField
}

const delay = Opt.duration({ min: 0, infinite: true })

export const hedgingSchema: Opt.Options = Opt.struct({ ...common, delay: Opt.orFunction(delay) })

export const adaptiveHedgingSchema: Opt.Options = Opt.struct({
  ...common,
  delay,
  quantile: Opt.number({ min: 0.5, max: 0.999 })
})
