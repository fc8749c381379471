/** The results of one call that its strategies took for failures, so that telemetry does not count them as successes. */
import * as Predicate from "effect/Predicate"

type Predicate = (value: never) => unknown

/** Enough for the attempts of one round of hedging. */
const mostKept = 101

export class Judged {
  private failures: Array<unknown> | undefined = undefined
  /** Whether any strategy has looked at a result. */
  asked = false
  /** Telemetry asks about an attempt's result before its strategy does. The user's predicate is still called once. */
  early: { readonly predicate: Predicate; readonly value: unknown; readonly answer: boolean } | undefined = undefined

  fail(value: unknown): void {
    if (!this.failures?.includes(value) && (this.failures ??= []).push(value) > mostKept) this.failures!.shift()
  }

  /** A 5xx response has failed too, unless a strategy has been asked and has let it pass. */
  hasFailed(value: unknown): boolean {
    return (this.failures?.includes(value) ?? false) || (!this.asked && isServerError(value))
  }
}

/** The HTTP status of any client's response, or of an error that carries one. */
export const statusOf = (outcome: unknown): number | undefined => {
  // A result is the user's, and may be a proxy that throws.
  try {
    if (!Predicate.isObject(outcome)) return undefined
    const response = Predicate.isObject(outcome["response"]) ? outcome["response"] : outcome
    const status = "headers" in response ? Number(response["status"]) : NaN
    return Number.isInteger(status) && status >= 100 && status < 600 ? status : undefined
  } catch {
    return undefined
  }
}

export const isServerError = (value: unknown): boolean => (statusOf(value) ?? 0) >= 500
