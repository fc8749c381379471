/** Where a request goes. */
import * as HttpClientRequest from "effect/http/HttpClientRequest"
import * as HttpClientResponse from "effect/http/HttpClientResponse"
import * as Option from "effect/Option"
import { isClientResponse } from "./replies.ts"

export interface Target {
  readonly request: HttpClientRequest.HttpClientRequest
  readonly url: URL
  /** That of `url`, which would build the text anew each time. */
  readonly origin: string
  /** The names of the headers that a balancer's target has put in. They are secret, and for this origin alone. */
  readonly ownHeaders?: ReadonlyArray<string> | undefined
}

/** Where a balancer can send a request. */
export interface Destination {
  readonly origin: URL
  /** With names in lower case. */
  readonly headers: Readonly<Record<string, string>>
}

/** The URL is changed part by part, so that no path can be read as a host. */
export const movedTo = ({ headers, origin: to }: Destination, target: Target): Target => {
  const { hostname, origin, port, protocol } = to
  const names = Object.keys(headers)
  if (origin === target.origin && names.length === 0) return target
  const moved = (from: string | URL): URL => Object.assign(new URL(from, target.url), { protocol, hostname, port })
  const elsewhere = HttpClientRequest.setUrl(target.request, moved(target.request.url).href)
  const request = origin === target.origin ? target.request : HttpClientRequest.removeHeader(elsewhere, "host")
  const ownHeaders = names.length === 0 ? undefined : names
  return { url: moved(target.url), origin, request: HttpClientRequest.setHeaders(request, headers), ownHeaders }
}

class Unparsed implements Target {
  readonly request: HttpClientRequest.HttpClientRequest
  readonly origin: string
  private parsed: URL | undefined = undefined

  constructor(request: HttpClientRequest.HttpClientRequest, origin: string) {
    this.request = request
    this.origin = origin
  }

  get url(): URL {
    return (this.parsed ??= Option.getOrThrow(HttpClientRequest.toUrl(this.request)))
  }
}

const isAt = (url: string, origin: string): boolean => url[origin.length] === "/" && url.startsWith(origin)

/** The one spelling of an origin. `undefined` for a text that names no HTTP server, such as `"api.test:8443"`. */
export const originOf = (text: unknown): string | undefined => {
  const url = typeof text === "string" && URL.canParse(text) ? new URL(text) : undefined
  return url !== undefined && /^https?:$/.test(url.protocol) ? url.origin : undefined
}

/** Where any client's response came from, if that is not `origin`. */
export const redirectedTo = (reply: object, origin: string): URL | undefined => {
  // Effect's own `url` builds a normal form each time, which the usual answer does not need.
  const web = isClientResponse(reply) ? Option.getOrUndefined(HttpClientResponse.toWeb(reply)) : undefined
  const text: unknown = Reflect.get(web ?? reply, "url")
  if (typeof text !== "string" || isAt(text, origin) || !URL.canParse(text)) return undefined
  const url = new URL(text)
  return url.origin === origin ? undefined : url
}

/** A write is often answered with a redirect to its own URL. `fetch` then says so, and Effect shows another method. */
export const wasRedirected = (response: HttpClientResponse.HttpClientResponse, { request, url }: Target): boolean =>
  response.url !== url.href.split("#", 1)[0] ||
  response.request.method !== request.method ||
  Option.exists(HttpClientResponse.toWeb(response), ({ redirected }) => redirected)

/** Most requests go where the last one went, and need no more than their origin. Any path makes a valid URL. */
export class Targets {
  private lastOrigin: string | undefined = undefined

  /** `undefined` for a bad URL. */
  of(request: HttpClientRequest.HttpClientRequest): Target | undefined {
    const { lastOrigin } = this
    if (lastOrigin !== undefined && isAt(request.url, lastOrigin)) return new Unparsed(request, lastOrigin)
    const url = Option.getOrUndefined(HttpClientRequest.toUrl(request))
    if (url === undefined) return undefined
    const { origin } = url
    if (origin !== "null") this.lastOrigin = origin
    return { request, url, origin }
  }
}
