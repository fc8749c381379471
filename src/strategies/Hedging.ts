/** Starts another attempt while a slow one is still running, and takes the first good outcome. */
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type { NoInfer } from "effect/Types"
import type * as Event from "../core/Event.ts"
import { toStrategy } from "../core/internal/facade.ts"
import { validate } from "../core/internal/options.ts"
import type { DiscardOptions, HandleOptions } from "../core/internal/outcome.ts"
import type { Hook, Strategy } from "../core/Strategy.ts"
import type { Budget } from "./Budget.ts"
import { AdaptiveHedgingCore, adaptiveHedgingSchema, HedgingCore, hedgingSchema } from "./internal/hedging.ts"

interface CommonOptions<A, E, A2, E2, R1, R2, R3> extends HandleOptions<A, E>, DiscardOptions<A, R1> {
  readonly name?: string | undefined
  /** Attempts besides the first, from 0 to 100. Default 1. */
  readonly maxHedges?: number | undefined
  /** What a hedge runs in place of all that Hedging wraps. Its outcome must suit `handle`, `handleResult` and `discard` too. */
  readonly action?: ((event: Event.Hedge) => Effect.Effect<A2, E2, R2>) | undefined
  readonly onHedge?: Hook<Event.Hedge, R3> | undefined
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

export interface AdaptiveHedging<
  Raises = never,
  Needs = never,
  In = unknown,
  Err = unknown,
  Yields = never
> extends Strategy<Raises, Needs, In, Err, Yields> {
  /** The delay as learnt so far. */
  readonly delay: Effect.Effect<Duration.Duration>
}

/**
 * A handled outcome starts the next attempt at once. If all are handled, the first attempt's outcome is returned.
 *
 * ```ts
 * import { Effect } from "effect"
 * import { Hedging } from "effect-resilience"
 *
 * const hedged = Effect.never.pipe(Hedging.make({ delay: "10 millis", action: () => Effect.succeed("replica") }))
 * console.log(await Effect.runPromise(hedged)) // replica
 * ```
 */
export const make = <A = unknown, E = unknown, A2 = never, E2 = never, R1 = never, R2 = never, R3 = never>(
  options: Options<A, E, A2, E2, R1, R2, R3> = {}
): Strategy<NoInfer<E2>, NoInfer<R1 | R2 | R3>, A, E, NoInfer<A2>> =>
  toStrategy(new HedgingCore(validate("Hedging", hedgingSchema, options)))

/** Learns its delay from recent latencies. Without a `budget` it hedges at most twice the share beyond the quantile. */
export const adaptive = <A = unknown, E = unknown, A2 = never, E2 = never, R1 = never, R2 = never, R3 = never>(
  options: AdaptiveOptions<A, E, A2, E2, R1, R2, R3> = {}
): Effect.Effect<AdaptiveHedging<NoInfer<E2>, NoInfer<R1 | R2 | R3>, A, E, NoInfer<A2>>> =>
  Effect.sync(() => {
    const core = new AdaptiveHedgingCore(validate("Hedging.adaptive", adaptiveHedgingSchema, options))
    return toStrategy(core, { delay: Effect.sync(() => Duration.millis(core.delayBefore(1))) })
  })
