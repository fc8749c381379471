import type * as Duration from "effect/Duration"
import type * as Effect from "effect/Effect"
import * as Schedule from "effect/Schedule"
import type * as Event from "../../kernel/call/events.ts"
import type { Hook } from "../../kernel/call/report.ts"
import * as Opt from "../../kernel/options.ts"
import type { DiscardOptions, Handle, HandleOptions } from "../../kernel/outcome/outcome.ts"
import { type Budget, budgetField } from "../budget/store.ts"
import { backoffFields, type BackoffOptions, maxRetriesField } from "./delays.ts"
/** Retry's options. */

/** By default every typed failure is handled, except `BrokenCircuit`, `IsolatedCircuit`, `Throttled` and an error that says that it is permanent or the caller's own. */
export interface Options<
  A = unknown,
  E = unknown,
  Wrap extends boolean = false,
  ScheduleError = never,
  R1 = never,
  R2 = never,
  R3 = never,
  R4 = never,
  R5 = never
>
  extends BackoffOptions, HandleOptions<A, E>, DiscardOptions<A, R1> {
  readonly name?: string | undefined
  /** Errors to leave alone, on top of `handle` or its default. */
  readonly ignore?: Handle<E> | undefined
  /** Tries after the first. Default 3, or no limit with `schedule`; 0 and `Infinity` are allowed. */
  readonly maxRetries?: number | undefined
  /** In place of the backoff options. Its input is the error, or the value that `handleResult` matched. */
  readonly schedule?: Schedule.Schedule<unknown, E, ScheduleError, R2> | undefined
  /** Replaces the schedule's `event.delay`, unless it gives `undefined` or NaN. A wait that the error asks for is still waited out. */
  readonly delayFor?:
    | ((event: Event.Retry<A, E>) => Duration.Input | undefined | Effect.Effect<Duration.Input | undefined, never, R3>)
    | undefined
  /** An error that asks for a longer wait ends the retries. Default 1 minute. */
  readonly maxRetryAfter?: Duration.Input | undefined
  /** No retry starts later than this after the first attempt did. No limit by default. */
  readonly maxElapsed?: Duration.Input | undefined
  /** On giving up, fail with `RetryExhausted` instead of returning the last outcome. */
  readonly wrapExhausted?: Wrap | undefined
  /** What an attempt acquired in the caller's Scope is released as soon as it has lost. Default `false`. */
  readonly scopePerAttempt?: boolean | undefined
  readonly budget?: Budget | undefined
  /** Runs before the wait, and before `discard`. */
  readonly onRetry?: Hook<Event.Retry<A, E>, R4> | undefined
  readonly onExhausted?: Hook<Event.RetryExhausted<A, E>, R5> | undefined
}

export type Given = Options<unknown, unknown, boolean, unknown, unknown, unknown, unknown, unknown, unknown>

export const retrySchema: Opt.Options = Opt.struct({
  name: Opt.text,
  maxRetries: maxRetriesField,
  ...backoffFields,
  schedule: Opt.code("a Schedule", Schedule.isSchedule),
  delayFor: Opt.callback,
  maxRetryAfter: Opt.duration({ min: 0, infinite: true }),
  maxElapsed: Opt.duration({ above: 0, infinite: true }),
  wrapExhausted: Opt.boolean,
  scopePerAttempt: Opt.boolean,
  handle: Opt.handle,
  handleResult: Opt.callback,
  ignore: Opt.tags,
  discard: Opt.callback,
  onRetry: Opt.callback,
  onExhausted: Opt.callback,
  budget: budgetField
})
