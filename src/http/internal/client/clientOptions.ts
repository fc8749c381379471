/** The options of a client and of one request. */
import type * as Duration from "effect/Duration"
import type * as Effect from "effect/Effect"
import type { HttpClientRequest } from "effect/http/HttpClientRequest"
import type { HttpClientResponse } from "effect/http/HttpClientResponse"
import type * as Redacted from "effect/Redacted"
import type { ActualCost, Any, CallOptions } from "../../../kernel/call/types.ts"
import type * as Errors from "../../../kernel/errors/errors.ts"
import type * as Budget from "../../../strategies/budget/Budget.ts"
import type * as Bulkhead from "../../../strategies/bulkhead/Bulkhead.ts"
import type * as CircuitBreaker from "../../../strategies/circuitBreaker/CircuitBreaker.ts"
import type * as Hedging from "../../../strategies/hedging/Hedging.ts"
import type * as RateLimiter from "../../../strategies/rateLimiter/RateLimiter.ts"
import type * as Retry from "../../../strategies/retry/Retry.ts"
import type * as Pacing from "../../Pacing.ts"

/**
 * The defaults for a way of using the client. `"interactive"`: an answer or a rejection within 30 s. `"batch"`: calls wait
 * for quota, for a place and for an open circuit, up to 2 hours. `"sdk"`: no timeout and no retry, since the SDK has its own.
 */
export type Preset = "interactive" | "batch" | "sdk"

/** What the standard pipeline can fail with. */
export type Rejection =
  | Errors.TimeoutRejected
  | Errors.BrokenCircuit
  | Errors.IsolatedCircuit
  | Errors.RateLimiterRejected
  | Errors.BulkheadRejected

/** A strategy that accepts a response and gives one. */
export interface HttpStrategy<E = never, R = never> extends Any {
  readonly "~types"?: {
    readonly raises: E | Rejection
    readonly needs: R
    readonly accepts: (value: HttpClientResponse, error: never) => void
    readonly yields: HttpClientResponse
  }
}

/** `handle` and `handleResult` replace the test of what is transient. The rules of what is safe to repeat still hold. */
export type RetryOptions<R = never> = Omit<
  Retry.Options<HttpClientResponse, unknown, false, never, never, R, R, R, R>,
  "discard" | "budget" | "wrapExhausted"
>

/** One of the ways to reach an origin. */
export interface TargetOptions {
  readonly origin: string
  /** Its share within its tier, above 0. Default 1. */
  readonly weight?: number | undefined
  /** A higher tier is used only while the lower ones cannot serve. Default 0. */
  readonly tier?: number | undefined
  /** Replace the request's headers of those names, for this target alone. They are never shown. */
  readonly headers?: Readonly<Record<string, string | Redacted.Redacted>> | undefined
  /** For telemetry and the status page. Default its origin, with a number if several targets have that. */
  readonly name?: string | undefined
}

export interface WeightedOrigin {
  readonly origin: string
  /** Above 0. */
  readonly weight: number
}

export interface HedgingOptions<R = never> extends Omit<
  Hedging.Options<HttpClientResponse, unknown, never, never, never, never, R>,
  "discard" | "budget" | "action"
> {
  /**
   * Short for `targets` in tiers: first the origin itself, and then these, in order or by weight. They get the whole
   * request, credentials included.
   */
  readonly alternatives?: Readonly<Record<string, ReadonlyArray<string> | ReadonlyArray<WeightedOrigin>>> | undefined
}

type PerRequest<T> = T | ((request: HttpClientRequest) => T)

interface CommonOptions<R> {
  /** Until the headers of one attempt have come, or a body that is read ahead. Default 10 s, for a request that could then be repeated. */
  readonly attemptTimeout?: Duration.Input | false | undefined
  /** Off by default. It takes the place of the retries, unless `retry` is given too. */
  readonly hedging?: HedgingOptions<R> | false | undefined
  /** Default 3 retries with jitter. */
  readonly retry?: RetryOptions<R> | false | undefined
  /** Until the headers of the last attempt have come, all waits included. Default 30 s. */
  readonly totalTimeout?: Duration.Input | false | undefined
  /** Names the quota that a request draws on, and is the `key` of `pipeline`. Default its origin. */
  readonly key?: PerRequest<string | undefined>
  /** Whether it is safe to repeat, also while an earlier attempt still runs. By default its method and headers decide. */
  readonly idempotent?: PerRequest<boolean | undefined>
  /** Whether a body that is an Effect `Stream` gives the same bytes each time it is run. Default `false`. */
  readonly replayableStream?: PerRequest<boolean | undefined>
  /** Receives a body of up to this many bytes, or 8 MiB for `true`, within the attempt. Default `true` under `"batch"`, and else `false`. */
  readonly readAhead?: boolean | number | undefined
}

/** An HTTP client that a registry holds. */
export interface ConfiguredClient {
  readonly from: "http"
  readonly name: string
}

/** `false` switches a part off. A strategy in place of a part's options is used as it is. */
export interface Options<E = never, R = never> extends CommonOptions<R> {
  /** Default `"interactive"`. Any option given beside it wins. */
  readonly preset?: Preset | undefined
  /** A client from the `http` section of a configuration, which follows its reloads: `Registry.http(name)`. It takes no other option. */
  readonly configured?: ConfiguredClient | Effect.Effect<ConfiguredClient, unknown, R> | undefined
  /** Names the pipeline in errors and telemetry. Default `"http"`. */
  readonly name?: string | undefined
  /** Requests for an origin are balanced over its list, and move on at once from a target that cannot have acted. */
  readonly targets?: Readonly<Record<string, ReadonlyArray<string | TargetOptions>>> | undefined
  /** Tells every origin, or those listed, how long each attempt is waited for and its priority. Off by default. */
  readonly propagate?: boolean | ReadonlyArray<string> | undefined
  /** One for each origin. */
  readonly circuitBreaker?:
    | CircuitBreaker.Options<HttpClientResponse, unknown, E, R, R, R, R>
    | HttpStrategy<E, R>
    | false
    | undefined
  readonly pacing?: Pacing.Options<R> | HttpStrategy<E, R> | false | undefined
  /** Off by default. A quota that you know of; each attempt is charged. A strategy is given the `key`. */
  readonly rateLimiter?: RateLimiter.Options<E, R> | HttpStrategy<E, R> | false | undefined
  /** Caps retries and hedges, for each origin. By default only those that do not help count, up to a tenth of the calls. */
  readonly budget?: Budget.Options | false | undefined
  /** The attempts in flight. Default 1000, and no queue. */
  readonly concurrency?: Bulkhead.Options<E, R> | HttpStrategy<E, R> | false | undefined
  /** Stands in for the standard pipeline. Of its parts, only those that are given too still run, around this. */
  readonly pipeline?: HttpStrategy<E, R> | Effect.Effect<HttpStrategy<E, R>, never, R> | undefined
}

/** Each replaces the client's option of that name. One request has no state, so it takes stateful parts ready-made. */
export interface RequestOptions
  extends CommonOptions<never>, Omit<CallOptions, "key">, Partial<ActualCost<HttpClientResponse>> {
  readonly circuitBreaker?: HttpStrategy | false | undefined
  readonly pacing?: HttpStrategy | false | undefined
  readonly rateLimiter?: HttpStrategy | false | undefined
  readonly budget?: false | undefined
  readonly concurrency?: HttpStrategy | false | undefined
  readonly pipeline?: HttpStrategy | undefined
}

/** The defaults for each way of using a client. */

export interface Defaults extends Pick<Options, "attemptTimeout" | "totalTimeout" | "retry" | "budget" | "readAhead"> {
  readonly pacing?: object
  readonly rateLimiter?: object
  readonly concurrency?: object
}

/** Each place in the queue belongs to a caller who is waiting anyway. */
const queued = { queueLimit: Infinity }

export const presets: Readonly<Record<Preset, Defaults>> = {
  interactive: { attemptTimeout: 10_000, totalTimeout: 30_000, retry: {} },
  batch: {
    attemptTimeout: "5 minutes",
    totalTimeout: "2 hours",
    // About four minutes of backoff. The breaker limits the load, so no call is given up for a budget.
    retry: { maxRetries: 15, maxRetryAfter: Infinity },
    budget: false,
    readAhead: true,
    pacing: { maxWait: Infinity, maxSpread: 0, queueLimit: Number.MAX_SAFE_INTEGER },
    rateLimiter: queued,
    concurrency: queued
  },
  sdk: {
    attemptTimeout: false,
    totalTimeout: false,
    retry: false,
    pacing: { maxWait: "90 seconds" }
  }
}
