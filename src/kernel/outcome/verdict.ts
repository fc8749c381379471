/** What an outcome says about the health of the dependency. */
import * as Cause from "effect/Cause"
import type * as Exit from "effect/Exit"
import type { Call } from "../call/call.ts"
import { classify, rejectionIn } from "../errors/classification.ts"
import * as Options from "../options.ts"
import { failureOf, type Handle, type HandleOptions, isEnd, isHandledResult, isRetryable, matches } from "./outcome.ts"

export interface VerdictOptions<A, E> extends HandleOptions<A, E> {
  /** Failures that count neither for nor against the dependency. */
  readonly ignore?: Handle<E> | undefined
}

export const verdictFields: Record<keyof VerdictOptions<never, never>, Options.Leaf> = {
  handle: Options.handle,
  handleResult: Options.callback,
  ignore: Options.tags
}

export type Verdict = "success" | "failure" | "neither"

const verdictOfHandler = ({ traits }: Call, exit: Exit.Exit<unknown, unknown>): Verdict | undefined => {
  const status = traits?.statusOf?.(exit)
  return status === undefined ? undefined : status >= 500 ? "failure" : status >= 400 ? "neither" : "success"
}

/**
 * Throws what a predicate throws. `overQuota` is the verdict on a server's own rate limiter, which is a refusal but no
 * fault. `known` is what HTTP makes of the outcome, which holds wherever the options do not say otherwise.
 */
export const verdictOf = (
  options: VerdictOptions<unknown, unknown>,
  call: Call,
  exit: Exit.Exit<unknown, unknown>,
  overQuota: Verdict,
  known: Verdict | undefined = verdictOfHandler(call, exit)
): Verdict => {
  const { handle, handleResult, ignore } = options
  if (exit._tag === "Success") {
    if (handleResult !== undefined) return isHandledResult(options, call, exit.value) ? "failure" : "success"
    if (known === "failure") call.results?.fail(exit.value)
    return known ?? "success"
  }
  const failure = failureOf(exit.cause)
  if (failure === undefined) {
    if (!Cause.hasDies(exit.cause)) return isEnd(exit.cause) ? "success" : "neither"
    return known ?? "failure"
  }
  const { error } = failure
  if (ignore !== undefined && matches(ignore, error)) return "neither"
  if (handle !== undefined && handle !== "retryable") {
    return matches(handle, error) ? "failure" : rejectionIn(error) !== undefined ? "neither" : "success"
  }
  if (known !== undefined) return known
  if (rejectionIn(error) !== undefined) return "neither"
  const found = classify(error)
  // A dependency that tells a caller of its mistake is alive.
  if (found?.transient === false || (handle === "retryable" && !isRetryable(error))) return "success"
  return found === undefined || found.unhealthy ? "failure" : found.acted ? "neither" : overQuota
}
