/** Rejects calls locally, with rising probability, while the dependency refuses most of them. */
import * as Effect from "effect/Effect"
import type { NoInfer } from "effect/Types"
import { outsideCall } from "../../kernel/call/call.ts"
import type { Strategy, YieldThisFirst } from "../../kernel/call/types.ts"
import type { Throttled } from "../../kernel/errors/errors.ts"
import { validate } from "../../kernel/options.ts"
import { now } from "../../kernel/runtime/time.ts"
import { toStrategy } from "../../kernel/strategy/facade.ts"
import { ThrottleCore } from "./core.ts"
import { type Options, throttleSchema } from "./options.ts"

export type { Options }

export interface Throttle<Needs = never, In = unknown, Err = unknown> extends Strategy<Throttled, Needs, In, Err> {
  /** The chance that the next call is rejected. */
  readonly probability: Effect.Effect<number>
}

/**
 * Rejects calls locally with `Throttled`, with rising probability, while the dependency refuses most of them. By
 * default it sends about twice what was accepted in the last 10 s, rejects nothing while it has seen fewer than 20
 * calls in that time, and never rejects more than 95%.
 *
 * ```ts
 * import { Effect } from "effect"
 * import { Throttle } from "effect-resilience"
 *
 * const program = Effect.gen(function* () {
 *   const throttle = yield* Throttle.make()
 *   yield* Effect.fail("busy").pipe(throttle, Effect.ignore, Effect.replicateEffect(50))
 *   return (yield* throttle.probability) > 0.5
 * })
 *
 * console.log(await Effect.runPromise(program)) // true
 * ```
 */
export const make = <A = unknown, E = unknown, R = never>(
  options: Options<A, E, R> = {}
): YieldThisFirst<Throttle<NoInfer<R>, A, E>> =>
  Effect.sync(() => {
    const core = new ThrottleCore(validate("Throttle", throttleSchema, options))
    return toStrategy(core, { probability: outsideCall((call) => Effect.succeed(core.probability(now(call.clock)))) })
  })
