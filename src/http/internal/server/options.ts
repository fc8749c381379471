/** The options of `HttpLimit`. */
import type { HttpServerRequest } from "effect/http/HttpServerRequest"
import * as Opt from "../../../kernel/options.ts"
import { type Limit, limitFields, type LimitOptions } from "../../../kernel/server/options.ts"
import type { Rejection } from "./refusals.ts"

export interface Options<R = never, Req = HttpServerRequest> extends LimitOptions<R, Req> {
  /** What the request turns out to have cost a rate limiter, by the status of the handler's response. 0 refunds it. */
  readonly actualCost?: ((status: number, request: Req) => number | undefined) | undefined
  /** The body of a refusal: text, or an object to send as JSON. By default it is a problem document. */
  readonly message?: ((rejection: Rejection, request: Req) => string | object) | undefined
  /** Whether to send `RateLimit` and `RateLimit-Policy`. Default `true`. */
  readonly headers?: boolean | undefined
}

export type Given = Options<unknown, unknown>

export type HttpLimit = Limit<Given>

export const fields: Record<keyof Options, Opt.Leaf> = {
  ...limitFields,
  actualCost: Opt.callback,
  message: Opt.callback,
  headers: Opt.boolean
}
