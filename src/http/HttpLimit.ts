/** Middleware for Effect's HTTP server that puts a limiter, or a whole pipeline, in front of the handlers. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import type * as HttpApiEndpoint from "effect/http-api/HttpApiEndpoint"
import * as HttpEffect from "effect/http/HttpEffect"
import { HttpServerRequest } from "effect/http/HttpServerRequest"
import * as HttpServerResponse from "effect/http/HttpServerResponse"
import * as NetAddress from "effect/net/NetAddress"
import * as Option from "effect/Option"
import * as Result from "effect/Result"
import type { NoInfer, unhandled } from "effect/Types"
import { type AnyEffect, erased, type Priority } from "../kernel/call/ambient.ts"
import type { Any, BuildError, BuildNeeds, Built, Part, Strategy, TypesOf } from "../kernel/call/types.ts"
import { withTraits } from "../kernel/call/work.ts"
import { boolean, callback, invalid, struct, validate } from "../kernel/options.ts"
import { build } from "../kernel/pipeline/pipeline.ts"
import { warnOnce } from "../kernel/runtime/log.ts"
import { allParts, coreOf } from "../kernel/strategy/core.ts"
import { isBulkhead } from "../strategies/bulkhead/Bulkhead.ts"
import { isRateLimiter } from "../strategies/rateLimiter/RateLimiter.ts"
import { refuseCache } from "./internal/noCache.ts"
import { handlerStatus } from "./internal/server/handlerStatus.ts"
import { headersFor, limitersIn, policiesOf, type Policy } from "./internal/server/policies.ts"
import { isRejection, refusalFor, type Rejection } from "./internal/server/refusals.ts"

export { errors, QuotaExceeded, ReducedCapacity } from "./internal/server/problems.ts"

export interface Options<R = never> {
  /** Picks the instance of a `Keyed`. Default `clientAddress`. Requests without a key share one instance. */
  readonly key?:
    | ((request: HttpServerRequest) => string | undefined | Effect.Effect<string | undefined, never, R>)
    | undefined
  /** The permits that a request takes. Default 1. */
  readonly cost?: ((request: HttpServerRequest) => number) | undefined
  readonly priority?: ((request: HttpServerRequest) => Priority) | undefined
  /** Whether to send `RateLimit` and `RateLimit-Policy`. Default `true`. */
  readonly headers?: boolean | undefined
}

type App<E, R> = Effect.Effect<HttpServerResponse.HttpServerResponse, E, R>

/** `Raises` is what the strategy can fail with besides the rejections that become responses. */
export interface Middleware<Raises = never, Needs = never> {
  <E, R>(app: App<E, R>): App<E | Raises, R | Needs | HttpServerRequest>
  /** The same again, in the form that `HttpRouter.middleware` can infer its types from. */
  (app: App<unhandled, never>): App<unhandled | Raises, Needs | HttpServerRequest>
}

const schema = struct({ key: callback, cost: callback, priority: callback, headers: boolean })

/**
 * The address that the request came from. An IPv6 client counts as its /64 network, all of which is usually its own.
 * No forwarding header is read, unless `HttpMiddleware.xForwardedHeaders` has run before.
 */
export const clientAddress = (request: HttpServerRequest): string | undefined => {
  const text = Option.getOrUndefined(request.remoteAddress)
  const parsed = Result.getOrUndefined(NetAddress.ipFromString(text?.split("%", 1)[0] ?? ""))
  if (parsed === undefined) return text
  const address = NetAddress.toCanonical(parsed)
  if (!NetAddress.isIpv6Address(address)) return NetAddress.formatIp(address)
  const network = NetAddress.ipv6ToSegments(address).slice(0, 4)
  return `${network.map((segment) => segment.toString(16)).join(":")}::/64`
}

const outcomeIn = (exit: Exit.Exit<unknown, unknown>): unknown =>
  exit._tag === "Success" ? exit.value : Cause.squash(exit.cause)

/** Adds to what another limit has put there. */
const withPolicies = (
  response: HttpServerResponse.HttpServerResponse,
  policies: ReadonlyArray<Policy>
): HttpServerResponse.HttpServerResponse =>
  Object.entries(headersFor(policies)).reduce((sent, [name, value]) => {
    const before = sent.headers[name]
    return HttpServerResponse.setHeader(sent, name, before === undefined ? value : `${before}, ${value}`)
  }, response)

const isKeyed = (strategy: Any): boolean => [strategy, ...allParts(strategy)].some(({ kind }) => kind === "keyed")

const limited = (
  strategy: Any,
  options: Options<unknown>,
  app: AnyEffect,
  endpoint: HttpApiEndpoint.Top | undefined
): Effect.Effect<unknown, unknown, unknown> =>
  Effect.gen(function* () {
    const request = yield* HttpServerRequest
    const asked = (options.key ?? clientAddress)(request)
    const key = (Effect.isEffect(asked) ? yield* asked : asked) ?? ""
    if (asked === undefined && options.key === undefined && isKeyed(strategy))
      warnOnce(
        "HttpLimit cannot see the address of this server's clients, so they all share one limit. Give it a `key`."
      )
    // Read once, when the response is about to go.
    const policies = yield* Effect.cached(Effect.suspend(() => policiesOf(limitersIn(coreOf(strategy), key))))
    if (options.headers !== false) {
      yield* HttpEffect.appendPreResponseHandler((_, response) =>
        Effect.map(policies, (all) => withPolicies(response, all))
      )
    }
    // A rejection that the handler met on its way to another service is not this client's fault.
    const handlers = new Map<unknown, number | undefined>()
    const noted = Effect.onExit(app, (exit) =>
      Effect.map(handlerStatus(exit, endpoint), (status) => void handlers.set(outcomeIn(exit), status))
    )
    const work = withTraits(noted, { statusOf: (exit) => handlers.get(outcomeIn(exit)) })
    // Every strategy has `with`; only its type arguments are unknown here.
    const protect = (strategy as Strategy).with({
      key,
      cost: options.cost?.(request),
      priority: options.priority?.(request)
    })
    return yield* Effect.catch(protect(work), (error) =>
      isRejection(error) && !handlers.has(error)
        ? refusalFor(error, options.headers === false ? Effect.succeed([]) : policies)
        : Effect.fail(error)
    )
  })

/**
 * A rate limiter's rejection becomes a 429, and any other of ours a 503. A breaker or a throttle goes by the status of
 * the response: a 5xx counts against the server, and a 4xx does not count. The result also serves as an `HttpApiMiddleware`.
 *
 * ```ts
 * import { HttpRouter } from "effect/http"
 * import { Keyed, RateLimiter } from "effect-resilience"
 * import { HttpLimit } from "effect-resilience/http"
 *
 * const perClient = Keyed.make(() => RateLimiter.make({ limit: 100, window: "1 minute" }))
 *
 * export const Limit = HttpRouter.middleware(HttpLimit.make(perClient), { global: true })
 * ```
 */
export const make = <P extends Part, R = never>(
  strategy: P,
  options: Options<R> = {}
): Effect.Effect<
  Middleware<Exclude<TypesOf<Built<P>>["raises"], Rejection>, TypesOf<Built<P>>["needs"] | NoInfer<R>>,
  BuildError<P>,
  BuildNeeds<P>
> => {
  const middleware = Effect.suspend(() => {
    const given = validate<Options<unknown>>("HttpLimit", schema, options)
    return Effect.map(build("HttpLimit", "the first argument", strategy), (built) => {
      refuseCache("HttpLimit", "the first argument", built)
      if (given.key !== undefined && (isRateLimiter(built) || isBulkhead(built))) {
        const expected = "nothing, since all keys would share this one limit. Put the limiter in a `Keyed`"
        throw invalid("HttpLimit", "key", given.key, expected)
      }
      return (app: Effect.Effect<unknown, unknown, unknown>, api?: { readonly endpoint?: HttpApiEndpoint.Top }) =>
        limited(built, given, erased(app), api?.endpoint)
    })
  })
  // The signature states the types that building and running the strategy have.
  return middleware as never
}
