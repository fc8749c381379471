/** What may be said of an event or an exit outside the process: never a key, a result or the text of a user's error. */
import * as Cause from "effect/Cause"
import * as Duration from "effect/Duration"
import type * as Exit from "effect/Exit"
import * as Result from "effect/Result"
import type { Event } from "../../kernel/call/events.ts"
import type { Observed } from "../../kernel/call/observer.ts"
import { statusOf } from "../../kernel/call/results.ts"
import { traitsOf } from "../../kernel/call/work.ts"
import type { Source } from "../../kernel/errors/errors.ts"
import { tagOf } from "../../kernel/errors/tags.ts"
import { failureOf, isEnd } from "../../kernel/outcome/outcome.ts"

export type Facts = Record<string, string | number | boolean>

const longestTag = 64

const errorTag = (error: unknown): string =>
  String(tagOf(error) ?? (error instanceof Error ? error.name : "unknown")).slice(0, longestTag)

const statusIn = (outcome: unknown): { readonly status?: string } => {
  const status = statusOf(outcome)
  return status === undefined ? {} : { status: String(status) }
}

/** A failed response needs no tag beside its status. */
const failureFacts = (failure: unknown): { readonly error?: string; readonly status?: string } => {
  const status = statusIn(failure)
  return status.status !== undefined && tagOf(failure) === undefined && !(failure instanceof Error)
    ? status
    : { error: errorTag(failure), ...status }
}

export interface Ending {
  readonly outcome: "success" | "failure" | "defect" | "interrupted"
  readonly error?: string
  readonly status?: string
}

export const success: Ending = { outcome: "success" }

export const endingOf = (exit: Exit.Exit<unknown, unknown>, { results }: Observed): Ending => {
  if (exit._tag === "Success") {
    const { status } = statusIn(exit.value)
    if (results?.hasFailed(exit.value))
      return status === undefined ? { outcome: "failure", error: "HandledResult" } : { outcome: "failure", status }
    return status === undefined ? success : { outcome: "success", status }
  }
  const failure = failureOf(exit.cause)
  if (failure !== undefined) return { outcome: "failure", ...failureFacts(failure.error) }
  if (isEnd(exit.cause)) return success
  const defect = exit.cause.reasons.find(Cause.isDieReason)
  return defect === undefined ? { outcome: "interrupted" } : { outcome: "defect", error: errorTag(defect.defect) }
}

export const originOf = ({ work }: Observed): Facts => {
  const origin = traitsOf(work)?.origin
  return origin === undefined ? {} : { origin }
}

export const whereabouts = (source: Source, operation: string | undefined): Record<string, string> => ({
  ...source,
  ...(operation === undefined ? {} : { operation })
})

/** A list of what is let out, so that a new field stays in until someone decides otherwise. */
const plainFields = [
  "attempt",
  "reason",
  "from",
  "to",
  "state",
  "target",
  "stale",
  "during",
  "injection",
  "probability",
  "remaining",
  "limit",
  "name",
  "message"
]
const durationFields = ["delay", "timeout", "breakDuration", "duration", "retryAfter", "reset"]

export const outcomeFacts = (
  outcome: Result.Result<unknown, unknown>
): { readonly error?: string; readonly status?: string } =>
  Result.isFailure(outcome) ? failureFacts(outcome.failure) : statusIn(outcome.success)

export const factsOf = (event: Event): Facts => {
  const facts: Facts = whereabouts(event.source, event.execution.operation)
  for (const [field, value] of Object.entries(event)) {
    if (value === undefined) continue
    if (plainFields.includes(field)) facts[field] = value
    else if (durationFields.includes(field) && Duration.isFinite(value)) facts[`${field}Ms`] = Duration.toMillis(value)
    else if (field === "pipelines") facts[field] = value.join(", ")
    else if (field === "cause") Object.assign(facts, failureFacts(value))
    else if (field === "outcome") Object.assign(facts, outcomeFacts(value))
  }
  return facts
}
