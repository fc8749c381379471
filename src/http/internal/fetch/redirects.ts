/** Follows redirects as `fetch` does, but in sight, since its errors do not tell which server has failed. */
import { dressedAs } from "../attempt/responses.ts"
import type { Fetch } from "./globalFetch.ts"

interface Runtime {
  readonly navigator?: { readonly userAgent?: string }
  readonly process?: { readonly versions?: { readonly node?: string } }
}

/** A browser hides where a redirect leads. Node 20 has no `navigator`. */
const showsRedirects = ({ navigator, process }: Runtime): boolean =>
  navigator === undefined
    ? process?.versions?.node !== undefined
    : /^(Node\.js|Bun|Deno|Cloudflare-Workers)\b/.test(navigator.userAgent!)

/** Whether `following` gives what `fetch` would. These settings have rules of their own for a redirect. */
export const canFollow = ({ integrity, mode = "cors", redirect = "follow", referrer }: RequestInit): boolean =>
  redirect === "follow" && mode === "cors" && !integrity && !referrer && showsRedirects(globalThis as Runtime)

const redirects = [301, 302, 303, 307, 308]
const mostRedirects = 20
const aboutBody = /^content-(encoding|language|length|location|type)$/i
const forOneOrigin = /^(authorization|cookie|host|proxy-authorization)$/i

/** Whether `fetch` would carry one of these headers to another origin. */
export const wouldLeak = (secret: ReadonlyArray<string> = []): boolean =>
  secret.some((name) => !forOneOrigin.test(name))

const failure = (message: string): TypeError => new TypeError("fetch failed", { cause: new Error(message) })

/** A header is a text of bytes, and servers send a path beyond ASCII as UTF-8. */
const escaped = (location: string): string =>
  location.replace(/[\u0080-\u00ff]/g, (byte) => `%${byte.charCodeAt(0).toString(16).toUpperCase()}`)

const targetOf = (location: string, from: string): URL => {
  const to = URL.canParse(escaped(location), from) ? new URL(escaped(location), from) : undefined
  if (to === undefined || !/^https?:$/.test(to.protocol)) throw failure("URL scheme must be a HTTP(S) scheme")
  if (to.username || to.password) throw failure('cross origin not allowed for request mode "cors"')
  return to
}

const initAfter = (
  status: number,
  init: RequestInit,
  leavesOrigin: boolean,
  secret: ReadonlyArray<string>
): RequestInit => {
  const method = String(init.method ?? "GET").toUpperCase()
  const becomesGet = status === 303 ? method !== "GET" && method !== "HEAD" : status < 303 && method === "POST"
  const isDropped = (name: string): boolean =>
    (becomesGet && aboutBody.test(name)) || (leavesOrigin && (forOneOrigin.test(name) || secret.includes(name)))
  const headers = new Headers(init.headers)
  for (const name of Array.from(headers.keys()).filter(isDropped)) headers.delete(name)
  return { ...init, headers, ...(becomesGet && { method: "GET", body: null }) }
}

/** The body must be one that can be sent again. `onRedirect` hears of each URL before it is asked. */
export const following = async (
  fetch: Fetch,
  first: string,
  given: RequestInit,
  onRedirect: (url: string) => void,
  secret: ReadonlyArray<string> = []
): Promise<Response> => {
  let [url, init, hasLeft]: [string, RequestInit, boolean] = [first, { ...given, redirect: "manual" }, false]
  for (let count = 0; ; count++) {
    const response = await fetch(url, init)
    const location = redirects.includes(response.status) ? response.headers.get("location") : null
    if (location === null)
      return count === 0 ? response : dressedAs(response, { redirected: true, ...(hasLeft && { type: "cors" }) })
    void response.body?.cancel?.().catch(() => {})
    if (count === mostRedirects) throw failure("redirect count exceeded")
    const to = targetOf(location, url)
    const leavesOrigin = to.origin !== new URL(url).origin
    ;[url, init, hasLeft] = [to.href, initAfter(response.status, init, leavesOrigin, secret), hasLeft || leavesOrigin]
    onRedirect(url)
  }
}
