/** What may be said of an event or an exit outside the process: never a key, a result or the text of a user's error. */
import * as Cause from "effect/Cause"
import * as Duration from "effect/Duration"
import type * as Exit from "effect/Exit"
import * as Result from "effect/Result"
import type { Source } from "../../kernel/errors.ts"
import type { Event } from "../../kernel/events.ts"
import { failureOf } from "../../kernel/outcome.ts"
import { tagOf } from "../../kernel/tags.ts"

export type Facts = Record<string, string | number | boolean>

const longestTag = 64

const errorTag = (error: unknown): string =>
  String(tagOf(error) ?? (error instanceof Error ? error.name : "unknown")).slice(0, longestTag)

export interface Ending {
  readonly outcome: "success" | "failure" | "defect" | "interrupted"
  readonly error?: string
}

const success: Ending = { outcome: "success" }

export const endingOf = (exit: Exit.Exit<unknown, unknown>): Ending => {
  if (exit._tag === "Success") return success
  const failure = failureOf(exit.cause)
  if (failure !== undefined) return { outcome: "failure", error: errorTag(failure.error) }
  const defect = exit.cause.reasons.find(Cause.isDieReason)
  return defect === undefined ? { outcome: "interrupted" } : { outcome: "defect", error: errorTag(defect.defect) }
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
  "stale",
  "during",
  "injection",
  "probability",
  "remaining",
  "limit",
  "name",
  "message"
]
const durationFields = ["delay", "timeout", "breakDuration", "retryAfter", "reset"]

export const factsOf = (event: Event): Facts => {
  const facts: Facts = whereabouts(event.source, event.execution.operation)
  for (const [field, value] of Object.entries(event)) {
    if (value === undefined) continue
    if (plainFields.includes(field)) facts[field] = value
    else if (durationFields.includes(field) && Duration.isFinite(value)) facts[`${field}Ms`] = Duration.toMillis(value)
    else if (field === "cause") facts["error"] = errorTag(value)
    else if (field === "outcome" && Result.isFailure(value)) facts["error"] = errorTag(value.failure)
  }
  return facts
}
