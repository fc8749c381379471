/** Middleware that puts a limiter, or a whole pipeline, in front of a server's handlers. */
import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as HttpApiEndpoint from "effect/http-api/HttpApiEndpoint"
import type { HttpServerRequest } from "effect/http/HttpServerRequest"
import type * as HttpServerResponse from "effect/http/HttpServerResponse"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import type { NoInfer, unhandled } from "effect/Types"
import { erased } from "../kernel/call/ambient.ts"
import type { BuildError, BuildNeeds, Built, Part, TypesOf } from "../kernel/call/types.ts"
import { struct, validate } from "../kernel/options.ts"
import { buildLimit, type FromRequest } from "../kernel/server/options.ts"
import { keyOfAddress } from "./internal/server/address.ts"
import { limitApp } from "./internal/server/effectServer.ts"
import type { NodeReply, NodeRequest, NodeResponse } from "./internal/server/nodeResponse.ts"
import { addressOf, type NodeMiddleware, nodeMiddleware } from "./internal/server/nodeServer.ts"
import { fields, type Given, type Options } from "./internal/server/options.ts"
import type { Rejection } from "./internal/server/refusals.ts"
import { type WebMiddleware, webMiddleware } from "./internal/server/webServer.ts"

export { errors, QuotaExceeded, ReducedCapacity } from "./internal/server/problems.ts"

export type { FromRequest, NodeMiddleware, NodeReply, NodeRequest, NodeResponse, Options, Rejection, WebMiddleware }

/** The options of `node` and `web`. */
export interface OptionsWithContext<Services, Req> extends Options<NoInfer<Services>, Req> {
  /** What the strategy requires, and telemetry. The middleware does not release these services. */
  readonly context?: Context.Context<Services> | undefined
}

type Missing<P, Services> = Exclude<TypesOf<Built<P>>["needs"] | Exclude<BuildNeeds<P>, Scope.Scope>, Services>

type Provided<P, Services> = [Missing<P, Services>] extends [never]
  ? unknown
  : { readonly "needs a context that provides": Missing<P, Services> }

type App<E, R> = Effect.Effect<HttpServerResponse.HttpServerResponse, E, R>

/** `Raises` is what the strategy can fail with besides the rejections that become responses. */
export interface Middleware<Raises = never, Needs = never> {
  <E, R>(app: App<E, R>): App<E | Raises, R | Needs | HttpServerRequest>
  /** The same again, in the form that `HttpRouter.middleware` can infer its types from. */
  (app: App<unhandled, never>): App<unhandled | Raises, Needs | HttpServerRequest>
}

const schema = struct(fields)

/**
 * The default key, of a request or of an address. An IPv6 client counts as its /64 network, all of which is usually its own.
 * No forwarding header is read, unless the server has been told to trust a proxy.
 */
export const clientAddress = (from: HttpServerRequest | NodeRequest | string): string | undefined => {
  const address =
    typeof from === "string" ? from : "socket" in from ? addressOf(from) : Option.getOrUndefined(from.remoteAddress)
  return address === undefined ? undefined : keyOfAddress(address)
}

/**
 * Puts a strategy in front of the handlers of Effect's server. A rate limiter's rejection becomes a 429, and any other
 * of ours a 503. A breaker or a throttle goes by the status of the response: a 5xx counts against the server, and a 4xx
 * does not count. The result also serves as an `HttpApiMiddleware`. By default the key is the client's address, a
 * request costs 1, `RateLimit` headers are sent, and no caller's deadline or priority is trusted.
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
  const middleware = Effect.suspend(() =>
    Effect.map(
      buildLimit("HttpLimit", strategy, validate<Given>("HttpLimit", schema, options)),
      (limit) => (app: Effect.Effect<unknown, unknown, unknown>, api?: { readonly endpoint?: HttpApiEndpoint.Top }) =>
        limitApp(limit, erased(app), api?.endpoint)
    )
  )
  // The signature states the types that building and running the strategy have.
  return middleware as never
}

/**
 * Limiting middleware, with the responses and defaults of `make`, for Express, Connect and Fastify's `onRequest` hook.
 * The default key is `request.ip`, which goes by the proxies that the server trusts. It throws `InvalidOptions` for a
 * bad option, and for a strategy that would repeat or replace the handler.
 *
 * ```ts
 * import { Keyed, RateLimiter } from "effect-resilience"
 * import { HttpLimit } from "effect-resilience/http"
 * import express from "express"
 *
 * const perClient = Keyed.make(() => RateLimiter.make({ limit: 100, window: "1 minute" }))
 *
 * export const app = express().use(HttpLimit.node(perClient))
 * ```
 */
export const node = <P extends Part, Req extends NodeRequest = NodeRequest, Services = never>(
  strategy: P & NoInfer<Provided<P, Services>>,
  options: OptionsWithContext<Services, Req> = {}
): NodeMiddleware<Req> => nodeMiddleware(strategy, options)

/**
 * Limiting middleware, with the responses and defaults of `make`, for Hono, Bun, Deno and Workers. A `Request` has no
 * address, so a `Keyed` needs either the option `key` or the middleware's third argument. It throws `InvalidOptions`
 * for a bad option, and for a strategy that would repeat the handler.
 *
 * ```ts
 * import { Keyed, RateLimiter } from "effect-resilience"
 * import { HttpLimit } from "effect-resilience/http"
 *
 * const limit = HttpLimit.web(Keyed.make(() => RateLimiter.make({ limit: 1, window: "1 minute" })))
 * const get = (address: string) => limit(new Request("http://localhost/"), () => new Response("hello"), address)
 *
 * console.log((await get("192.0.2.1")).status, (await get("192.0.2.1")).status) // 200 429
 * ```
 */
export const web = <P extends Part, Req extends Request = Request, Services = never>(
  strategy: P & NoInfer<Provided<P, Services>>,
  options: OptionsWithContext<Services, Req> = {}
): WebMiddleware<Req> => webMiddleware(strategy, options)
