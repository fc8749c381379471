/** Limits how many calls start in a span of time. */
import * as Clock from "effect/Clock"
import type * as Effect from "effect/Effect"
import type { NoInfer } from "effect/Types"
import type { Algorithm, Limit } from "../../algorithms/rateLimits.ts"
import type { Strategy, YieldThisFirst } from "../../kernel/call/types.ts"
import type { RateLimiterRejected } from "../../kernel/errors/errors.ts"
import { validate } from "../../kernel/options.ts"
import { now } from "../../kernel/runtime/time.ts"
import { fromCore } from "../../kernel/strategy/blueprint.ts"
import { common } from "../../kernel/strategy/commonSettings.ts"
import { isKind } from "../../kernel/strategy/facade.ts"
import { addressOf, backendOf } from "../../kernel/strategy/store.ts"
import { Limiter } from "./core.ts"
import {
  type CommonOptions,
  type Given,
  limiterSchema,
  type LimitOptions,
  type LimitStats,
  type Options,
  resolveLimiter,
  type Stats,
  type Update
} from "./options.ts"
import { type LimiterBackend, MemoryLimits } from "./store.ts"

export type { CommonOptions, LimitOptions, LimitStats, Options, Stats, Update }

export type { Algorithm, Limit }

export interface RateLimiter<Needs = never, StoreError = never> extends Strategy<
  RateLimiterRejected | StoreError,
  Needs
> {
  /** Takes permits without any work, waiting in the queue if there is one. */
  acquire(cost?: number): Effect.Effect<void, RateLimiterRejected | StoreError, Needs>
  readonly stats: Effect.Effect<Stats, StoreError>
  /** Gives all permits back, in the store too. */
  readonly reset: Effect.Effect<void, StoreError>
  /** Changes a limit. What is used stays used. */
  update(update: Update): Effect.Effect<void>
}

/** Whether the value is a rate limiter. Give it to `Pipeline.find` to get a typed part. */
export const isRateLimiter = (value: unknown): value is RateLimiter => isKind(value, "rateLimiter", "acquire")

/**
 * Lets `limit` calls start in each `window`, and fails the rest with `RateLimiterRejected`. By default the window slides,
 * in 10 segments, and there is no queue.
 *
 * ```ts
 * import { Effect } from "effect"
 * import { RateLimiter } from "effect-resilience"
 *
 * const program = Effect.gen(function* () {
 *   const limiter = yield* RateLimiter.make({ limit: 1, window: "1 minute" })
 *   yield* limiter(Effect.void)
 *   return (yield* Effect.flip(limiter(Effect.void))).reason
 * })
 *
 * console.log(await Effect.runPromise(program)) // LimitReached
 * ```
 */
export const make = <StoreError = never, R = never>(
  options: Options<StoreError, R>
): YieldThisFirst<RateLimiter<NoInfer<R>, NoInfer<StoreError>>> =>
  fromCore<RateLimiter<R, StoreError>>((fiber) => {
    const given = validate<Given>("RateLimiter", limiterSchema, options)
    const resolved = resolveLimiter(given)
    // The limits may be in common where a hook is not.
    const settings = common(fiber.context, { ...resolved, limits: common(fiber.context, resolved.limits) })
    const time = now(fiber.getRef(Clock.Clock))
    const store =
      given.store === undefined
        ? new MemoryLimits(settings.limits, time)
        : backendOf<LimiterBackend>(given.store).rateLimiter(
            addressOf("RateLimiter", given.name, fiber.context),
            settings.limits,
            time
          )
    return new Limiter(given.name, settings, store)
  })
