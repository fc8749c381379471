/** Limits how many calls start in a span of time. */
import * as Clock from "effect/Clock"
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type { NoInfer } from "effect/Types"
import type { Algorithm, Limit } from "../algorithms/rateLimits.ts"
import type { RateLimiterRejected } from "../core/Errors.ts"
import type * as Event from "../core/Event.ts"
import { outsideCall } from "../core/internal/call.ts"
import { isKind, toStrategy } from "../core/internal/facade.ts"
import { validate } from "../core/internal/options.ts"
import { now } from "../core/internal/time.ts"
import type { Hook, Strategy } from "../core/Strategy.ts"
import { Limiter } from "./internal/limiter.ts"
import { type AlgorithmName, type Given, limiterSchema, resolveLimiter, updated } from "./internal/limiterOptions.ts"
import type { QueueOptions } from "./internal/queueOptions.ts"
import { addressOf, backendOf, type Store } from "./internal/store.ts"

export type { Algorithm, Limit }

export interface LimitOptions {
  /** Default `"slidingWindow"`. */
  readonly algorithm?: AlgorithmName | Algorithm | undefined
  /** Permits for each `window`, above 0. */
  readonly limit: number
  readonly window: Duration.Input
  /** The size of a token bucket. Default `limit`; 1 spaces calls evenly. */
  readonly burst?: number | undefined
  /** A sliding window gives a permit back at most `window / segments` late. Default 10, at most 1000. */
  readonly segments?: number | undefined
}

export interface CommonOptions<StoreError = never, R = never> extends QueueOptions {
  readonly name?: string | undefined
  readonly onRejected?: Hook<Event.RateLimited, R> | undefined
  /** Shares the limit with every process that uses the same `name`. */
  readonly store?: Store<StoreError> | undefined
}

/** One limit, or several as `limits`. A call that one of them refuses is charged to none. */
export type Options<StoreError = never, R = never> = CommonOptions<StoreError, R> &
  (LimitOptions | { readonly limits: ReadonlyArray<LimitOptions> })

export interface LimitStats {
  readonly limit: number
  readonly window: Duration.Duration
  readonly available: number
  /** The time until all its permits are back. */
  readonly resetAfter: Duration.Duration
}

export interface Stats {
  /** Under the tightest limit. */
  readonly available: number
  /** The permits that are waited for. */
  readonly queued: number
  readonly limits: ReadonlyArray<LimitStats>
}

export interface Update {
  readonly limit?: number | undefined
  readonly burst?: number | undefined
  /** Which of several `limits` to change. Default 0. */
  readonly index?: number | undefined
}

export interface RateLimiter<Needs = never, StoreError = never> extends Strategy<
  RateLimiterRejected | StoreError,
  Needs
> {
  /** Takes permits without any work, waiting in the queue if there is one. */
  acquire(cost?: number): Effect.Effect<void, RateLimiterRejected | StoreError, Needs>
  readonly stats: Effect.Effect<Stats, StoreError>
  /** Changes a limit. What is used stays used. */
  update(update: Update): Effect.Effect<void>
}

export const isRateLimiter = (value: unknown): value is RateLimiter => isKind(value, "rateLimiter", "acquire")

/**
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
): Effect.Effect<RateLimiter<NoInfer<R>, NoInfer<StoreError>>> =>
  Effect.withFiber((fiber) => {
    const given = validate<Given>("RateLimiter", limiterSchema, options)
    const settings = resolveLimiter(given)
    const time = now(fiber.getRef(Clock.Clock))
    const core =
      given.store === undefined
        ? new Limiter(given.name, settings, time)
        : backendOf(given.store).rateLimiter(addressOf("RateLimiter", given.name, fiber.context), settings, time)
    const limiter: RateLimiter<R, StoreError> = toStrategy(core, {
      acquire: (cost = 1) => limiter.with({ cost })(Effect.void),
      stats: outsideCall((call) => core.stats(call)),
      update: (update: Update) =>
        outsideCall((call) => Effect.sync(() => core.configure(updated(core.options, update), call)))
    })
    return Effect.succeed(limiter)
  })
