/** What an outcome says about the health of the dependency. */
import * as Cause from "effect/Cause"
import type * as Exit from "effect/Exit"
import * as Options from "./options.ts"
import { decided, failureOf, type Handle, type HandleOptions, matches } from "./outcome.ts"

export interface VerdictOptions<A, E> extends HandleOptions<A, E> {
  /** Failures that count neither for nor against the dependency. */
  readonly ignore?: Handle<E> | undefined
}

export const verdictFields: Record<keyof VerdictOptions<never, never>, Options.Leaf> = {
  handle: Options.handle,
  handleResult: Options.callback,
  ignore: Options.handle
}

export type Verdict = "success" | "failure" | "neither"

/** Our rejections of a call that was never sent. */
export const localRejections: ReadonlyArray<string> = [
  "BrokenCircuit",
  "IsolatedCircuit",
  "RateLimiterRejected",
  "BulkheadRejected",
  "Throttled",
  "StoreUnavailable"
]

/** Throws what a predicate throws. */
export const verdictOf = (options: VerdictOptions<unknown, unknown>, exit: Exit.Exit<unknown, unknown>): Verdict => {
  if (exit._tag === "Success")
    return decided("handleResult", options.handleResult?.(exit.value)) ? "failure" : "success"
  const failure = failureOf(exit.cause)
  if (failure === undefined) return Cause.hasDies(exit.cause) ? "failure" : "neither"
  const { handle, ignore } = options
  if (ignore !== undefined && matches(ignore, failure.error)) return "neither"
  if (handle !== undefined && matches(handle, failure.error)) return "failure"
  if (matches(localRejections, failure.error)) return "neither"
  return handle === undefined ? "failure" : "success"
}
