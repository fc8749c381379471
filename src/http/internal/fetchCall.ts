/** The arguments of `fetch` as an Effect request, and the way back. */
import * as Effect from "effect/Effect"
import * as HttpBody from "effect/http/HttpBody"
import { HttpClientError, TransportError } from "effect/http/HttpClientError"
import * as HttpClientRequest from "effect/http/HttpClientRequest"
import * as HttpClientResponse from "effect/http/HttpClientResponse"
import * as EffectHeaders from "effect/http/Headers"
import * as UrlParams from "effect/http/UrlParams"
import * as Option from "effect/Option"
import * as Predicate from "effect/Predicate"
import type { Send } from "./exchange.ts"

type Input = string | URL | Request

/** Not `instanceof`: an SDK may bring a `Request` class of its own. */
const isRequest = (input: Input): input is Request => Predicate.hasProperty(input, "url")

export const signalOf = (input: Input, init: RequestInit): AbortSignal | undefined =>
  init.signal === undefined && isRequest(input) ? input.signal : (init.signal ?? undefined)

/** The standard refuses this mode to a body that came from a stream. It is the only way to tell one from the others. */
const unlessStreamed = (request: Request): Request | undefined => {
  try {
    return new Request(request, { method: "POST", mode: "no-cors", cache: "default" })
  } catch {
    return undefined
  }
}

let tellsStreams: boolean | undefined

const canTellStreams = (): boolean => {
  const init = { method: "POST", body: new ReadableStream(), duplex: "half" }
  try {
    return unlessStreamed(new Request("http://localhost/", init)) === undefined
  } catch {
    return false
  }
}

/** `fetch` takes its copy when it is called, so the caller is free to change these afterwards. */
const snapshot = (body: BodyInit): BodyInit => {
  if (body instanceof ArrayBuffer) return body.slice(0)
  if (ArrayBuffer.isView(body)) return new Uint8Array(body.buffer, body.byteOffset, body.byteLength).slice()
  if (body instanceof URLSearchParams) return new URLSearchParams(body)
  if (!(body instanceof FormData)) return body
  const copy = new FormData()
  for (const [name, value] of body) copy.append(name, value)
  return copy
}

/** A `Request` is its own body where that cannot be read out of it for a second attempt. */
const bodyOf = (input: Input, init: RequestInit): BodyInit | Request | undefined | Promise<BodyInit> => {
  if (Predicate.isNotNullish(init.body)) return snapshot(init.body)
  if (!isRequest(input) || input.body === null || ["GET", "HEAD"].includes(input.method)) return undefined
  if (input.bodyUsed) throw new TypeError("The body of the Request has already been used")
  const readable = input instanceof Request && (tellsStreams ??= canTellStreams()) ? unlessStreamed(input) : undefined
  return readable?.arrayBuffer() ?? input
}

/** What a `Request` says besides its URL, method, headers and body. */
const settingsOf = ({ cache, credentials, integrity, keepalive, mode, redirect }: Request): RequestInit => ({
  cache,
  credentials,
  integrity,
  keepalive,
  redirect,
  ...(mode === "navigate" ? {} : { mode })
})

/** A signal made by `AbortSignal.any` does not keep its sources alive, and they must outlast the reading of the body. */
const keptAlive = new WeakMap<object, unknown>()

const cancel = (response: Response): void => void response.body?.cancel().catch(() => {})

export interface FetchCall {
  readonly request: HttpClientRequest.HttpClientRequest
  readonly send: Send
}

/** Rejects as `fetch` does for arguments that are wrong, since trying those again would not help. */
export const fetchCall = async (
  fetch: typeof globalThis.fetch,
  input: Input,
  init: RequestInit
): Promise<FetchCall> => {
  const source = isRequest(input) ? input : undefined
  const url = source?.url ?? String(input as string | URL)
  const method = init.method ?? source?.method ?? "GET"
  const headers = new Headers(init.headers ?? source?.headers)
  const signal = signalOf(input, init)
  const pending = bodyOf(input, init)
  // Built only for what it throws.
  if (URL.canParse(url)) new Request(url, { method, body: pending === undefined ? null : "" })
  const body = await pending

  const request = HttpClientRequest.makeWith(
    method,
    url,
    UrlParams.empty,
    Option.none(),
    EffectHeaders.fromInput(headers),
    body === undefined ? HttpBody.empty : HttpBody.raw(body)
  )

  const attempt = async (sent: HttpClientRequest.HttpClientRequest, own: AbortSignal): Promise<Response> => {
    const moved = sent !== request
    const response = await fetch(moved || source === undefined ? sent.url : source, {
      ...(moved && source !== undefined ? settingsOf(source) : {}),
      ...init,
      method,
      headers: new Headers(sent.headers),
      // The `Request` itself is not among the bodies that are passed here.
      ...(body === undefined || body === source ? {} : { body: body as BodyInit }),
      signal: signal === undefined ? own : AbortSignal.any([signal, own])
    })
    // Not every `fetch` heeds its signal.
    if (own.aborted) cancel(response)
    keptAlive.set(response.body ?? response, [input, signal])
    return response
  }

  const send: Send = (sent) =>
    Effect.suspend(() => {
      const controller = new AbortController()
      const received = Effect.tryPromise({
        try: () => attempt(sent, controller.signal).then((response) => HttpClientResponse.fromWeb(sent, response)),
        catch: (cause) => new HttpClientError({ reason: new TransportError({ request: sent, cause }) })
      })
      return Effect.onInterrupt(received, () => Effect.sync(() => controller.abort()))
    })

  return { request, send }
}
