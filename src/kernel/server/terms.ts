/** Asks the options, and a trusted caller's headers, what holds for one request. */
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import { erased, type Priority } from "../call/ambient.ts"
import { now } from "../runtime/time.ts"
import { checkCallOptions } from "../strategy/callOptions.ts"
import { type HeaderOf, priorityIn, timeoutIn } from "./callerHeaders.ts"
import type { FromRequest, Limit } from "./options.ts"

/** A request, whichever server it has come to. */
export interface Incoming {
  /** What the options are given. */
  readonly request: unknown
  readonly header: HeaderOf
  /** Stands in for the option `key`. */
  readonly defaultKey: () => string | undefined
}

export interface Terms {
  readonly isSkipped: boolean
  readonly isTrusted: boolean
  readonly key: string
  readonly cost: number | undefined
  readonly priority: Priority | undefined
  readonly arrivedAt: number
  /** How long the caller will wait from then on. */
  readonly timeout: number
}

const ask = <A>(option: FromRequest<unknown, A, unknown>, request: unknown): Effect.Effect<A> => {
  const answer = option(request)
  if (Effect.isEffect(answer)) return erased(answer)
  return Predicate.isPromiseLike(answer) ? Effect.promise(() => answer) : Effect.succeed(answer)
}

export const termsOf: (limit: Limit, incoming: Incoming) => Effect.Effect<Terms> = Effect.fnUntraced(function* (
  limit: Limit,
  incoming: Incoming
) {
  const { options } = limit
  const { header, request } = incoming
  const arrivedAt = now(yield* Clock.Clock)
  const isTrusted = options.trust !== undefined && (yield* ask(options.trust, request))
  const isSkipped = options.skip !== undefined && (yield* ask(options.skip, request))
  const key = isSkipped ? undefined : options.key ? yield* ask(options.key, request) : incoming.defaultKey()
  const cost = isSkipped ? undefined : options.cost && (yield* ask(options.cost, request))
  const priority = options.priority && (yield* ask(options.priority, request))
  if (cost !== undefined || priority !== undefined) checkCallOptions("HttpLimit", { cost, priority })
  return {
    isSkipped,
    isTrusted,
    key: key ?? "",
    cost,
    priority: priority ?? (isTrusted ? priorityIn(header) : undefined),
    arrivedAt,
    timeout: isTrusted ? timeoutIn(header) : Infinity
  }
})
