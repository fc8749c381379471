/** Values that are failures all the same, such as a 503 response. Telemetry must not count them as successes, nor a cache keep them. */
import * as Predicate from "effect/Predicate"
import { isStatus } from "../errors/fields.ts"

/** A property of a user's result. A getter is not run, since it may start work or give a promise that nobody awaits. */
export const dataIn = (value: object, key: PropertyKey): unknown => Object.getOwnPropertyDescriptor(value, key)?.value

/** A web `Response`, a package's own version of it, or a response of Effect's client. */
export const isResponse = (value: object): value is { readonly status: unknown } =>
  "arrayBuffer" in value && "status" in value

/** The HTTP status of any client's response, or of a result that carries one. */
export const statusOf = (result: unknown): number | undefined => {
  // It may be a proxy that throws.
  try {
    if (!Predicate.isObject(result)) return undefined
    const carried = result instanceof Error ? Reflect.get(result, "response") : dataIn(result, "response")
    const response = Predicate.isObject(carried) ? carried : result
    if (!("headers" in response)) return undefined
    const status = Number(isResponse(response) ? response.status : dataIn(response, "status"))
    return isStatus(status) ? status : undefined
  } catch {
    return undefined
  }
}

export const isServerError = (value: unknown): boolean => (statusOf(value) ?? 0) >= 500

/** Enough for the attempts of one round of hedging. */
const mostKept = 101

/** What the strategies of one call, or of one load of a cache, have made of its results. */
export class ResultNotes {
  private failures: Array<unknown> | undefined = undefined
  /** Whether any strategy has looked at a result. */
  asked = false
  /** Whether the answer is made from a substitute, or from a failure that was given up on. */
  degraded = false
  /** Telemetry asks about an attempt's result before its strategy does. The user's predicate is still called once. */
  early: { readonly predicate: unknown; readonly value: unknown; readonly answer: boolean } | undefined = undefined

  note(value: unknown, failed: boolean): void {
    this.asked = true
    if (failed) this.fail(value)
  }

  fail(value: unknown): void {
    if (!this.failures?.includes(value) && (this.failures ??= []).push(value) > mostKept) this.failures!.shift()
  }

  /** A 5xx response has failed too, unless a strategy has been asked and has let it pass. */
  hasFailed(value: unknown): boolean {
    return (this.failures?.includes(value) ?? false) || (!this.asked && isServerError(value))
  }
}
