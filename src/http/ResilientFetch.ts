/** The pipeline of `ResilientHttp` behind the signature of `fetch`. */
import * as Cause from "effect/Cause"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import { isHttpClientError } from "effect/http/HttpClientError"
import * as HttpClientResponse from "effect/http/HttpClientResponse"
import * as Option from "effect/Option"
import * as Predicate from "effect/Predicate"
import * as Stream from "effect/Stream"
import type { NoInfer } from "effect/Types"
import { enclosing, untilExpiry, within } from "../kernel/call/enclosing.ts"
import { callback, code, struct, validate } from "../kernel/options.ts"
import { interruptOnAbort } from "../kernel/runtime/aborts.ts"
import type { CircuitBreaker } from "../strategies/circuitBreaker/CircuitBreaker.ts"
import { keyedFormOf } from "./internal/attempt/requests.ts"
import { type Engine, makeEngine } from "./internal/client/client.ts"
import type { Options as ClientOptions, RequestOptions } from "./internal/client/clientOptions.ts"
import { clientFields, requestParts } from "./internal/client/parts.ts"
import { FetchCall } from "./internal/fetch/fetchCall.ts"
import { GlobalFetch } from "./internal/fetch/globalFetch.ts"
import type { RateLimits } from "./internal/headers/quotaHeaders.ts"
import { isRejection, responseFor } from "./internal/server/refusals.ts"

export interface Options<R = never> extends ClientOptions<unknown, NoInfer<R>> {
  /** Sends each attempt. Default the global `fetch` as it is at that moment. The result can be put in its place. */
  readonly fetch?: typeof globalThis.fetch | undefined
  /** The services that calls run with, such as telemetry. */
  readonly context?: Context.Context<R> | undefined
}

export interface Init extends RequestInit {
  /** Options for this request. */
  readonly resilience?: RequestOptions | undefined
}

export interface ResilientFetch {
  (input: string | URL | Request, init?: Init): Promise<Response>
  /** What pacing knows of an origin, such as `"https://api.example.com"`, or of your own `key`. */
  quota(key: string): Promise<RateLimits>
  /** The breaker of an origin, also before its first request. Ask each time, since an idle one is dropped. */
  breaker(origin: string): Promise<CircuitBreaker | undefined>
}

const schema = struct({ ...clientFields, fetch: callback, context: code("a Context", Context.isContext) })

/** A failure of `fetch` itself is thrown as it was. */
const thrown = (cause: Cause.Cause<unknown>): unknown => {
  const error = Cause.squash(cause)
  return isHttpClientError(error) ? (error.reason.cause ?? error) : error
}

const settled = <A>(fiber: Fiber.Fiber<A, unknown>, signal?: AbortSignal): Promise<A> =>
  new Promise((resolve, reject) => {
    const unlisten = signal && interruptOnAbort(signal, fiber, reject)
    fiber.addObserver((exit) => {
      unlisten?.()
      if (exit._tag === "Success") resolve(exit.value)
      else reject(thrown(exit.cause))
    })
  })

/** `data:` and `blob:` have no server to protect. */
const otherScheme = /^(?!https?:)[a-z][a-z\d+.-]*:/i

/** Only a fallback of the user's can give a response that `fetch` did not. */
const toWeb = (response: HttpClientResponse.HttpClientResponse): Response =>
  Option.getOrElse(
    HttpClientResponse.toWeb(response),
    () => new Response(Stream.toReadableStream(response.stream), { status: response.status, headers: response.headers })
  )

/**
 * A `fetch` that by default has a 10 s attempt timeout, a breaker and pacing for each origin, 3 retries within a
 * budget, a 30 s total timeout and at most 1000 calls at once. A call rejects with what `fetch` rejected with, with the
 * `reason` of its signal, or with one of our rejections, which the `"sdk"` preset gives as a response instead. Bad
 * options throw `InvalidOptions`.
 *
 * ```ts
 * import { ResilientFetch } from "effect-resilience/http"
 *
 * declare const url: string
 *
 * const fetch = ResilientFetch.make()
 * const response = await fetch(url, { signal: AbortSignal.timeout(60_000) })
 * ```
 */
export const make = <R = never>(options: Options<R> = {}): ResilientFetch => {
  const { context, fetch, ...given } = validate<Options<unknown>>("ResilientFetch", schema, options)
  const services: Context.Context<never> = context ?? Context.empty()
  const fork = Effect.runForkWith(services)
  const building = fork(makeEngine("ResilientFetch", given))
  const built = building.pollUnsafe()
  if (built?._tag === "Failure") throw Cause.squash(built.cause)
  const engine = Fiber.join(building)
  const isPlain = fetch === undefined || fetch === globalThis.fetch

  const isSdk = (): boolean => {
    const exit = building.pollUnsafe()
    return exit?._tag === "Success" && exit.value.preset === "sdk"
  }

  const resilientFetch = async (input: string | URL | Request, init?: Init): Promise<Response> => {
    if (global.isEcho(init)) return global.beneath(input, init)
    const send = fetch ?? global.routeFor(input)
    if (!Predicate.isObjectKeyword(init ?? {})) return send(input, init)
    const own = init?.resilience === undefined ? undefined : requestParts("ResilientFetch", init.resilience)
    const call = new FetchCall(send, input, init ?? {}, isPlain)
    if (otherScheme.test(call.url)) return send(input, init)
    const { signal } = call
    const outer = enclosing()
    if (call.mayHaveSourceBody && !signal?.aborted) await call.record()
    const form = init?.body instanceof FormData ? keyedFormOf(call.request()) : undefined
    if (form !== undefined) await call.encode(form)
    if (signal?.aborted) throw signal.reason
    const request = call.request()
    const run = (ready: Engine): ReturnType<Engine["run"]> => ready.run(request, call, own)
    try {
      const sent = built === undefined ? Effect.flatMap(engine, run) : run(built.value)
      return toWeb(await settled(Effect.runForkWith(within(services, outer))(untilExpiry(outer, sent)), signal))
    } catch (error) {
      if (!isSdk() || !isRejection(error) || signal?.aborted) throw error
      return Object.defineProperty(responseFor(error), "url", { value: call.url })
    }
  }
  const global = new GlobalFetch(resilientFetch)
  const quota = (key: string): Promise<RateLimits> => settled(fork(Effect.flatMap(engine, (ready) => ready.quota(key))))
  const breaker = (origin: string): Promise<CircuitBreaker | undefined> =>
    settled(fork(Effect.flatMap(engine, (ready) => ready.breaker(origin)))).then(Option.getOrUndefined)
  return Object.assign(resilientFetch, { quota, breaker })
}
