/** How a rate limiter and pacing turn a call away. */
import * as Effect from "effect/Effect"
import type { Call } from "./call.ts"
import { RateLimiterRejected, type Source } from "./errors.ts"
import type * as Event from "./events.ts"
import { type Hook, rejection, report } from "./report.ts"
import { reportedWait } from "./time.ts"

export const rateLimited = (
  call: Call,
  source: Source,
  onRejected: Hook<Event.RateLimited, unknown> | undefined,
  reason: RateLimiterRejected["reason"],
  wait: number | undefined
): Effect.Effect<never, RateLimiterRejected> => {
  const retryAfter = wait === undefined ? undefined : reportedWait(wait)
  const error = rejection(RateLimiterRejected, retryAfter ? { source, reason, retryAfter } : { source, reason })
  return report(call, source, onRejected, () => ({ _tag: "RateLimited", reason, retryAfter }), Effect.fail(error))
}
