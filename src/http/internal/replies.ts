/** What a response or an error means for the next request. */
import type * as Exit from "effect/Exit"
import * as HttpClientError from "effect/http/HttpClientError"
import * as HttpClientResponse from "effect/http/HttpClientResponse"
import * as Option from "effect/Option"
import * as Predicate from "effect/Predicate"
import { failureOf, matches, tagOf } from "../../core/internal/outcome.ts"
import { localRejections } from "../../strategies/internal/verdict.ts"
import { fieldsOf, type HeadersInput } from "./headerValues.ts"
import { type Limits, limitsIn } from "./quotaHeaders.ts"
import type { Target } from "./routes.ts"

/** Any client's response. */
export interface Reply {
  readonly status: number
  readonly headers: HeadersInput
}

const isReply = (value: unknown): value is Reply =>
  Predicate.hasProperty(value, "status") && typeof value.status === "number" && "headers" in value

/** The value or the typed error, if there is one. */
export const outcomeOf = (exit: Exit.Exit<unknown, unknown>): unknown =>
  exit._tag === "Success" ? exit.value : failureOf(exit.cause)?.error

/** The response that a value or an error is, or carries. */
export const replyIn = (outcome: unknown): Reply | undefined => {
  if (isReply(outcome)) return outcome
  return Predicate.hasProperty(outcome, "response") && isReply(outcome.response) ? outcome.response : undefined
}

export const responseIn = (outcome: unknown): HttpClientResponse.HttpClientResponse | undefined => {
  const reply = replyIn(outcome)
  // The marker is what makes a response one of Effect's.
  return Predicate.hasProperty(reply, HttpClientResponse.TypeId)
    ? (reply as HttpClientResponse.HttpClientResponse)
    : undefined
}

export const limitsOf = (reply: Reply, wallTime: number): Limits => limitsIn(fieldsOf(reply.headers), wallTime)

const isQuotaRefusal = (reply: Reply): boolean => {
  if (reply.status !== 403) return reply.status === 429
  // Only the presence of the figures matters, so any time will do.
  const { quotas, retryAfter } = limitsOf(reply, 0)
  return retryAfter !== undefined || quotas.some(({ remaining }) => remaining < 1)
}

const isServerFault = ({ status }: Reply): boolean =>
  status === 408 || (status >= 500 && status < 600 && status !== 501)

export const isTransientReply = (reply: Reply): boolean => isServerFault(reply) || isQuotaRefusal(reply)

export const wasNeverSent = (error: unknown): boolean => matches(localRejections, error)

const isTransportError = (error: unknown): error is HttpClientError.HttpClientError =>
  HttpClientError.isHttpClientError(error) &&
  error.reason._tag === "TransportError" &&
  !wasNeverSent(error.reason.cause)

/** Whether the outcome speaks against the health of the server. A refusal for quota does not. */
export const isFault = (outcome: unknown): boolean => {
  const reply = replyIn(outcome)
  return reply === undefined ? isTransportError(outcome) || tagOf(outcome) === "TimeoutRejected" : isServerFault(reply)
}

export const isTransient = (outcome: unknown): boolean => {
  const reply = replyIn(outcome)
  return reply === undefined ? isFault(outcome) : isTransientReply(reply)
}

/** How long a response asks to be left alone: its `Retry-After`, or else until its spent quotas are reset. */
export const waitAskedBy = (reply: Reply, wallTime: number): number => {
  const { quotas, retryAfter } = limitsOf(reply, wallTime)
  return retryAfter ?? Math.max(0, ...quotas.map(({ remaining, reset = 0 }) => (remaining < 1 ? reset : 0)))
}

const deepestCause = 5

const isRefusedAt = (port: number, error: unknown, depth: number): boolean => {
  if (!Predicate.isObject(error) || depth > deepestCause) return false
  const { cause, code, errors, port: refused = port } = error
  // One error for each address of the host.
  if (Array.isArray(errors)) return errors.length > 0 && errors.every((each) => isRefusedAt(port, each, depth + 1))
  return code === "ECONNREFUSED" ? refused === port : isRefusedAt(port, cause, depth + 1)
}

/** A write is often answered with a redirect to its own URL. `fetch` then says so, and Effect shows another method. */
const wasRedirected = (response: HttpClientResponse.HttpClientResponse, { request, url }: Target): boolean =>
  response.url !== url.href.split("#", 1)[0] ||
  response.request.method !== request.method ||
  Option.exists(HttpClientResponse.toWeb(response), ({ redirected }) => redirected)

/**
 * Whether the server surely did not act on the request: a 429, or a refused connection. Not so after a redirect, which
 * may have been the answer to a write.
 */
export const wasTurnedAway = (outcome: unknown, target: Target): boolean => {
  if (isTransportError(outcome)) {
    const { port, protocol } = target.url
    const refused = isRefusedAt(Number(port || (protocol === "https:" ? 443 : 80)), outcome.reason.cause, 0)
    return refused && outcome.request.method === target.request.method
  }
  const response = responseIn(outcome)
  return response?.status === 429 && !wasRedirected(response, target)
}
