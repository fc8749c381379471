/** What an error from `fetch`, or from another client, says of a request. The codes are undici's, Node's and Bun's. */
import * as Predicate from "effect/Predicate"
import { causesOf, type ErrorFields } from "./fields.ts"

export interface Classification {
  /** It may succeed next time. */
  readonly transient: boolean
  /** The server could have acted on it. */
  readonly acted: boolean
  /** It speaks against the origin's health. */
  readonly unhealthy: boolean
}

/** The connection broke or stalled. An unknown failure is taken for this, since browsers give no code. */
export const broken: Classification = { transient: true, acted: true, unhealthy: true }
/** The request, or the way to the server, is wrong and will stay so. */
export const mistaken: Classification = { transient: false, acted: true, unhealthy: false }
const unreachable: Classification = { transient: true, acted: false, unhealthy: true }
/** This machine is short of sockets or memory. */
const starved: Classification = { transient: true, acted: false, unhealthy: false }
const starvedLater: Classification = { ...starved, acted: true }

const anyOf = (...patterns: ReadonlyArray<string>): RegExp => new RegExp(patterns.join("|"))

const byCode: ReadonlyArray<readonly [RegExp, Classification]> = [
  [
    anyOf(
      "^(ECONNREFUSED|ENOTFOUND|EAI_AGAIN|EAI_FAIL|UND_ERR_CONNECT_TIMEOUT|ERR_SOCKET_CONNECTION_TIMEOUT)$",
      "^(ConnectionRefused|FailedToOpenSocket)$"
    ),
    unreachable
  ],
  [/^(EMFILE|ENFILE|EADDRNOTAVAIL)$/, starved],
  [/^(ENOBUFS|ENOMEM)$/, starvedLater],
  [
    anyOf(
      "^(ECONNRESET|ECONNABORTED|EPIPE|ETIMEDOUT|EHOSTUNREACH|EHOSTDOWN|ENETUNREACH|ENETDOWN|ConnectionClosed)$",
      "^UND_ERR_(SOCKET|HEADERS_TIMEOUT|BODY_TIMEOUT|RES_CONTENT_LENGTH_MISMATCH)$",
      "^ERR_HTTP2_(STREAM_ERROR|SESSION_ERROR|GOAWAY_SESSION)$",
      "^ERR_SSL_.*(INTERNAL_ERROR|BAD_RECORD_MAC|UNEXPECTED_EOF)"
    ),
    broken
  ],
  [
    anyOf(
      "(^|_)(CERT|CERTIFICATE|CRL)(_|$)|^UNABLE_TO_(GET|VERIFY|DECRYPT|DECODE)_|^INVALID_(CA|PURPOSE)$|^(HOSTNAME_MISMATCH|PATH_LENGTH_EXCEEDED|EPROTO)$",
      "^ERR_(SSL|TLS|OSSL|INVALID|UNESCAPED|HTTP_INVALID|FR_TOO_MANY)_",
      "^UND_ERR_(INVALID_ARG|NOT_SUPPORTED|REQ_CONTENT_LENGTH_MISMATCH|HEADERS_OVERFLOW|REDIRECT_MAX|CLOSED|DESTROYED)$",
      "^(HPE_HEADER_OVERFLOW|TooManyRedirects|UnexpectedRedirect|UnsupportedRedirectProtocol|InvalidRedirectURL)$"
    ),
    mistaken
  ]
]

/** Deno gives no codes, nor do Node and node-fetch for what the Fetch standard itself forbids. */
const byMessage: ReadonlyArray<readonly [RegExp, Classification]> = [
  [
    anyOf(
      "^(redirect count exceeded|unexpected redirect|bad port|unknown scheme|integrity mismatch)",
      "^(URL scheme must be a HTTP|proxy authentication required|cross origin not allowed)",
      "^(maximum redirect reached|uri requested responds with)",
      "^Fetch failed: (Maximum number of redirects|Can not redirect|Encountered redirect)|^Too many redirects",
      "failed to parse header value|invalid peer certificate|received corrupt message"
    ),
    mistaken
  ],
  [/client error \(Connect\): (tcp connect error|dns error)/, unreachable],
  [/^error sending request|^error reading a body from connection/, broken]
]

/** How Node, Chromium, Firefox, Safari, React Native and workerd say no more than that the network failed. */
const vague = anyOf(
  "^(fetch failed|terminated|Failed to fetch|network error|NetworkError when attempting|Load failed)",
  "^(Network request failed|Network connection lost|The network connection was lost)"
)

const deepestCause = 5

const portOf = ({ port, protocol }: URL): number => Number(port || (protocol === "https:" ? 443 : 80))

/** Whether the error names another server than that of `url`, as it does after a redirect. Bun's never does. */
export const failedElsewhere = (failure: unknown, url: URL): boolean =>
  causesOf(failure).some(({ errors, hostname = url.hostname, message, port }) => {
    const named = /(?:sending request for url \(|^request to )(http[^\s)]+)/.exec(String(message))?.[1]
    if (named !== undefined && URL.canParse(named)) return new URL(named).origin !== url.origin
    if (Array.isArray(errors)) return errors.some((each) => each?.port !== undefined && each.port !== portOf(url))
    const attempted = /attempted address(?:es)?: \S+:(\d+)/.exec(String(message))?.[1]
    return hostname !== url.hostname || Number(port ?? attempted ?? portOf(url)) !== portOf(url)
  })

const lookUp = (table: typeof byCode, text: unknown): Classification | undefined =>
  typeof text === "string" ? table.find(([pattern]) => pattern.test(text))?.[1] : undefined

/** `undefined` if neither the error nor any of its causes is known. */
export const networkFailure = (error: unknown, depth: number = 0): Classification | undefined => {
  if (!Predicate.isObject(error) || depth > deepestCause) return undefined
  const { cause, code, errors, message, name, syscall } = error
  // One error for each address of the host. The worst case holds.
  if (Array.isArray(errors) && errors.length > 0) {
    const all = errors.map((each) => networkFailure(each, depth + 1))
    return all.includes(undefined) ? undefined : (all.find((each) => each?.acted) ?? all[0])
  }
  const own = name === "NotReadableError" ? mistaken : (lookUp(byCode, code) ?? lookUp(byMessage, message))
  if (own === undefined) return networkFailure(cause, depth + 1)
  return own === broken && syscall === "connect" ? unreachable : own
}

/** Whether somebody has stopped waiting for an answer, so that the server may still be at work. */
export const isTimeout = (failure: unknown): boolean =>
  causesOf(failure).some(({ _tag, code, name }) => /time[d_]?out/i.test([_tag, code, name].join()))

/** Whether the error says that the network failed, and no more. */
export const isVague = ({ message, name }: ErrorFields): boolean =>
  name === "TimeoutError" || vague.test(String(message))
