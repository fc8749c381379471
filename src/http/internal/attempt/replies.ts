/** What a response or an error means for the next request. */
import type * as Exit from "effect/Exit"
import * as HttpClientError from "effect/http/HttpClientError"
import * as HttpClientRequest from "effect/http/HttpClientRequest"
import * as HttpClientResponse from "effect/http/HttpClientResponse"
import * as Option from "effect/Option"
import * as Predicate from "effect/Predicate"
import { tagOf } from "../../../kernel/errors/tags.ts"
import { isLocalRejection, remoteStatusOf } from "../../../kernel/errors/wire.ts"
import { failureOf } from "../../../kernel/outcome/outcome.ts"
import { fieldsOf, type HeadersInput } from "../headers/headerValues.ts"
import { type Limits, limitsIn } from "../headers/quotaHeaders.ts"
import { areRefused, broken, knownNature, mistaken, type Nature, natureOfThrown } from "./failures.ts"
import { notesOn } from "./notes.ts"
import { isReplayable } from "./requests.ts"
import type { Target } from "./targets.ts"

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

export const isQuotaRefusal = (reply: Reply): boolean => {
  if (reply.status !== 403) return reply.status === 429
  // Only the presence of the figures matters, so any time will do.
  const { quotas, retryAfter } = limitsOf(reply, 0)
  return retryAfter !== undefined || quotas.some(({ remaining }) => remaining < 1)
}

export const isServerFault = ({ status }: Reply): boolean =>
  status === 408 || (status >= 500 && status < 600 && status !== 501)

/** A 503 that pacing takes for the server's way of limiting the rate, as nginx's is. */
export const isShed = (reply: Reply): boolean => {
  const response = reply.status === 503 ? responseIn(reply) : undefined
  return response !== undefined && notesOn(response).shed === true
}

const isForeign = (reply: Reply): boolean => {
  const response = responseIn(reply)
  return response !== undefined && notesOn(response).foreign === true
}

/** What OpenAI, Anthropic and Stripe say of repeating a request that failed. */
const adviceIn = ({ headers, status }: Reply): boolean | undefined => {
  if (status < 400) return undefined
  const fields = fieldsOf(headers)
  const advice = (fields.get("x-should-retry") ?? fields.get("stripe-should-retry"))?.toLowerCase()
  return advice === "true" || advice === "false" ? advice === "true" : undefined
}

export const wasNeverSent: (error: unknown) => boolean = isLocalRejection

const natureOfReply = (reply: Reply): Nature => {
  const advice = adviceIn(reply)
  const refused = isQuotaRefusal(reply)
  const fault = isServerFault(reply)
  return {
    transient: advice ?? (refused || fault),
    acted: !refused && advice !== true,
    unhealthy: fault && !isShed(reply) && !isForeign(reply)
  }
}

const natureOfTransport = ({ cause, request }: HttpClientError.TransportError): Nature | undefined => {
  if (wasNeverSent(cause)) return undefined
  const url = Option.getOrUndefined(HttpClientRequest.toUrl(request))
  const known = knownNature(cause, url)
  if (known !== undefined) return known
  const { body, headers, method } = request
  const sample = { method, headers, body: body._tag === "Empty" ? null : "" }
  if (cause instanceof TypeError && url !== undefined && areRefused(url, sample)) return mistaken
  // The caller's own stream may be what failed.
  return isReplayable(body) ? broken : { ...broken, unhealthy: false }
}

/** The one classification. `undefined` for what is neither a response nor a failure to get one. */
export const natureOf = (outcome: unknown): Nature | undefined => {
  const reply = replyIn(outcome)
  if (reply !== undefined) return natureOfReply(reply)
  if (HttpClientError.isHttpClientError(outcome)) {
    return outcome.reason._tag === "TransportError" ? natureOfTransport(outcome.reason) : undefined
  }
  const status = remoteStatusOf(outcome)
  if (status !== undefined) return natureOfReply({ status, headers: {} })
  const tag = tagOf(outcome)
  return tag === undefined ? natureOfThrown(outcome) : tag === "TimeoutRejected" ? broken : undefined
}

export const isFault = (outcome: unknown): boolean => natureOf(outcome)?.unhealthy ?? false

export const isTransient = (outcome: unknown): boolean => natureOf(outcome)?.transient ?? false

export const isFailedResponse = (value: unknown): boolean => (replyIn(value)?.status ?? 0) >= 500 || isTransient(value)

/** How long a response asks to be left alone: its `Retry-After`, or else until its spent quotas are reset. */
export const waitAskedBy = (reply: Reply, wallTime: number): number => {
  const { quotas, retryAfter } = limitsOf(reply, wallTime)
  // Pacing knows better than the reset when a bucket has enough again.
  const response = responseIn(reply)
  const held = response && notesOn(response).heldFor
  if (retryAfter === undefined && held !== undefined) return held
  const spent = quotas.filter(({ remaining, unit }) => remaining < 1 && unit !== "concurrent")
  return retryAfter ?? Math.max(0, ...spent.map(({ reset = 0 }) => reset))
}

/** A write is often answered with a redirect to its own URL. `fetch` then says so, and Effect shows another method. */
const wasRedirected = (response: HttpClientResponse.HttpClientResponse, { request, url }: Target): boolean =>
  response.url !== url.href.split("#", 1)[0] ||
  response.request.method !== request.method ||
  Option.exists(HttpClientResponse.toWeb(response), ({ redirected }) => redirected)

/** Whether the server surely did not act on the request. Not so after a redirect, which may have answered a write. */
export const wasTurnedAway = (outcome: unknown, target: Target): boolean => {
  if (natureOf(outcome)?.acted ?? true) return false
  const response = responseIn(outcome)
  if (response !== undefined) return !wasRedirected(response, target)
  return (
    HttpClientError.isHttpClientError(outcome) &&
    outcome.request.method === target.request.method &&
    knownNature(outcome.reason.cause, target.url)?.acted === false
  )
}
