/** The response in an outcome, and what its headers say of sending the request again. */
import * as HttpClientResponse from "effect/http/HttpClientResponse"
import * as Predicate from "effect/Predicate"
import type { HeadersInput } from "../headers/headerValues.ts"
import type { Limits } from "../headers/quotaHeaders.ts"
import { quotaStatuses } from "../headers/vendors.ts"

/** Any client's response. */
export interface Reply {
  readonly status: number
  readonly headers: HeadersInput
}

const isReply = (value: unknown): value is Reply =>
  Predicate.hasProperty(value, "status") && typeof value.status === "number" && "headers" in value

/** The response that a value or an error is, or carries. */
export const replyIn = (outcome: unknown): Reply | undefined => {
  if (isReply(outcome)) return outcome
  return Predicate.hasProperty(outcome, "response") && isReply(outcome.response) ? outcome.response : undefined
}

/** Whether it is one of Effect's. */
export const isClientResponse = (reply: unknown): reply is HttpClientResponse.HttpClientResponse =>
  Predicate.hasProperty(reply, HttpClientResponse.TypeId)

export const isQuotaRefusal = (status: number, { quotas, retryAfter }: Limits): boolean =>
  status === 429 ||
  (quotaStatuses.includes(status) && (retryAfter !== undefined || quotas.some(({ remaining }) => remaining < 1)))

/** How long a response asks to be left alone: its `Retry-After`, or else until its spent quotas are reset. */
export const waitIn = ({ quotas, retryAfter }: Limits): number => {
  const spent = quotas.filter(({ remaining, unit }) => remaining < 1 && unit !== "concurrent")
  return retryAfter ?? Math.max(0, ...spent.map(({ reset = 0 }) => reset))
}
