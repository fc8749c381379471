/** The results of one call that its strategies took for failures, so that telemetry does not count them as successes. */
import { isServerError } from "./status.ts"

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
