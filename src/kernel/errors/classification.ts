/** What a failure says of itself, whichever library raised it. */
import * as Duration from "effect/Duration"
import * as Predicate from "effect/Predicate"
import { causesOf, codeIn, type ErrorFields, headerIn, statusIn } from "./fields.ts"
import { broken, type Classification, isVague, mistaken, networkFailure } from "./network.ts"
import { tagOf } from "./tags.ts"
import { isLocalRejection, remoteStatusOf } from "./wire.ts"

/** The caller's quota is spent, which says nothing against the server. */
export const overQuota: Classification = { transient: true, acted: false, unhealthy: false }

/** The credential is refused, or its bill is unpaid. Another one may do. */
const denied: Classification = { transient: false, acted: false, unhealthy: false }

/** The call lost to another, or came too early. */
const contended: Classification = { transient: true, acted: true, unhealthy: false }

/** 501, 505 and 511 are about the request or the way to the server, and not about the server. */
export const classifyStatus = (status: number): Classification | undefined => {
  if (status === 429) return overQuota
  if (status === 401 || status === 402) return denied
  if (status === 408 || (status >= 500 && status < 600 && ![501, 505, 511].includes(status))) return broken
  return status >= 400 ? mistaken : undefined
}

/** By an error's `code`, `name` or `_tag`. These go before a status, since AWS throttles with a 400, and OpenAI's 429 can be an unpaid bill. */
const byName: ReadonlyArray<readonly [RegExp, Classification]> = [
  [/^(insufficient_quota|QuotaExhaustedError|AuthenticationError)$/, denied],
  [
    /Throttl(ing|ed)|^(SlowDown|RequestLimitExceeded|(ProvisionedThroughputExceeded|TooManyRequests)Exception)$/,
    overQuota
  ],
  [/^(RateLimitError|slack_webapi_rate_limited_error)$/, overQuota],
  [/^(RequestTimeout(Exception)?|TimeoutRejected)$/, broken],
  [
    /^(TransactionConflictException|ConditionalRequestConflict|OperationAborted|conflict_error|lock_timeout)$/,
    contended
  ],
  // SQLSTATE: bad data, a broken constraint, a bad statement, and then a refused login.
  [/^(22|23|42)[\dA-Z]{3}$/, mistaken],
  [/^28[\dA-Z]{3}$|^ER_ACCESS_DENIED/, denied],
  // MySQL, SQLite, Prisma and PostgREST.
  [
    /^ER_(DUP_ENTRY|NO_REFERENCED_ROW|ROW_IS_REFERENCED|BAD_NULL|BAD_FIELD|PARSE|NO_SUCH_TABLE|DATA_TOO_LONG)/,
    mistaken
  ],
  [/^SQLITE_CONSTRAINT|^P20(0[0-7]|1[1-5]|25)$|^PGRST[123]\d\d$/, mistaken]
]

/** By a numeric `code`, whose meaning depends on whose error it is. */
const byNumber: ReadonlyArray<readonly [field: string, codes: ReadonlyArray<number>, Classification]> = [
  // gRPC: an invalid argument, not found, exists, denied, a failed precondition, out of range, unimplemented.
  ["metadata", [3, 5, 6, 7, 9, 11, 12], mistaken],
  ["metadata", [16], denied],
  ["metadata", [8], overQuota],
  // MongoDB: a duplicate key, a document that is not valid.
  ["errorResponse", [11_000, 121], mistaken]
]

/** Slack answers 200, and names the trouble in the body. All but these are the caller's own. */
const slackTrouble = /^(internal_error|fatal_error|service_unavailable|request_timeout|ratelimited)$/

const named = (error: ErrorFields): Classification | undefined => {
  const code = codeIn(error)
  if (code === "slack_webapi_platform_error" && Predicate.hasProperty(error["data"], "error"))
    return slackTrouble.test(String(error["data"].error)) ? broken : mistaken
  const names = [code, error["name"], error["_tag"]].filter(Predicate.isString)
  return (
    byName.find(([pattern]) => names.some((name) => pattern.test(name)))?.[1] ??
    byNumber.find(([field, codes]) => field in error && codes.includes(code as number))?.[2]
  )
}

const answered = (error: ErrorFields): Classification | undefined => {
  const status = remoteStatusOf(error) ?? statusIn(error)
  // GitHub's way to refuse for quota.
  if (
    status === 403 &&
    (headerIn(error, "retry-after") !== undefined || headerIn(error, "x-ratelimit-remaining") === "0")
  )
    return overQuota
  return status === undefined ? undefined : classifyStatus(status)
}

/** Effect's SQL and AI errors say `false` also where the driver could not tell. */
const retryable = (error: ErrorFields): boolean | undefined => {
  const { isRetryable, reason } = error
  return typeof isRetryable === "boolean" && tagOf(reason ?? error) !== "UnknownError" ? isRetryable : undefined
}

/** The rejection by a strategy in this process that the failure is, or wraps. The call was never sent. */
export const rejectionIn = (failure: unknown): ErrorFields | undefined => {
  if (isLocalRejection(failure)) return failure as ErrorFields
  // The attempts before the last one may have been sent.
  const first = causesOf(failure).find((error) => tagOf(error) === "RetryExhausted" || isLocalRejection(error))
  return isLocalRejection(first) ? first : undefined
}

/** `undefined` if the failure says nothing, or is a rejection of ours. The outermost error that says something is believed. */
export const classify = (failure: unknown): Classification | undefined => {
  const causes = causesOf(failure)
  if (causes.some(isLocalRejection)) return undefined
  const found =
    causes.map((error) => named(error) ?? answered(error)).find(Predicate.isNotUndefined) ??
    causes.map((error) => networkFailure(error)).find(Predicate.isNotUndefined)
  const claimed = causes.map(retryable).find(Predicate.isBoolean)
  if (claimed === undefined || claimed === found?.transient) return found ?? (causes.some(isVague) ? broken : undefined)
  return claimed ? (found === undefined ? broken : contended) : mistaken
}

/** Whether the failure says that it will come again, or that it is the caller's own. */
export const isPermanent = (failure: unknown): boolean => classify(failure)?.transient === false

/** Whether a server has said, over HTTP or RPC, that another attempt is of no use. It may well be unhealthy. */
export const forbidsRetry = (outcome: unknown): boolean =>
  causesOf(outcome).some(
    (each) => tagOf(each) === "ServerGaveUp" || headerIn(each, "x-should-retry")?.toLowerCase() === "false"
  )

const seconds = (text: string | undefined): number | undefined =>
  text !== undefined && /^\d+(\.\d+)?$/.test(text) ? 1000 * Number(text) : undefined

const waitIn = (error: ErrorFields, wallTime: number): number | undefined => {
  const { errorDetails, message, retryAfter, retryAfterMs } = error
  if (Duration.isDuration(retryAfter)) return Duration.toMillis(retryAfter)
  const header = headerIn(error, "retry-after")
  const millis = headerIn(error, "retry-after-ms") ?? headerIn(error, "x-ms-retry-after-ms")
  const reset =
    headerIn(error, "x-ratelimit-remaining") === "0" ? seconds(headerIn(error, "x-ratelimit-reset")) : undefined
  const serverTime = Date.parse(headerIn(error, "date") ?? "") || wallTime
  // Google's clients keep no headers, but quote the body.
  const quoted = /"retryDelay\\?":\s*\\?"([\d.]+)s/.exec(
    Array.isArray(errorDetails) ? JSON.stringify(errorDetails) : String(message)
  )
  return [
    retryAfterMs,
    Number(millis ?? NaN),
    seconds(header),
    header?.endsWith("GMT") && Date.parse(header) - serverTime,
    typeof retryAfter === "number" && 1000 * retryAfter,
    seconds(quoted?.[1]),
    reset !== undefined && (reset >= 1e12 ? reset - serverTime : reset)
  ].find((wait): wait is number => typeof wait === "number" && wait >= 0)
}

/** The milliseconds for which a failure asks to be left alone. A plain number in `retryAfter` is seconds, as in the header. */
export const waitAskedBy = (failure: unknown, wallTime: number): number =>
  causesOf(failure)
    .map((error) => waitIn(error, wallTime))
    .find(Predicate.isNumber) ?? 0
