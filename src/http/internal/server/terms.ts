/** Asks the options, and a trusted caller's headers, what holds for one request. */
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import { erased, type Priority } from "../../../kernel/call/ambient.ts"
import { warnOnce } from "../../../kernel/runtime/log.ts"
import { now } from "../../../kernel/runtime/time.ts"
import { checkCallOptions } from "../../../kernel/strategy/callOptions.ts"
import { allParts } from "../../../kernel/strategy/core.ts"
import { keyOfAddress } from "./address.ts"
import { type HeaderOf, priorityIn, timeoutIn } from "./callerHeaders.ts"
import type { FromRequest, Limit } from "./options.ts"

/** A request, whichever server it has come to. */
export interface Incoming {
  /** What the options are given. */
  readonly request: unknown
  readonly header: HeaderOf
  readonly address: () => string | undefined
  /** Called if a `Keyed` needs an address and there is none. Unless it throws, such requests share one key. */
  readonly onNoAddress: () => void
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

export const warnOfNoAddress = (): void =>
  warnOnce("HttpLimit cannot see the address of this server's clients, so they all share one limit. Give it a `key`.")

const isKeyed = ({ strategy }: Limit): boolean => [strategy, ...allParts(strategy)].some(({ kind }) => kind === "keyed")

const defaultKey = (limit: Limit, incoming: Incoming): string | undefined => {
  const address = incoming.address()
  if (!address) {
    if (isKeyed(limit)) incoming.onNoAddress()
    return undefined
  }
  if (incoming.header("x-forwarded-for")?.includes(address) === false && isKeyed(limit)) {
    warnOnce(
      "HttpLimit has had a request with X-Forwarded-For, and has gone by the address of its connection. If a proxy is in front, all clients share one limit: tell the server to trust that proxy, or give HttpLimit a `key`."
    )
  }
  return keyOfAddress(address)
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
  const key = isSkipped ? undefined : options.key ? yield* ask(options.key, request) : defaultKey(limit, incoming)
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
