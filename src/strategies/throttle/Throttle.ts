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

export const make = <A = unknown, E = unknown, R = never>(
  options: Options<A, E, R> = {}
): YieldThisFirst<Throttle<NoInfer<R>, A, E>> =>
  Effect.sync(() => {
    const core = new ThrottleCore(validate("Throttle", throttleSchema, options))
    return toStrategy(core, { probability: outsideCall((call) => Effect.succeed(core.probability(now(call.clock)))) })
  })
