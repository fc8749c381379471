/** An Effect `HttpClient` that survives a server's faults and stays inside its quota. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as FetchHttpClient from "effect/http/FetchHttpClient"
import * as HttpClient from "effect/http/HttpClient"
import { HttpClientError, isHttpClientError, TransportError } from "effect/http/HttpClientError"
import type { HttpClientRequest } from "effect/http/HttpClientRequest"
import type { HttpClientResponse } from "effect/http/HttpClientResponse"
import * as Layer from "effect/Layer"
import type * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import type { NoInfer } from "effect/Types"
import { CurrentCall, erased } from "../kernel/call/ambient.ts"
import { invalid, struct, validate } from "../kernel/options.ts"
import type { CircuitBreaker } from "../strategies/circuitBreaker/CircuitBreaker.ts"
import { attemptOf } from "./internal/attempt/attempt.ts"
import type { Transport } from "./internal/attempt/exchange.ts"
import { outgoingOf } from "./internal/attempt/outgoing.ts"
import { withSameBytes } from "./internal/attempt/requests.ts"
import { close } from "./internal/attempt/responses.ts"
import { makeEngine } from "./internal/client/client.ts"
import type {
  HedgingOptions,
  HttpStrategy,
  Options,
  Preset,
  Rejection,
  RequestOptions,
  RetryOptions,
  TargetOptions,
  WeightedOrigin
} from "./internal/client/clientOptions.ts"
import { clientFields, type Given, type Parts, requestParts } from "./internal/client/parts.ts"
import { textOf as receivedText } from "./internal/attempt/bodies.ts"
import { sendKeepingSecret } from "./internal/fetch/secretHeaders.ts"
import type { RateLimits } from "./internal/headers/quotaHeaders.ts"

export type {
  HedgingOptions,
  HttpStrategy,
  Options,
  Preset,
  Rejection,
  RequestOptions,
  RetryOptions,
  TargetOptions,
  WeightedOrigin
}

export interface ResilientHttp<E = HttpClientError | Rejection, R = never> extends HttpClient.HttpClient.With<E, R> {
  /** What pacing knows of an origin, such as `"https://api.example.com"`, or of your own `key`. */
  quota(key: string): Effect.Effect<RateLimits>
  /** The breaker of an origin, also before its first request. Ask each time, since an idle one is dropped. */
  breaker(origin: string): Effect.Effect<Option.Option<CircuitBreaker>>
}

const schema = struct(clientFields)

const OwnParts = Context.Reference<Parts | undefined>("effect-resilience/http/RequestOptions", {
  defaultValue: () => undefined
})

/**
 * Wraps an `HttpClient` in a pipeline. With no options, innermost first: a 10 s attempt timeout; a breaker and pacing
 * for each origin; 3 retries within a budget for each origin; a 30 s total timeout; 1000 calls at once. Each run of the
 * Effect makes fresh state.
 *
 * ```ts
 * import { Effect } from "effect"
 * import { HttpClient } from "effect/http"
 * import { ResilientHttp } from "effect-resilience/http"
 *
 * declare const url: string
 *
 * const program = Effect.gen(function* () {
 *   const client = yield* ResilientHttp.make(yield* HttpClient.HttpClient)
 *   return yield* client.get(url).pipe(Effect.catchTag("BrokenCircuit", () => Effect.succeed("down")))
 * })
 * ```
 */
export const make = <E, R, E2 = never, R2 = never>(
  client: HttpClient.HttpClient.With<E, R>,
  options: Options<E2, R2> = {}
): Effect.Effect<ResilientHttp<E | Rejection | NoInfer<E2>, R | NoInfer<R2>>, never, NoInfer<R2>> =>
  Effect.suspend(() => {
    if (!HttpClient.isHttpClient(client)) throw invalid("ResilientHttp", "the first argument", client, "an HttpClient")
    return Effect.map(makeEngine("ResilientHttp", validate<Given>("ResilientHttp", schema, options)), (engine) => {
      const post = (request: Effect.Effect<HttpClientRequest>): Effect.Effect<HttpClientResponse, unknown> =>
        erased(client.postprocess(request))
      const send: Transport["send"] = (request, secret) =>
        secret === undefined ? post(Effect.succeed(request)) : sendKeepingSecret(post, request, secret)
      // The options for this request must not reach another that is made on the way, such as for a token.
      const execute = (request: HttpClientRequest): Effect.Effect<HttpClientResponse, unknown> =>
        Effect.withFiber((fiber) => {
          const own = fiber.getRef(OwnParts)
          const { redirect = "follow" } = Context.getOrUndefined(fiber.context, FetchHttpClient.RequestInit) ?? {}
          const call = engine.run(request, { send, isUnredirected: redirect !== "follow" }, own)
          return own === undefined ? call : Effect.provideService(call, OwnParts, undefined)
        })
      const wrapped = HttpClient.makeWith<E, R, unknown, R>(
        (request) => Effect.flatMap(Effect.flatMap(request, withSameBytes), execute),
        client.preprocess
      )
      // The errors are those of the client underneath and of the parts, which the signature states.
      return Object.assign(wrapped, { quota: engine.quota, breaker: engine.breaker }) as never
    })
  })

/**
 * Replaces the `HttpClient` service with a resilient one, which has the defaults of `make`. Since the service has a
 * fixed error type, a rejection is the `cause` of an `HttpClientError`.
 *
 * ```ts
 * import { Layer } from "effect"
 * import { FetchHttpClient } from "effect/http"
 * import { ResilientHttp } from "effect-resilience/http"
 *
 * export const Http = ResilientHttp.layer().pipe(Layer.provide(FetchHttpClient.layer))
 * ```
 */
export const layer = <E = never, R = never>(
  options: Options<E, R> = {}
): Layer.Layer<HttpClient.HttpClient, never, HttpClient.HttpClient | Exclude<NoInfer<R>, Scope.Scope>> =>
  Layer.effect(
    HttpClient.HttpClient,
    Effect.gen(function* () {
      const services = yield* Effect.context<R>()
      const client = yield* make(yield* HttpClient.HttpClient, options)
      const execute = (request: HttpClientRequest): Effect.Effect<HttpClientResponse, HttpClientError> =>
        client.postprocess(Effect.succeed(request)).pipe(
          Effect.mapError((error) => asClientError(request, error)),
          Effect.updateContext((own: Context.Context<never>) => Context.merge(services, own))
        )
      // Only the client underneath prepares a request, so that can fail in its ways alone.
      const prepare = client.preprocess as HttpClient.HttpClient["preprocess"]
      return HttpClient.makeWith((request: ReturnType<typeof prepare>) => Effect.flatMap(request, execute), prepare)
    })
  )

const asClientError = (request: HttpClientRequest, cause: unknown): HttpClientError => {
  if (isHttpClientError(cause)) return cause
  const description = cause instanceof Error ? cause.message : "the pipeline failed"
  return new HttpClientError({ reason: new TransportError({ request, cause, description }) })
}

/**
 * Changes the options for the requests that an Effect makes.
 *
 * ```ts
 * import type { HttpClient } from "effect/http"
 * import { ResilientHttp } from "effect-resilience/http"
 *
 * declare const client: HttpClient.HttpClient
 *
 * const report = client.get("/report").pipe(ResilientHttp.withOptions({ attemptTimeout: "25 seconds", retry: false }))
 * ```
 */
export const withOptions = (
  options: RequestOptions
): (<A, E, R>(self: Effect.Effect<A, E, R>) => Effect.Effect<A, E, R>) => {
  const parts = requestParts("ResilientHttp.withOptions", options)
  return (self) =>
    Effect.withFiber((fiber) => Effect.provideService(self, OwnParts, { ...fiber.getRef(OwnParts), ...parts }))
}

/**
 * For `handle` and `handleResult` in a pipeline of your own, also around plain `fetch`: a failure of the network that may
 * pass, a timeout, 408, 429, a 5xx other than 501, 505 and 511, or a 403 that carries a spent quota or `Retry-After`.
 */
export const isTransient: (responseOrError: unknown) => boolean = (outcome) =>
  attemptOf(outcome, { wallTime: 0 }).transient

/** For `handleResult` and `delayFor`: the text of a body that was read ahead whole, and else `undefined`. The caller can still read it. */
export const textOf: (response: HttpClientResponse) => string | undefined = receivedText

/** For `discard` in a pipeline of your own: frees the connection of a response without reading it. */
export const discard: (response: HttpClientResponse) => Effect.Effect<void> = (response) =>
  Effect.withFiber((fiber) => outgoingOf(fiber.getRef(CurrentCall))?.exchange.discard(response) ?? close(response))
