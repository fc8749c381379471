import * as Predicate from "effect/Predicate"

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
