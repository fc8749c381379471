/** Stays inside a server's quota, by reading the headers of its responses. */
import * as Effect from "effect/Effect"
import type { NoInfer } from "effect/Types"
import type { Strategy, YieldThisFirst } from "../kernel/call/types.ts"
import type { RateLimiterRejected } from "../kernel/errors/errors.ts"
import { isKind } from "../kernel/strategy/facade.ts"
import type { Reply } from "./internal/attempt/replies.ts"
import type { RateLimits } from "./internal/headers/quotaHeaders.ts"
import { makePacing } from "./internal/pacing/core.ts"
import type { Options } from "./internal/pacing/options.ts"

export type { Options, Reply }

export interface Pacing<Needs = never> extends Strategy<RateLimiterRejected, Needs, Reply> {
  /** What is left for the key now, less the requests in flight. `retryAfter` is the rest of a pause. */
  quota(key?: string): Effect.Effect<RateLimits>
}

/** Whether the value was made by `Pacing.make`. Give it to `Pipeline.find` to get a typed part. */
export const isPacing = (value: unknown): value is Pacing => isKind(value, "pacing", "quota")

/**
 * Stays inside a server's quota, by reading the headers of its responses. It wraps work that gives a response, or fails
 * with an error that has a `response`. Each `key` has a quota of its own. By default it spreads calls once less than
 * 10% is left, and rejects a call that would wait more than 1 minute.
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
export const make = <R1 = never, R2 = never>(options: Options<R1, R2> = {}): YieldThisFirst<Pacing<NoInfer<R1 | R2>>> =>
  makePacing(options, false)
