/** What a request says about being sent again. */
import type * as HttpBody from "effect/http/HttpBody"
import type { HttpClientRequest } from "effect/http/HttpClientRequest"
import * as Predicate from "effect/Predicate"

const idempotentMethods = ["GET", "HEAD", "OPTIONS", "TRACE", "PUT", "DELETE", "QUERY"]

export const isIdempotent = ({ headers, method }: HttpClientRequest): boolean =>
  idempotentMethods.includes(method.toUpperCase()) || Boolean(headers["idempotency-key"]?.trim())

const reusable = ["ArrayBuffer", "Blob", "File", "FormData", "URLSearchParams"].map((tag) => `[object ${tag}]`)

/** A raw body of a kind that is not known to be reusable is taken for a stream. */
export const isReplayable = (body: HttpBody.HttpBody): boolean => {
  if (body._tag !== "Raw") return body._tag !== "Stream"
  const raw = body.body
  return !Predicate.isObjectKeyword(raw) || ArrayBuffer.isView(raw) || reusable.includes({}.toString.call(raw))
}

/** The SDKs of OpenAI, Anthropic and others that Stainless generates, and Stripe's. All of them retry by default. */
export const isFromSdk = ({ headers }: HttpClientRequest): boolean =>
  headers["x-stainless-retry-count"] !== undefined || headers["x-stripe-client-user-agent"] !== undefined

/** Whether `fetch` refuses these arguments before it sends anything. */
export const areRefused = (url: URL, init: RequestInit): boolean => {
  try {
    new Request(url, init)
    return false
  } catch {
    return true
  }
}
