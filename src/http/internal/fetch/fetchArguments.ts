/** Copies of the arguments of `fetch`, which takes its own when it is called, so that the caller may then change them. */
import * as Predicate from "effect/Predicate"

export type Input = string | URL | Request

/** Not `instanceof`: an SDK may bring a `Request` class of its own. */
export const isRequest = (input: unknown): input is Request =>
  Predicate.hasProperty(input, "url") && Predicate.hasProperty(input, "method") && "headers" in input

/** `fetch` reads these wherever they are: on a prototype, behind a getter, or on a `Request` that is given as `init`. */
const members = [
  "body",
  "cache",
  "credentials",
  "dispatcher",
  "duplex",
  "headers",
  "integrity",
  "keepalive",
  "method",
  "mode",
  "priority",
  "redirect",
  "referrer",
  "referrerPolicy",
  "signal",
  "window"
]

const copyBody = (body: unknown): unknown => {
  if (body instanceof ArrayBuffer) return body.slice(0)
  if (ArrayBuffer.isView(body)) return new Uint8Array(body.buffer, body.byteOffset, body.byteLength).slice()
  if (body instanceof URLSearchParams) return new URLSearchParams(body)
  if (!(body instanceof FormData)) return body
  const copy = new FormData()
  for (const [name, value] of body) copy.append(name, value)
  return copy
}

const isList = (value: unknown): value is Iterable<unknown> =>
  Predicate.isObjectKeyword(value) && Predicate.isIterable(value)

/** In the form that they came in, which keeps the spelling of their names. */
const copyHeaders = (headers: unknown): unknown => {
  if (headers instanceof Headers) return new Headers(headers)
  if (isList(headers)) return Array.from(headers, (pair) => (isList(pair) ? Array.from(pair) : pair))
  return Predicate.isObjectKeyword(headers) ? { ...headers } : headers
}

/**
 * The Fetch standard resets a Request's referrer if `init` has any member, and ours always has a signal. Some runtimes
 * reset it even for an empty `init`, so this asks the runtime what would have been left.
 */
const referrerOf = ({ referrer, referrerPolicy, url }: Request): RequestInit => {
  if (!referrerPolicy && (referrer ?? "about:client") === "about:client") return {}
  const left = new Request(new Request(url, { referrer, referrerPolicy }), {})
  return { referrer: left.referrer, referrerPolicy: left.referrerPolicy }
}

/** The `init` for each attempt. It has the members that only some runtime or wrapper knows, too. */
export const copyInit = (given: object, source: Request | undefined): RequestInit => {
  const init: Record<string, unknown> = {}
  const take = (name: string): void => {
    const value: unknown = Reflect.get(given, name)
    if (value !== undefined) init[name] = value
  }
  members.forEach(take)
  if (source instanceof Request && Object.keys(init).length === 0) Object.assign(init, referrerOf(source))
  // A Request's methods are enumerable.
  if (!(given instanceof Request)) {
    for (const name in given) if (name !== "resilience" && !members.includes(name)) take(name)
  }
  if ("body" in init) init["body"] = copyBody(init["body"])
  const headers = "headers" in init ? init["headers"] : source?.headers
  if (headers !== undefined) init["headers"] = copyHeaders(headers)
  return init
}

/** What is malformed is passed over here, and left for `fetch` to refuse. */
export const headersOf = ({ headers }: RequestInit): Array<[string, string]> | undefined => {
  if (Predicate.isNullish(headers)) return undefined
  const pairs: Array<unknown> = isList(headers) ? Array.from(headers) : Object.entries(headers)
  return pairs.filter(Array.isArray).map(([name, value]) => [String(name), String(value)])
}

/** What a `Request` says besides its URL, headers and body, to send the like of it elsewhere. */
export const settingsOf = ({
  cache,
  credentials,
  integrity,
  keepalive,
  method,
  mode,
  redirect
}: Request): RequestInit => ({
  cache,
  credentials,
  integrity,
  keepalive,
  method,
  redirect,
  ...(mode === "navigate" ? {} : { mode })
})
