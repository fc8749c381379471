/** How a rate limiter and pacing turn a call away. */
import * as Effect from "effect/Effect"
import type { Call } from "../call/call.ts"
import type * as Event from "../call/events.ts"
import { type Hook, rejection, report } from "../call/report.ts"
import { RateLimiterRejected, type Source } from "../errors/errors.ts"
import { reportedWait } from "../runtime/time.ts"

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
