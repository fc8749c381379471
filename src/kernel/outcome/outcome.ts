/** Which outcomes a strategy acts on. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as Predicate from "effect/Predicate"
import * as Result from "effect/Result"
import { type AnyEffect, erased, within } from "../call/ambient.ts"
import { type Call, derive } from "../call/call.ts"
import { markBegun } from "../call/progress.ts"
import { type Hook, isAwaitable, shielded } from "../call/report.ts"
import { isPermanent } from "../errors/classification.ts"
import { InvalidOptions, type Source } from "../errors/errors.ts"
import { causesOf, codeIn, statusIn } from "../errors/fields.ts"
import { hasTagIn, type Tag, tagOf, type Tags } from "../errors/tags.ts"
import { invalid } from "../options.ts"

/** A list of `_tag`s, `code`s and statuses, or a predicate on the error. */
export type Handle<E> =
  | ReadonlyArray<NoInfer<Tag<E>> | (string & {}) | number>
  | NoInfer<Tags<E>>
  | ((error: E) => boolean)

export interface HandleOptions<A, E> {
  /** The failures to act on. `"retryable"` is the default less those whose `isRetryable` is `false`. Defects, interruptions and the end of a stream are never among them. */
  readonly handle?: Handle<E> | "retryable" | undefined
  /** The successes to act on as if they were failures, such as a 503 response. None by default. */
  readonly handleResult?: ((value: A) => boolean) | undefined
}

export interface DiscardOptions<A, R> {
  /** Releases a result that the caller will never see. */
  readonly discard?: Hook<A, R> | undefined
}

export interface Handling extends HandleOptions<unknown, unknown> {
  readonly ignore?: Handle<unknown> | undefined
}

export type Outcome = Result.Result<unknown, unknown>

/** Ours, or that of `Effect.timeout`. The dependency may still be at work on such a call. */
export const isTimeout = (error: unknown): boolean =>
  tagOf(error) === "TimeoutRejected" || tagOf(error) === "TimeoutError"

/** A promise would always count as yes. */
export const decided = (option: string, answer: unknown): boolean => {
  if (typeof answer === "boolean" || !isAwaitable(answer)) return Boolean(answer)
  if (Predicate.isPromiseLike(answer)) answer.then(undefined, () => {})
  const problem = {
    option: `the result of ${option}`,
    value: "a promise or an Effect",
    expected: "true or false, at once"
  }
  throw new InvalidOptions({ strategy: "a predicate", problems: [problem] })
}

/** What an `action` returned, as an Effect. If it throws or rejects, that is a failure under a Guard, and else a defect. */
export const performed = (call: Call, action: () => unknown): AnyEffect => {
  const thrown = call.traits?.throws ? Effect.fail : Effect.die
  const acted = Effect.try({ try: action, catch: (error) => error }).pipe(
    Effect.matchEffect({
      onFailure: thrown,
      onSuccess: (result): AnyEffect => {
        if (Effect.isEffect(result)) return erased(result)
        if (!Predicate.isPromiseLike(result)) throw invalid("an action", "the result", result, "an Effect or a promise")
        return Effect.catch(Effect.tryPromise({ try: () => result, catch: (error) => error }), thrown)
      }
    })
  )
  markBegun(call.progress)
  return within(call, acted)
}

/** Makes `discard` the one to get a value that the work gives after it has been interrupted. */
export const discardingLate = (call: Call, { discard }: DiscardOptions<unknown, unknown>, source: Source): Call => {
  if (discard === undefined) return call
  const { context } = Fiber.getCurrent()!
  const discardLate = (value: unknown): void =>
    void Effect.runForkWith(context)(shielded("discard", source, () => discard(value)))
  return Object.assign(derive(call), { discardLate })
}

/** Stricter than the default, which takes an error that Effect's driver could not classify for a transient one. */
export const isRetryable = (error: unknown): boolean =>
  !(Predicate.hasProperty(error, "isRetryable") && error.isRetryable === false) && !isPermanent(error)

const isListed = (list: ReadonlyArray<string | number>, error: unknown): boolean =>
  hasTagIn(list, error) ||
  causesOf(error).some((each) => {
    const code = codeIn(each)
    return list.includes(statusIn(each) ?? "") || (code !== undefined && list.includes(String(code)))
  })

export const matches = (handle: Handle<unknown> | "retryable", error: unknown): boolean => {
  if (typeof handle === "function") return decided("handle", handle(error))
  return handle === "retryable" ? isRetryable(error) : isListed(handle, error)
}

/** Whether a list with statuses has this one. `undefined` for any other `handle`, which says nothing of responses. */
export const listsStatus = (
  handle: Handle<unknown> | "retryable" | undefined,
  status: number | undefined
): boolean | undefined =>
  typeof handle === "object" && status !== undefined && handle.some(Predicate.isNumber)
    ? (handle as ReadonlyArray<unknown>).includes(status)
    : undefined

/** Whether it is the end of a stream, with nothing wrong beside it. */
export const isEnd = (cause: Cause.Cause<unknown>): boolean =>
  Cause.hasFails(cause) && !Cause.hasDies(cause) && failureOf(cause) === undefined

/** The first typed failure of a cause that has no defect. The end of a stream is none. Of a cause that was also interrupted, it still counts. */
export const failureOf = (cause: Cause.Cause<unknown>): Cause.Fail<unknown> | undefined => {
  let failure: Cause.Fail<unknown> | undefined
  for (const reason of cause.reasons) {
    if (reason._tag === "Die") return undefined
    if (reason._tag === "Fail" && !Cause.isDone(reason.error)) failure ??= reason
  }
  return failure
}

/** The value or the typed error, if there is one. */
export const outcomeOf = (exit: Exit.Exit<unknown, unknown>): unknown =>
  exit._tag === "Success" ? exit.value : failureOf(exit.cause)?.error

/** The value, or whatever it has failed with, a defect included. */
export const valueOrCause = (exit: Exit.Exit<unknown, unknown>): unknown =>
  exit._tag === "Success" ? exit.value : Cause.squash(exit.cause)

/** Throws what the predicate throws. `early` is for asking ahead of the strategy, which is then given the same answer. */
export const isHandledResult = (
  { handleResult: predicate }: HandleOptions<unknown, unknown>,
  { cacheLoad, results }: Call,
  value: unknown,
  early: boolean = false
): boolean => {
  if (predicate === undefined) return false
  const known = results?.early
  const isKnown = known?.predicate === predicate && Object.is(known.value, value)
  const answer = isKnown ? known.answer : decided("handleResult", predicate(value))
  cacheLoad?.note(value, answer)
  results?.note(value, answer)
  if (results !== undefined) results.early = early ? { predicate, value, answer } : undefined
  return answer
}

/** The outcome of an exit, if the options say to act on it. Throws what a predicate throws. */
export const handledOutcome = (
  options: Handling,
  call: Call,
  exit: Exit.Exit<unknown, unknown>
): Outcome | undefined => {
  if (exit._tag === "Success")
    return isHandledResult(options, call, exit.value) ? Result.succeed(exit.value) : undefined
  const failure = failureOf(exit.cause)
  if (failure === undefined) return undefined
  if (options.ignore !== undefined && matches(options.ignore, failure.error)) return undefined
  return options.handle === undefined || matches(options.handle, failure.error) ? Result.fail(failure.error) : undefined
}

export const discarded = (
  { discard }: DiscardOptions<unknown, unknown>,
  call: Call,
  source: Source,
  exit: Exit.Exit<unknown, unknown>
): Effect.Effect<void> =>
  discard === undefined || exit._tag === "Failure"
    ? Effect.void
    : within(
        call,
        shielded("discard", source, () => discard(exit.value))
      )

/** What a strategy that repeats the work has to ask about each outcome. The HTTP client answers for each request. */

export interface Repeats {
  /** Whether a success can call for another attempt. */
  readonly readsResults: boolean
  /** The outcome, if it calls for another attempt. Throws what a predicate throws. */
  handled(call: Call, exit: Exit.Exit<unknown, unknown>): Outcome | undefined
  /** Pays for one more attempt, if it can. `after` is the outcome that calls for it, unless a delay does. */
  pay(call: Call, source: Source, after: Outcome | undefined): boolean
  /** Lets go of an outcome that the caller is not to get. */
  discard(call: Call, source: Source, exit: Exit.Exit<unknown, unknown>): Effect.Effect<void>
  /** The wait that an outcome asks for, in milliseconds. */
  waitAskedBy(call: Call, outcome: Outcome): number
}
