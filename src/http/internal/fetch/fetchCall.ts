/** One call of `fetch`. The pipeline sees it as an Effect request, while each attempt gets the caller's own arguments. */
import * as Effect from "effect/Effect"
import * as EffectHeaders from "effect/http/Headers"
import * as HttpBody from "effect/http/HttpBody"
import { EncodeError, HttpClientError, TransportError } from "effect/http/HttpClientError"
import * as HttpClientRequest from "effect/http/HttpClientRequest"
import * as HttpClientResponse from "effect/http/HttpClientResponse"
import * as UrlParams from "effect/http/UrlParams"
import * as Option from "effect/Option"
import * as Predicate from "effect/Predicate"
import { networkFailure } from "../../../kernel/errors/network.ts"
import type { Transport } from "../attempt/exchange.ts"
import { areRefused, encoded, isReplayable } from "../attempt/requests.ts"
import { close, foreignBodyOf } from "../attempt/responses.ts"
import { copyInit, headersOf, type Input, isRequest, settingsOf } from "./fetchArguments.ts"
import type { Fetch } from "./globalFetch.ts"
import { canFollow, following, wouldLeak } from "./redirects.ts"
import { recordBody } from "./requestBody.ts"

/** A signal made by `AbortSignal.any` does not keep its sources alive, and they must outlast the reading of the body. */
const KeptAlive = Symbol()

const joined = (signal: AbortSignal | undefined, own: AbortController): AbortSignal => {
  if (signal === undefined) return own.signal
  if (signal instanceof AbortSignal) return AbortSignal.any([signal, own.signal])
  // A polyfill's.
  const foreign: AbortSignal = signal
  foreign.addEventListener("abort", () => own.abort(foreign.reason), { once: true })
  return own.signal
}

const isWebStream = (body: unknown): boolean => Predicate.hasProperty(body, "getReader")

export class FetchCall implements Transport {
  readonly url: string
  readonly signal: AbortSignal | undefined
  isUnredirected = false
  private readonly fetch: Fetch
  private readonly isPlain: boolean
  private readonly source: Request | undefined
  private readonly init: RequestInit
  /** Those of the request that the pipeline was given. */
  private headers: EffectHeaders.Headers | undefined = undefined
  private recorded: Blob | undefined = undefined
  private hasSourceBody = false
  private sourceSent = false

  /** `isPlain` tells that `fetch` is no wrapper of the user's, which could add credentials to a redirect that we follow. */
  constructor(fetch: Fetch, input: Input, init: object, isPlain: boolean) {
    this.isPlain = isPlain
    this.fetch = fetch
    this.source = isRequest(input) ? input : undefined
    this.url = this.source?.url ?? String(input as string | URL)
    this.init = copyInit(init, this.source)
    this.signal = (this.init.signal === undefined ? this.source?.signal : this.init.signal) ?? undefined
  }

  /** Whether a `Request` may bring the body, so that `record` must come before `request`. */
  get mayHaveSourceBody(): boolean {
    return Predicate.isNullish(this.init.body) && this.source !== undefined && !/^(GET|HEAD)$/.test(this.source.method)
  }

  async record(): Promise<void> {
    const { source } = this
    // On Deno, a request whose `body` has been looked at is sent without its length.
    const copy = source instanceof Request || isWebStream(source!.body) ? source!.clone() : undefined
    this.hasSourceBody = Predicate.isNotNullish((copy ?? source)!.body)
    if (this.hasSourceBody && copy !== undefined) this.recorded = await recordBody(copy)
  }

  /** Has every attempt send the same bytes. */
  async encode(form: FormData): Promise<void> {
    const { bytes, type } = await encoded(form)
    Object.assign(this.init, { body: bytes, headers: { "content-type": type, ...this.request().headers } })
  }

  request(): HttpClientRequest.HttpClientRequest {
    const { init, source } = this
    // A `Request` stands for a body that can be sent only once.
    const body = this.hasSourceBody ? (this.recorded ?? source) : init.body
    return HttpClientRequest.makeWith(
      String(init.method === undefined ? (source?.method ?? "GET") : init.method),
      this.url,
      UrlParams.empty,
      Option.none(),
      (this.headers = EffectHeaders.fromInput(headersOf(init))),
      Predicate.isNullish(body) ? HttpBody.empty : HttpBody.raw(body)
    )
  }

  readonly send: Transport["send"] = (request, secret) =>
    Effect.callback((resume) => {
      const controller = new AbortController()
      let asked = request
      const onRedirect = (url: string): void => {
        this.isUnredirected = false
        asked = HttpClientRequest.setUrl(request, url)
      }
      this.attempt(request, secret, controller, onRedirect).then(
        (response) => resume(Effect.succeed(response)),
        (cause: unknown) => resume(Effect.fail(this.failure(asked, cause)))
      )
      return Effect.sync(() => controller.abort())
    })

  private async attempt(
    request: HttpClientRequest.HttpClientRequest,
    secret: ReadonlyArray<string> | undefined,
    controller: AbortController,
    onRedirect: (url: string) => void
  ): Promise<HttpClientResponse.HttpClientResponse> {
    const { fetch, signal, source } = this
    const moved = request.url !== this.url || secret !== undefined
    const init = { ...this.init, signal: joined(signal, controller) }
    if (this.recorded !== undefined && (this.sourceSent || moved)) init.body = this.recorded
    this.sourceSent ||= !moved
    // A `Request` can have settings that nobody can read, such as a proxy, and that the next request would lack.
    if (request.headers !== this.headers || moved) init.headers = { ...request.headers }
    const sent = moved ? { ...(source && settingsOf(source)), ...init } : init
    const follows = this.isPlain && (source === undefined || moved) && isReplayable(request.body) && canFollow(sent)
    if (!follows && wouldLeak(secret) && sent.redirect !== "error") sent.redirect = "manual"
    this.isUnredirected = follows || (sent.redirect ?? source?.redirect ?? "follow") !== "follow"
    const web = await (follows
      ? following(fetch, request.url, sent, onRedirect, secret)
      : fetch(moved ? request.url : (source ?? this.url), sent))
    const response = HttpClientResponse.fromWeb(request, web)
    // Not every `fetch` heeds its signal.
    if (controller.signal.aborted) Effect.runFork(close(response))
    // node-fetch keeps the connection of a body that is destroyed.
    foreignBodyOf(web)?.once?.("close", () => controller.abort())
    if (signal !== undefined) Reflect.set(web.body ?? web, KeptAlive, [source, signal])
    return response
  }

  /** Arguments that `fetch` refuses would be refused again, and say nothing of the server. */
  private failure(request: HttpClientRequest.HttpClientRequest, cause: unknown): HttpClientError {
    const url = Option.getOrUndefined(HttpClientRequest.toUrl(request))
    const { body, ...init } = this.init
    const sample = {
      ...(this.source instanceof Request && settingsOf(this.source)),
      ...init,
      signal: null,
      body: body instanceof ReadableStream ? new ReadableStream() : request.body._tag === "Empty" ? null : ""
    }
    const refused = cause instanceof TypeError && !networkFailure(cause) && url !== undefined && areRefused(url, sample)
    return new HttpClientError({ reason: new (refused ? EncodeError : TransportError)({ request, cause }) })
  }
}
