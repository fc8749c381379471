/** Retry's options, and a call's first attempt. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Schedule from "effect/Schedule"
import { atAttempt, type Step } from "../../core/internal/call.ts"
import { type Core, sourceOf } from "../../core/internal/core.ts"
import * as Options from "../../core/internal/options.ts"
import { tagOf } from "../../core/internal/outcome.ts"
import type { Repeats } from "../../core/internal/repeats.ts"
import { measured } from "../../core/internal/measured.ts"
import { now } from "../../core/internal/time.ts"
import { backoffFields, maxRetriesField, resolveBackoff } from "./backoff.ts"
import { Budgeted, budgetField, repeatsBy, spendingOf } from "./budget.ts"
import { type Given, type Rules, Run } from "./retryRun.ts"

export const retrySchema: Options.Options = Options.struct({
  name: Options.text,
  maxRetries: maxRetriesField,
  ...backoffFields,
  schedule: Options.code("a Schedule", Schedule.isSchedule),
  delayFor: Options.callback,
  maxRetryAfter: Options.duration({ min: 0, infinite: true }),
  maxElapsed: Options.duration({ above: 0, infinite: true }),
  wrapExhausted: Options.boolean,
  handle: Options.handle,
  handleResult: Options.callback,
  discard: Options.callback,
  onRetry: Options.callback,
  onExhausted: Options.callback,
  budget: budgetField
})

/** Retrying these would turn a failure that was meant to be fast into a slow one. */
const fastFailures: ReadonlyArray<string | undefined> = ["BrokenCircuit", "IsolatedCircuit", "Throttled"]
const handleByDefault = (error: unknown): boolean => !fastFailures.includes(tagOf(error))

export class RetryCore extends Budgeted implements Core, Rules {
  readonly kind = "retry"
  readonly name: string
  readonly given: Given
  readonly repeats: Repeats
  readonly maxRetries: number
  readonly maxRetryAfter: number
  readonly maxElapsed: number

  constructor(given: Given, repeats?: Repeats) {
    super(spendingOf(given.budget))
    const clash = given.schedule && Object.keys(backoffFields).find((option) => option in given)
    if (clash) throw Options.invalid("Retry", clash, given[clash as keyof Given], "nothing, since `schedule` is given")
    this.name = given.name ?? this.kind
    this.given = given
    const { discard, handle = handleByDefault, handleResult } = given
    this.repeats = repeats ?? repeatsBy({ discard, handle, handleResult }, this.budget)
    this.maxRetries = given.maxRetries ?? (given.schedule === undefined ? 3 : Infinity)
    this.maxRetryAfter = Options.millisOf(given.maxRetryAfter ?? 60_000)
    this.maxElapsed = Options.millisOf(given.maxElapsed ?? Infinity)
  }

  get options(): object {
    const { budget, given, maxElapsed, maxRetries, maxRetryAfter } = this
    return {
      wrapExhausted: false,
      ...given,
      ...(given.schedule === undefined ? resolveBackoff(given) : {}),
      name: undefined,
      maxRetries,
      maxRetryAfter,
      maxElapsed,
      budget: budget?.account.options
    }
  }

  link(next: Step, pipeline: string | undefined): Step {
    const source = sourceOf(this, pipeline)
    // A call that succeeds at once pays for one frame. All else is built on its first failure.
    return (outer) => {
      const start = this.maxElapsed === Infinity ? 0 : now(outer.clock)
      const call = this.counted(outer, source)
      const first = measured("attempt", source, atAttempt(call, 0), next)
      return this.given.handleResult === undefined
        ? Effect.catchCause(first, (cause) => new Run(this, source, call, next, start).after(Exit.failCause(cause)))
        : Effect.flatMap(Effect.exit(first), (exit) => new Run(this, source, call, next, start).after(exit))
    }
  }
}
