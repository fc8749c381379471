/** What an outcome means to a balancer. */
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import type { Call } from "../../kernel/call/call.ts"
import { statusOf } from "../../kernel/call/results.ts"
import { classify, classifyStatus, rejectionIn, waitAskedBy } from "../../kernel/errors/classification.ts"
import { causesOf, statusIn } from "../../kernel/errors/fields.ts"
import type { Classification } from "../../kernel/errors/network.ts"
import { failureOf, isEnd, listsStatus, matches } from "../../kernel/outcome/outcome.ts"
import { type Verdict, verdictOf, type VerdictOptions } from "../../kernel/outcome/verdict.ts"

type AnyExit = Exit.Exit<unknown, unknown>

/** Why a target cannot have acted: a strategy of ours rejected the call, or the target's quota, connection or credential failed. */
export type Refusal = "local" | "quota" | "unreachable" | "denied"

/** What is still to come of an answer that the caller has got. */
export interface Rest {
  /** Settles when as much has come as shows how fast the target is. */
  readonly begun: Promise<void>
  /** Whether the target has broken it off. */
  readonly ended: Promise<boolean>
}

export interface Reading {
  readonly rest?: Rest | undefined
  readonly verdict: Verdict
  /** Whether the work was done. Only then does its time tell how fast the target is. */
  readonly isServed: boolean
  readonly refusal: Refusal | undefined
  /** The milliseconds that it asks to wait. */
  readonly wait: number
  /** Whether that wait holds for the target's other calls too. */
  readonly pauses: boolean
}

/** The HTTP client has its own, which goes by the record of each attempt. */
export interface Reader {
  /** Throws what a predicate throws. */
  read(options: VerdictOptions<unknown, unknown>, call: Call, exit: AnyExit): Reading
  /** Lets go of a refusal that the caller is not to get. */
  discard(call: Call, exit: AnyExit): Effect.Effect<void>
}

export const served: Reading = { verdict: "success", isServed: true, refusal: undefined, wait: 0, pauses: false }
export const silent: Reading = { ...served, verdict: "neither", isServed: false }

const refusalOf = (found: Classification | undefined): Refusal | undefined => {
  if (found?.acted !== false) return undefined
  return found.unhealthy ? "unreachable" : found.transient ? "quota" : "denied"
}

/** A target that says how long to wait is not at fault. One that refuses without a word is, if the others serve. */
export const verdictOnRefusal = (refusal: Refusal, wait: number): Verdict =>
  refusal === "local" || (refusal === "quota" && wait > 0) ? "neither" : "failure"

/** It may be about the request, so the call does not move on. A target that says it more often than the others has a bad credential. */
export const forbidden = 403

const readResult = (
  options: VerdictOptions<unknown, unknown>,
  call: Call,
  exit: Exit.Success<unknown, unknown>
): Reading => {
  const status = statusOf(exit.value) ?? 200
  if (listsStatus(options.ignore, status)) return silent
  const found = classifyStatus(status)
  const wait = found?.transient ? waitAskedBy(exit.value, call.clock.currentTimeMillisUnsafe()) : 0
  const refusal = refusalOf(found)
  const isFault = listsStatus(options.handle, status) ?? (found?.unhealthy || status === forbidden)
  const verdict = verdictOf(options, call, exit, "failure", isFault ? "failure" : "success")
  if (refusal !== undefined) return { ...silent, verdict: verdictOnRefusal(refusal, wait), refusal, wait, pauses: true }
  return verdict === "success" && status < 400 ? served : { ...silent, verdict, wait, pauses: true }
}

const readFailure = (
  options: VerdictOptions<unknown, unknown>,
  call: Call,
  exit: Exit.Failure<unknown, unknown>
): Reading => {
  if (isEnd(exit.cause)) return served
  const error = failureOf(exit.cause)?.error
  if (error !== undefined && options.ignore !== undefined && matches(options.ignore, error)) return silent
  const isForbidden = causesOf(error).some((each) => statusIn(each) === forbidden)
  const verdict = verdictOf(options, call, exit, "failure", isForbidden ? "failure" : undefined)
  const wait = waitAskedBy(error, call.clock.currentTimeMillisUnsafe())
  const isRejected = rejectionIn(error) !== undefined
  // The work may have met the rejection on its way, after it had reached the target.
  if (isRejected && !call.progress!.sentNothing(error)) return silent
  const refusal = isRejected ? "local" : refusalOf(classify(error))
  if (refusal === undefined) return { ...silent, verdict, wait, pauses: true }
  // A limiter of ours is asked for nothing, and its wait may be for this call's cost alone.
  return { ...silent, verdict: verdictOnRefusal(refusal, wait), refusal, wait, pauses: refusal !== "local" }
}

/** A result that is an HTTP response is read by its status. */
export const defaultReader: Reader = {
  read: (options, call, exit) =>
    exit._tag === "Success" ? readResult(options, call, exit) : readFailure(options, call, exit),
  discard: (_, exit) =>
    Effect.sync(() => {
      if (exit._tag === "Success" && exit.value instanceof Response) exit.value.body?.cancel().catch(() => {})
    })
}
