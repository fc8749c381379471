/** Tries the work again after a handled outcome. */
import type * as Duration from "effect/Duration"
import type * as Effect from "effect/Effect"
import type * as Schedule from "effect/Schedule"
import type { NoInfer } from "effect/Types"
import type { RetryExhausted } from "../core/Errors.ts"
import type * as Event from "../core/Event.ts"
import { toStrategy } from "../core/internal/facade.ts"
import { validate } from "../core/internal/options.ts"
import type { DiscardOptions, HandleOptions } from "../core/internal/outcome.ts"
import type { Hook, Strategy } from "../core/Strategy.ts"
import type { Budget } from "./Budget.ts"
import type { BackoffOptions } from "./internal/backoff.ts"
import { RetryCore, retrySchema } from "./internal/retry.ts"

/** By default every typed failure is handled, except `BrokenCircuit`, `IsolatedCircuit` and `Throttled`. */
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
  /** Tries after the first. Default 3, or no limit with `schedule`; 0 and `Infinity` are allowed. */
  readonly maxRetries?: number | undefined
  /** In place of the backoff options. Its input is the error, or the value that `handleResult` matched. */
  readonly schedule?: Schedule.Schedule<unknown, E, ScheduleError, R2> | undefined
  /** Replaces the schedule's `event.delay`, unless it gives `undefined`. An error's `retryAfter` is still waited out. */
  readonly delayFor?:
    | ((event: Event.Retry<A, E>) => Duration.Input | undefined | Effect.Effect<Duration.Input | undefined, never, R3>)
    | undefined
  /** An error whose `retryAfter` is longer ends the retries. Default 1 minute. */
  readonly maxRetryAfter?: Duration.Input | undefined
  /** No retry starts later than this after the first attempt did. No limit by default. */
  readonly maxElapsed?: Duration.Input | undefined
  /** On giving up, fail with `RetryExhausted` instead of returning the last outcome. */
  readonly wrapExhausted?: Wrap | undefined
  readonly budget?: Budget | undefined
  /** Runs before the wait, and before `discard`. */
  readonly onRetry?: Hook<Event.Retry<A, E>, R4> | undefined
  readonly onExhausted?: Hook<Event.RetryExhausted<A, E>, R5> | undefined
}

/**
 * With no options: 3 retries, with exponential backoff from 200 ms and jitter.
 *
 * ```ts
 * import { Effect } from "effect"
 * import { Retry } from "effect-resilience"
 *
 * let tries = 0
 * const flaky = Effect.suspend(() => (++tries < 3 ? Effect.fail("busy") : Effect.succeed(tries)))
 *
 * console.log(await Effect.runPromise(flaky.pipe(Retry.make({ delay: "10 millis" })))) // 3
 * ```
 */
export const make = <
  A = unknown,
  E = unknown,
  Wrap extends boolean = false,
  ScheduleError = never,
  R1 = never,
  R2 = never,
  R3 = never,
  R4 = never,
  R5 = never
>(
  options: Options<A, E, Wrap, ScheduleError, R1, R2, R3, R4, R5> = {}
): Strategy<
  NoInfer<ScheduleError | (true extends Wrap ? RetryExhausted : never)>,
  NoInfer<R1 | R2 | R3 | R4 | R5>,
  A,
  E
> => toStrategy(new RetryCore(validate("Retry", retrySchema, options)))
