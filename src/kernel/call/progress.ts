/** Whether a call has reached the dependency, so that a limiter can refund one that has not. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import { rejectionIn } from "../errors/classification.ts"
import { isLocalRejection } from "../errors/wire.ts"
import { type Inbound, onBehalfOf } from "./inbound.ts"

export class Progress {
  /** Whether the work has begun. What it does then is hidden, except for its HTTP requests and protected streams. */
  begun = false
  /** Those of them that may have reached a server. */
  requests = 0
  /** The rejection of the latest that has not. */
  refusal: unknown = undefined
  readonly outer: Progress | undefined
  /** Runs `send` once that keeps to the limiter's rate, however long ago the call got its permits. */
  readonly depart: (send: () => Effect.Effect<unknown, unknown>) => Effect.Effect<unknown, unknown>

  constructor(outer: Progress | undefined, depart: Progress["depart"]) {
    this.outer = outer
    this.depart = depart
  }

  /** Whether a call that failed so has sent nothing. */
  sentNothing(error: unknown): boolean {
    if (!this.begun) return isLocalRejection(error)
    return this.requests === 0 && this.refusal !== undefined && rejectionIn(error) === this.refusal
  }
}

/** The call is about to do something that may reach the dependency. */
export const markBegun = (progress: Progress | undefined): void => {
  for (; progress !== undefined; progress = progress.outer) progress.begun = true
}

/** Runs an HTTP request, or the opening of a stream, and tells the limiters around the work if it was refused before it was `sent`. */
export const asRequest = <A, E>(
  { inbound, progress }: { readonly inbound: Inbound | undefined; readonly progress: Progress | undefined },
  request: Effect.Effect<A, E>,
  sent: () => boolean
): Effect.Effect<A, E> => {
  const effect = onBehalfOf(inbound, request)
  if (progress === undefined) return effect
  for (let each: Progress | undefined = progress; each !== undefined; each = each.outer) each.requests++
  return Effect.tapCause(effect, (cause) => {
    const refusal = rejectionIn(Cause.squash(cause))
    // A stream's source may itself be a request that was refused.
    if (refusal === undefined || (sent() && refusal !== progress.refusal)) return Effect.void
    for (let each: Progress | undefined = progress; each !== undefined; each = each.outer) {
      each.requests--
      each.refusal = refusal
    }
    return Effect.void
  })
}
