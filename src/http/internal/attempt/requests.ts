/** What a request says about being sent again. */
import * as Effect from "effect/Effect"
import type * as HttpBody from "effect/http/HttpBody"
import { EncodeError, HttpClientError } from "effect/http/HttpClientError"
import { bodyUint8Array, type HttpClientRequest, removeHeader, setHeaders } from "effect/http/HttpClientRequest"
import * as Predicate from "effect/Predicate"
import { type Ambient, deadlineOf } from "../../../kernel/call/ambient.ts"
import { callerHeaders } from "../../../kernel/server/callerHeaders.ts"

/** How often a request may reach the server. */
export type Repetition =
  /** Any number of times, also at once. */
  | "safe"
  /** One attempt at a time, since the server knows a repeat by its key. */
  | "keyed"
  /** Again once the server is done with it. An attempt that has timed out could still land, after the caller's next write. */
  | "idempotent"
  /** Again only if the server has not acted on it. */
  | "untouched"
  /** Again only if no server has seen it, since it has a proof that holds once. */
  | "unseen"
  | "never"

const safeMethods = ["GET", "HEAD", "OPTIONS", "TRACE", "QUERY"]

/** What a missing value becomes as the text of a header. */
const noKey = /^(undefined|null|NaN|false|""|\{\}|\[object \w+\])?$/

/** A repeat would fail the condition that the first attempt has changed. */
const conditions = ["if-match", "if-none-match", "if-unmodified-since"]

/** DPoP, OAuth 1, and an HTTP message signature with a nonce. */
const hasOneTimeProof = ({ headers }: HttpClientRequest): boolean =>
  headers["dpop"] !== undefined ||
  headers["authorization"]?.includes("oauth_nonce=") === true ||
  headers["signature-input"]?.includes(";nonce=") === true

export const hasKey = ({ headers }: HttpClientRequest): boolean =>
  headers["idempotency-key"] !== undefined && !noKey.test(String(headers["idempotency-key"]).trim())

/** `marked` is the user's `idempotent`. */
export const repetitionOf = (request: HttpClientRequest, marked: boolean | undefined): Repetition => {
  if (hasOneTimeProof(request)) return "unseen"
  if (marked !== undefined) return marked ? "safe" : "untouched"
  const { headers } = request
  const method = request.method.toUpperCase()
  if (safeMethods.includes(method)) return "safe"
  if (hasKey(request)) return "keyed"
  const isIdempotent = (method === "PUT" || method === "DELETE") && !conditions.some((name) => name in headers)
  return isIdempotent ? "idempotent" : "untouched"
}

const reusable = ["ArrayBuffer", "Blob", "File", "FormData", "URLSearchParams"].map((tag) => `[object ${tag}]`)

/** A raw body of a kind that is not known to be reusable is taken for a stream. */
export const isReplayable = (body: HttpBody.HttpBody): boolean => {
  if (body._tag !== "Raw") return body._tag !== "Stream"
  const raw = body.body
  return !Predicate.isObjectKeyword(raw) || ArrayBuffer.isView(raw) || reusable.includes({}.toString.call(raw))
}

/** A form gets a new boundary each time that it is sent, and a server refuses a key that comes again with other bytes. */
export const keyedFormOf = (request: HttpClientRequest): FormData | undefined => {
  const { body } = request
  const form = body._tag === "FormData" ? body.formData : body._tag === "Raw" ? body.body : undefined
  return form !== undefined && hasKey(request) && form instanceof FormData ? form : undefined
}

export const encoded = async (form: FormData): Promise<{ bytes: Uint8Array<ArrayBuffer>; type: string }> => {
  const encoder = new Response(form)
  return { type: encoder.headers.get("content-type")!, bytes: new Uint8Array(await encoder.arrayBuffer()) }
}

export const withSameBytes = (request: HttpClientRequest): Effect.Effect<HttpClientRequest, HttpClientError> => {
  const form = keyedFormOf(request)
  if (form === undefined) return Effect.succeed(request)
  return Effect.tryPromise({
    try: () => encoded(form).then(({ bytes, type }) => bodyUint8Array(request, bytes, type)),
    catch: (cause) => new HttpClientError({ reason: new EncodeError({ request, cause }) })
  })
}

/** They replace any that the request has, which a gateway may have copied from a stranger's. */
export const withCallerHeaders = (request: HttpClientRequest, call: Ambient, time: number): HttpClientRequest =>
  setHeaders(removeHeader(request, "resilience-timeout"), callerHeaders(deadlineOf(call) - time, call.priority))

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
