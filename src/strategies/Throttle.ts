/** Rejects calls locally, with rising probability, while the dependency refuses most of them. */
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type { NoInfer } from "effect/Types"
import type { Throttled } from "../core/Errors.ts"
import type * as Event from "../core/Event.ts"
import { outsideCall } from "../core/internal/call.ts"
import { toStrategy } from "../core/internal/facade.ts"
import { validate } from "../core/internal/options.ts"
import { now } from "../core/internal/time.ts"
import type { Hook, Strategy } from "../core/Strategy.ts"
import { ThrottleCore, throttleSchema } from "./internal/throttle.ts"
import type { VerdictOptions } from "./internal/verdict.ts"

/** What counts as a refusal is chosen as for a circuit breaker. */
export interface Options<A = unknown, E = unknown, R = never> extends VerdictOptions<A, E> {
  readonly name?: string | undefined
  /** Sends about this many times what the dependency accepts, from 1. Default 2. */
  readonly multiplier?: number | undefined
  /** How far back it looks. Default 10 s. */
  readonly window?: Duration.Input | undefined
  /** It rejects nothing while the window holds fewer calls. Default 20. */
  readonly minimumThroughput?: number | undefined
  /** Below 1, so that some calls are always sent to find a recovery. Default 0.95. */
  readonly maxRejectionRatio?: number | undefined
  readonly onThrottled?: Hook<Event.Throttled, R> | undefined
}

export interface Throttle<Needs = never, In = unknown, Err = unknown> extends Strategy<Throttled, Needs, In, Err> {
  /** The chance that the next call is rejected. */
  readonly probability: Effect.Effect<number>
}

export const make = <A = unknown, E = unknown, R = never>(
  options: Options<A, E, R> = {}
): Effect.Effect<Throttle<NoInfer<R>, A, E>> =>
  Effect.sync(() => {
    const core = new ThrottleCore(validate("Throttle", throttleSchema, options))
    return toStrategy(core, { probability: outsideCall((call) => Effect.succeed(core.probability(now(call.clock)))) })
  })
