/** The options of `HttpLimit`, and the strategies that it takes. */
import * as Effect from "effect/Effect"
import type { HttpServerRequest } from "effect/http/HttpServerRequest"
import type { Priority } from "../../../kernel/call/ambient.ts"
import { runWork, type Step } from "../../../kernel/call/call.ts"
import type { Any, Part } from "../../../kernel/call/types.ts"
import * as Opt from "../../../kernel/options.ts"
import { build } from "../../../kernel/pipeline/pipeline.ts"
import { coreOf } from "../../../kernel/strategy/core.ts"
import { isBulkhead } from "../../../strategies/bulkhead/Bulkhead.ts"
import { isRateLimiter } from "../../../strategies/rateLimiter/RateLimiter.ts"
import { refuseCache } from "../noCache.ts"
import type { Rejection } from "./refusals.ts"

/** A function of the request. It may answer at once, with a promise, or with an Effect. */
export type FromRequest<Req, A, R = never> = (request: Req) => A | PromiseLike<A> | Effect.Effect<A, never, R>

export interface Options<R = never, Req = HttpServerRequest> {
  /** Picks the instance of a `Keyed`. By default the client's address. Requests that it gives no key share one instance. */
  readonly key?: FromRequest<Req, string | undefined, R> | undefined
  /** The permits that a request takes. Default 1. */
  readonly cost?: FromRequest<Req, number, R> | undefined
  /** What the request turns out to have cost a rate limiter, by the status of the handler's response. 0 refunds it. */
  readonly actualCost?: ((status: number, request: Req) => number | undefined) | undefined
  /** Where it gives none, the priority is what a trusted caller has sent, or else `"normal"`. */
  readonly priority?: FromRequest<Req, Priority | undefined, R> | undefined
  /** Whether the request passes unlimited. By default none does. */
  readonly skip?: FromRequest<Req, boolean, R> | undefined
  /** Whether to believe the request's deadline and priority, and to tell it when not to retry. By default none is trusted. */
  readonly trust?: FromRequest<Req, boolean, R> | undefined
  /** The body of a refusal: text, or an object to send as JSON. By default it is a problem document. */
  readonly message?: ((rejection: Rejection, request: Req) => string | object) | undefined
  /** Whether to send `RateLimit` and `RateLimit-Policy`. Default `true`. */
  readonly headers?: boolean | undefined
}

export type Given = Options<unknown, unknown>

export const fields: Record<keyof Options, Opt.Leaf> = {
  key: Opt.callback,
  cost: Opt.callback,
  actualCost: Opt.callback,
  priority: Opt.callback,
  skip: Opt.callback,
  trust: Opt.callback,
  message: Opt.callback,
  headers: Opt.boolean
}

export interface Limit {
  readonly strategy: Any
  /** The strategy around a call's work. */
  readonly step: Step
  readonly options: Given
}

export const buildLimit = (owner: string, part: Part, options: Given): Effect.Effect<Limit, unknown> =>
  Effect.map(build(owner, "the first argument", part), (strategy) => {
    refuseCache(owner, "the first argument", strategy)
    if (options.key !== undefined && (isRateLimiter(strategy) || isBulkhead(strategy))) {
      const expected = "nothing, since all keys would share this one limit. Put the limiter in a `Keyed`"
      throw Opt.invalid(owner, "key", options.key, expected)
    }
    return { strategy, step: coreOf(strategy).link(runWork, undefined), options }
  })
