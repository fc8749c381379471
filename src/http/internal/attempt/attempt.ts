/** The record of how one attempt ended. It is made once, and the breaker, Retry, the budget, pacing and telemetry all read it. */
import { isHttpClientError, type TransportError } from "effect/http/HttpClientError"
import * as HttpClientRequest from "effect/http/HttpClientRequest"
import * as Option from "effect/Option"
import type { Mutable } from "effect/Types"
import { classify, classifyStatus, overQuota, rejectionIn, waitAskedBy } from "../../../kernel/errors/classification.ts"
import { causesOf, headersIn, statusIn } from "../../../kernel/errors/fields.ts"
import {
  broken,
  type Classification,
  failedElsewhere,
  isTimeout,
  mistaken,
  networkFailure
} from "../../../kernel/errors/network.ts"
import { isLocalRejection } from "../../../kernel/errors/wire.ts"
import type { Verdict } from "../../../kernel/outcome/verdict.ts"
import { type Fields, fieldsOf, type HeadersInput, httpDate } from "../headers/headerValues.ts"
import { type Limits, limitsIn, sensible } from "../headers/quotaHeaders.ts"
import { adviceIn } from "../headers/vendors.ts"
import { isCutOff } from "./bodies.ts"
import { isClientResponse, isQuotaRefusal, type Reply, replyIn, waitIn } from "./replies.ts"
import { areRefused, isReplayable } from "./requests.ts"
import { redirectedTo, type Target, wasRedirected } from "./targets.ts"

export interface Attempt {
  /** The response or the error. There is neither after an interruption or a defect. */
  readonly outcome: unknown
  readonly reply: Reply | undefined
  /** The reply's headers that are about limits, retries and caches. */
  readonly fields: Fields
  /** Whether another origin has answered, after a redirect. */
  readonly isRedirected: boolean
  /** Whether it may succeed next time. */
  readonly transient: boolean
  /** Whether the server may have acted on it. A redirect may have been the answer to a write. */
  readonly acted: boolean
  /** Whether the server may still be at work on it, since we or a gateway have stopped waiting. */
  readonly mayLandLater: boolean
  /** Whether a write is known to have been made, though its body was cut off or the page that it led to has failed. */
  readonly isDone: boolean
  /** What it says of the origin. */
  readonly health: Verdict
  /** Who turned it away: a strategy of ours, the server for its quota, or the server with a 503 that limits the rate. */
  readonly refusal: "local" | "quota" | "shed" | undefined
  /** The quotas and the `Retry-After` of a failed reply. */
  readonly limits: Limits
  /** The milliseconds before another attempt is worth making. Pacing may know better than the reply. */
  wait: number
  /** Set by pacing, which holds the next attempt back: for a reply that it has noted, or until the limit that it knows has room. */
  pacing: "noted" | "limiting" | undefined
  /** Set when waiting for quota has been given up, so that no retry starts it again. */
  isFinal: boolean
}

/** What is known besides the outcome. */
export interface Circumstances {
  readonly wallTime: number
  readonly target?: Target | undefined
  /** Whether the client underneath is known to have followed no redirect. */
  readonly isUnredirected?: boolean | undefined
  /** Whether a 503 with no figures would now be the server's way of limiting the rate. */
  readonly limitsBy503?: (() => boolean) | undefined
}

const noFields: ReadonlyMap<string, string> = new Map()
const gatewayTimeouts = [504, 524]
const noLimits: Limits = { retryAfter: undefined, quotas: [] }

const blank = (outcome: unknown): Mutable<Attempt> => ({
  outcome,
  reply: undefined,
  fields: noFields,
  isRedirected: false,
  transient: false,
  acted: true,
  mayLandLater: false,
  isDone: false,
  health: "neither",
  refusal: undefined,
  limits: noLimits,
  wait: 0,
  pacing: undefined,
  isFinal: false
})

const ofReply = (outcome: unknown, reply: Reply, { limitsBy503, target, wallTime }: Circumstances): Attempt => {
  const { status } = reply
  const attempt = blank(outcome)
  const elsewhere = target && redirectedTo(reply, target.origin)
  attempt.reply = reply
  attempt.fields = fieldsOf(reply.headers)
  attempt.isRedirected = elsewhere !== undefined
  attempt.health = "success"
  const isCut = status < 400 && isCutOff(reply)
  if (status < 400 && !isCut) return attempt
  const serverTime = httpDate(attempt.fields.get("date")) ?? wallTime
  const limits = sensible(limitsIn(attempt.fields, wallTime, serverTime), serverTime)
  const advice = adviceIn(attempt.fields)
  const isFault = isCut || classifyStatus(status)?.unhealthy === true
  const refusal = isQuotaRefusal(status, limits) ? "quota" : status === 503 && limitsBy503?.() ? "shed" : undefined
  // By host, since a redirect to HTTPS leads to the same server.
  const isOrigins = elsewhere === undefined || elsewhere.host === target!.url.host
  const isSecond = target !== undefined && isClientResponse(reply) && wasRedirected(reply, target)
  // The request's own credential would fare no better with another target.
  const isDenied = target?.ownHeaders !== undefined && classifyStatus(status)?.acted === false
  const isUntouched = (refusal === "quota" || isDenied || (advice === true && status >= 400)) && !isSecond
  return {
    ...attempt,
    transient: advice ?? (refusal !== undefined || isFault),
    acted: !isUntouched,
    isDone: isCut || isSecond,
    mayLandLater: gatewayTimeouts.includes(status),
    health: isFault && refusal === undefined && isOrigins ? "failure" : "success",
    refusal,
    limits,
    wait: waitIn(limits)
  }
}

/** `fetch` follows redirects unseen. Its errors are TypeErrors, but for node-fetch's and those of older Buns. */
const isFromFetch = (cause: unknown): boolean =>
  cause instanceof TypeError || (cause instanceof Error && (cause.name === "FetchError" || "path" in cause))

const ofCause = ({ cause, request }: TransportError, url: URL | undefined): Classification => {
  const { body, headers, method } = request
  const known = networkFailure(cause)
  if (known !== undefined) return known
  const sample = { method, headers, body: body._tag === "Empty" ? null : "" }
  if (cause instanceof TypeError && url !== undefined && areRefused(url, sample)) return mistaken
  // The caller's own stream may be what failed.
  return isReplayable(body) ? broken : { ...broken, unhealthy: false }
}

/** The error may be about the target of a redirect, which may have been the answer to a write. */
const ofTransport = (error: TransportError, { isUnredirected, target }: Circumstances): Classification => {
  const { cause, request } = error
  const url = Option.getOrUndefined(HttpClientRequest.toUrl(request))
  const found = ofCause(error, url)
  if (target === undefined || url === undefined) return found
  const isOwn = request.method === target.request.method && url.href === target.url.href
  if (isOwn && isUnredirected) return found
  const isElsewhere = url.host !== target.url.host || failedElsewhere(cause, url)
  const isDirect = isOwn && !isElsewhere && !isFromFetch(cause)
  return { ...found, acted: found.acted || !isDirect, unhealthy: found.unhealthy && !isElsewhere }
}

const ofError = (error: unknown, circumstances: Circumstances): Classification | undefined => {
  if (isHttpClientError(error))
    return error.reason._tag === "TransportError" ? ofTransport(error.reason, circumstances) : mistaken
  const found = classify(error)
  // A middleware's own error may be about another request, such as for a token.
  return found && circumstances.target ? { ...found, acted: true } : found
}

/** An SDK's error stands for a response, but may know better than its status whether it will pass. */
const ofThrown = (error: unknown, circumstances: Circumstances): Attempt | undefined => {
  const found = classify(error)
  const answered = causesOf(error).find((each) => (statusIn(each) ?? 0) >= 400)
  if (found === undefined || (answered === undefined && found !== overQuota)) return undefined
  const headers = (answered && headersIn(answered)) ?? {}
  const attempt = ofReply(
    error,
    { status: found === overQuota ? 429 : statusIn(answered!)!, headers: headers as HeadersInput },
    circumstances
  )
  const wait = attempt.wait || waitAskedBy(error, circumstances.wallTime)
  const transient =
    adviceIn(attempt.fields) ?? (found.transient || (attempt.refusal === "quota" && statusIn(answered!) !== 429))
  return { ...attempt, transient, wait }
}

export const attemptOf = (outcome: unknown, circumstances: Circumstances): Attempt => {
  const { target, wallTime } = circumstances
  const reply = replyIn(outcome)
  const thrown =
    target === undefined && !isClientResponse(reply) && outcome instanceof Error
      ? ofThrown(outcome, circumstances)
      : undefined
  if (thrown !== undefined) return thrown
  if (reply !== undefined) return ofReply(outcome, reply, circumstances)
  const attempt = blank(outcome)
  attempt.wait = waitAskedBy(outcome, wallTime)
  attempt.mayLandLater = outcome === undefined || isTimeout(outcome)
  if (isLocalRejection(outcome)) return { ...attempt, acted: false, refusal: "local" }
  const found = rejectionIn(outcome) ? undefined : ofError(outcome, circumstances)
  if (found === undefined) return attempt
  return { ...attempt, transient: found.transient, acted: found.acted, health: found.unhealthy ? "failure" : "neither" }
}
