/** Our rejections as responses. They say nothing of the server but the name of the policy. */
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as HttpServerResponse from "effect/http/HttpServerResponse"
import * as ProblemDetails from "effect/http/ProblemDetails"
import { waitAskedBy } from "../../../kernel/errors/classification.ts"
import type * as Errors from "../../../kernel/errors/errors.ts"
import { localRejections } from "../../../kernel/errors/wire.ts"
import { matches } from "../../../kernel/outcome/outcome.ts"
import { type Policy, printable, wholeSeconds } from "./policies.ts"

export type Rejection =
  | Errors.RateLimiterRejected
  | Errors.BulkheadRejected
  | Errors.BrokenCircuit
  | Errors.IsolatedCircuit
  | Errors.Throttled
  | Errors.StoreUnavailable
  | Errors.TimeoutRejected

export const isRejection = (error: unknown): error is Rejection =>
  matches([...localRejections, "TimeoutRejected"], error)

const problemTypes = "https://iana.org/assignments/http-problem-types#"
export const quotaExceeded = { type: `${problemTypes}quota-exceeded`, title: "Quota exceeded", status: 429 } as const
export const reducedCapacity = {
  type: `${problemTypes}temporary-reduced-capacity`,
  title: "Temporarily reduced capacity",
  status: 503
} as const

const problem = (
  kind: ProblemDetails.ProblemDetails,
  violated: ReadonlyArray<string>,
  retryAfter: Duration.Duration | undefined
): HttpServerResponse.HttpServerResponse => {
  const response = ProblemDetails.toResponse({ ...kind, "violated-policies": violated })
  if (retryAfter === undefined) return response
  return HttpServerResponse.setHeader(response, "retry-after", String(Math.max(1, wholeSeconds(retryAfter))))
}

export const refusalFor = (
  error: Rejection,
  policies: Effect.Effect<ReadonlyArray<Policy>>
): Effect.Effect<HttpServerResponse.HttpServerResponse> => {
  const { strategy } = error.source
  if (error._tag !== "RateLimiterRejected") {
    const retryAfter = error._tag === "BrokenCircuit" ? error.retryAfter : Duration.zero
    return Effect.succeed(problem(reducedCapacity, [printable(strategy)], retryAfter))
  }
  return Effect.map(policies, (all) => {
    const own = all.filter(({ limiter }) => limiter === strategy)
    const least = Math.min(...own.map(({ available }) => available))
    const tightest = own.filter(({ available }) => available === least).map(({ name }) => name)
    return problem(quotaExceeded, tightest.length > 0 ? tightest : [printable(strategy)], error.retryAfter)
  })
}

/** For an SDK, whose own errors and retries go by the response. SDKs look for the text in `message` or in `error`. */
export const responseFor = (error: Rejection): Response => {
  const { _tag, message } = error
  const kind = _tag === "RateLimiterRejected" ? quotaExceeded : reducedCapacity
  const violated = [printable(error.source.strategy)]
  const body = { ...kind, detail: message, "violated-policies": violated, message, error: { type: _tag, message } }
  const headers = {
    "content-type": "application/problem+json",
    "retry-after": String(Math.max(1, Math.ceil(waitAskedBy(error, 0) / 1000))),
    "resilience-rejected": _tag
  }
  return new Response(JSON.stringify(body), { status: kind.status, headers })
}
