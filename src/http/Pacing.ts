/** Stays inside a server's quota, by reading the headers of its responses. */
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type { NoInfer } from "effect/Types"
import type { RateLimiterRejected } from "../core/Errors.ts"
import type * as Event from "../core/Event.ts"
import { outsideCall } from "../core/internal/call.ts"
import { isKind, toStrategy } from "../core/internal/facade.ts"
import { validate } from "../core/internal/options.ts"
import { now } from "../core/internal/time.ts"
import type { Hook, Strategy } from "../core/Strategy.ts"
import type { Store } from "../strategies/internal/store.ts"
import { PacingCore, pacingSchema } from "./internal/pacing.ts"
import { type RateLimits, toRateLimits } from "./internal/rateLimits.ts"
import type { Reply } from "./internal/replies.ts"

export type { Reply }

export interface Options<R1 = never, R2 = R1> {
  readonly name?: string | undefined
  /** Once less than this share of a quota is left, calls are spread until its reset. From 0 to 1, default 0.1. */
  readonly lowQuota?: number | undefined
  /** A call that would wait longer is rejected at once. Default 1 minute. */
  readonly maxWait?: Duration.Input | undefined
  /** The longest reset or `Retry-After` that is believed. After it one call finds out. Default 1 hour. */
  readonly maxPause?: Duration.Input | undefined
  /** The calls that may wait for one key. Default 10,000. */
  readonly queueLimit?: number | undefined
  /** As in `Keyed`. Default 100,000. */
  readonly maxKeys?: number | undefined
  /** Runs when a response shows that a quota has become low, once until it recovers. */
  readonly onQuotaLow?: Hook<Event.QuotaLow, R1> | undefined
  readonly onRejected?: Hook<Event.RateLimited, R2> | undefined
  /** Shares each `Retry-After` pause with every process that uses the same `name`. */
  readonly store?: Store<unknown> | undefined
}

export interface Pacing<Needs = never> extends Strategy<RateLimiterRejected, Needs, Reply> {
  /** What is left for the key now, less the requests in flight. `retryAfter` is the rest of a pause. */
  quota(key?: string): Effect.Effect<RateLimits>
}

export const isPacing = (value: unknown): value is Pacing => isKind(value, "pacing", "quota")

/**
 * Wraps work that gives a response, or fails with an error that has a `response`. Each `key` has a quota of its own.
 *
 * ```ts
 * import { Effect } from "effect"
 * import { Pacing } from "effect-resilience/http"
 *
 * const request = Effect.sync(() => new Response("", { headers: { RateLimit: '"daily";r=0;t=900' } }))
 *
 * const program = Effect.gen(function* () {
 *   const pacing = yield* Pacing.make()
 *   yield* pacing(request)
 *   return (yield* Effect.flip(pacing(request))).reason
 * })
 *
 * console.log(await Effect.runPromise(program)) // ServerQuota
 * ```
 */
export const make = <R1 = never, R2 = never>(options: Options<R1, R2> = {}): Effect.Effect<Pacing<NoInfer<R1 | R2>>> =>
  Effect.withFiber(({ context }) => {
    const core = new PacingCore(validate("Pacing", pacingSchema, options), context)
    const quota = (key = ""): Effect.Effect<RateLimits> =>
      outsideCall((call) => Effect.succeed(toRateLimits(core.limits(key, now(call.clock)))))
    return Effect.succeed(toStrategy(core, { quota }))
  })
