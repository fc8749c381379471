/** Starts another attempt while a slow one is still running, and takes the first good outcome. */
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type { NoInfer } from "effect/Types"
import type { Strategy, YieldThisFirst } from "../../kernel/call/types.ts"
import { validate } from "../../kernel/options.ts"
import { toStrategy } from "../../kernel/strategy/facade.ts"
import { AdaptiveHedgingCore, HedgingCore } from "./core.ts"
import { adaptiveHedgingSchema, type AdaptiveOptions, hedgingSchema, type Options } from "./options.ts"

export type { AdaptiveOptions, Options }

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
 * Starts another attempt while a slow one still runs, and takes the first good outcome: by default one more, after 2 s.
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

/**
 * Hedging that learns its delay from recent latencies. By default it adds one attempt to the slowest 5% of calls, and
 * waits 2 s until it has seen enough. Without a `budget` it hedges at most twice the share beyond the quantile.
 *
 * ```ts
 * import { Effect } from "effect"
 * import { Hedging } from "effect-resilience"
 *
 * const program = Effect.gen(function* () {
 *   const hedging = yield* Hedging.adaptive({ quantile: 0.99 })
 *   return yield* hedging(Effect.succeed("found"))
 * })
 *
 * console.log(await Effect.runPromise(program)) // found
 * ```
 */
export const adaptive = <A = unknown, E = unknown, A2 = never, E2 = never, R1 = never, R2 = never, R3 = never>(
  options: AdaptiveOptions<A, E, A2, E2, R1, R2, R3> = {}
): YieldThisFirst<AdaptiveHedging<NoInfer<E2>, NoInfer<R1 | R2 | R3>, A, E, NoInfer<A2>>> =>
  Effect.sync(() => {
    const core = new AdaptiveHedgingCore(validate("Hedging.adaptive", adaptiveHedgingSchema, options))
    return toStrategy(core, { delay: Effect.sync(() => Duration.millis(core.delayBefore(1))) })
  })
