/** Where a request goes. */
import * as HttpClientRequest from "effect/http/HttpClientRequest"
import * as HttpClientResponse from "effect/http/HttpClientResponse"
import * as Option from "effect/Option"
import * as Predicate from "effect/Predicate"

export interface Target {
  readonly request: HttpClientRequest.HttpClientRequest
  readonly url: URL
  /** That of `url`, which would build the text anew each time. */
  readonly origin: string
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

/** Effect's own `url` builds a normal form each time, which the usual answer does not need. */
const roughUrlOf = (reply: object): unknown => {
  if (!Predicate.hasProperty(reply, HttpClientResponse.TypeId)) return Reflect.get(reply, "url")
  const response = reply as HttpClientResponse.HttpClientResponse
  const web = Option.getOrUndefined(HttpClientResponse.toWeb(response))
  return web === undefined ? response.url : web.url || response.request.url
}

/** Where any client's response came from, if that is not `origin`. */
export const redirectedTo = (reply: object, origin: string): URL | undefined => {
  const text = roughUrlOf(reply)
  if (typeof text !== "string" || isAt(text, origin) || !URL.canParse(text)) return undefined
  const url = new URL(text)
  return url.origin === origin ? undefined : url
}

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
