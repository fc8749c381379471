/** Our rejections as responses. They say nothing of the server but the name of the policy. */
import * as Duration from "effect/Duration"
import { waitAskedBy } from "../../../kernel/errors/classification.ts"
import { isRejection, type Rejection } from "../../../kernel/server/admission.ts"
import { type Policy, printable, wholeSeconds } from "./policies.ts"

export { isRejection, type Rejection }

const problemTypes = "https://iana.org/assignments/http-problem-types#"
export const quotaExceeded = { type: `${problemTypes}quota-exceeded`, title: "Quota exceeded", status: 429 } as const
export const reducedCapacity = {
  type: `${problemTypes}temporary-reduced-capacity`,
  title: "Temporarily reduced capacity",
  status: 503
} as const

export interface Refusal {
  readonly status: number
  readonly headers: Readonly<Record<string, string>>
  readonly body: string
}

interface Grounds {
  readonly kind: typeof quotaExceeded | typeof reducedCapacity
  readonly violated: ReadonlyArray<string>
  /** In milliseconds. There is none if waiting cannot help. */
  readonly wait: number | undefined
}

const groundsOf = (error: Rejection, policies: ReadonlyArray<Policy>, isTrusted: boolean): Grounds => {
  const { strategy } = error.source
  if (error._tag !== "RateLimiterRejected") {
    // Nobody knows when there will be room. A wait keeps strangers from hammering, but would halt a trusted caller's critical calls too.
    const wait = error._tag === "BrokenCircuit" ? Duration.toMillis(error.retryAfter) : isTrusted ? undefined : 0
    return { kind: reducedCapacity, violated: [printable(strategy)], wait }
  }
  const own = policies.filter(({ limiter }) => limiter === strategy)
  const least = Math.min(...own.map(({ usage }) => usage.available))
  const tightest = own.filter(({ usage }) => usage.available === least)
  // `Retry-After` is never earlier than `t`, also for a cost of less than one permit.
  const stated = least < 1 ? tightest.map(({ usage }) => usage.moreAfter) : []
  return {
    kind: quotaExceeded,
    violated: tightest.length > 0 ? tightest.map(({ name }) => name) : [printable(strategy)],
    wait: error.retryAfter && Math.max(Duration.toMillis(error.retryAfter), ...stated)
  }
}

/** `message` is the user's own body. */
export const refusalFor = (
  error: Rejection,
  policies: ReadonlyArray<Policy>,
  message: string | object | undefined,
  isTrusted: boolean
): Refusal => {
  const { kind, violated, wait } = groundsOf(error, policies, isTrusted)
  const [type, body] =
    typeof message === "string"
      ? ["text/plain; charset=utf-8", message]
      : message === undefined
        ? ["application/problem+json", JSON.stringify({ ...kind, "violated-policies": violated })]
        : ["application/json", JSON.stringify(message)]
  const retryAfter = wait === undefined ? {} : { "retry-after": String(Math.max(1, wholeSeconds(wait))) }
  return { status: kind.status, headers: { "content-type": type, ...retryAfter }, body }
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
