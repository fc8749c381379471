/** A call's first attempt. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type { AnyEffect } from "../../kernel/call/ambient.ts"
import { attemptAfter, type Call, type Step } from "../../kernel/call/call.ts"
import { forbidsRetry, isPermanent, rejectionIn } from "../../kernel/errors/classification.ts"
import { tagOf } from "../../kernel/errors/tags.ts"
import * as Options from "../../kernel/options.ts"
import { measuredAttempt } from "../../kernel/outcome/measured.ts"
import { discardingLate, isRetryable, type Repeats } from "../../kernel/outcome/outcome.ts"
import { now } from "../../kernel/runtime/time.ts"
import { type Core, sourceOf } from "../../kernel/strategy/core.ts"
import { Budgeted, repeatsBy } from "../budget/budgeted.ts"
import { spendingOf } from "../budget/store.ts"
import { backoffFields, resolveBackoff } from "./delays.ts"
import type { Given } from "./options.ts"
import { type Rules, Run, verdictOn } from "./run.ts"

/** Retrying these would turn a failure that was meant to be fast into a slow one. */
const fastFailures: ReadonlyArray<string | undefined> = ["BrokenCircuit", "IsolatedCircuit", "Throttled"]
const handleByDefault = (error: unknown): boolean =>
  !fastFailures.includes(tagOf(rejectionIn(error))) && !isPermanent(error) && !forbidsRetry(error)

const handleRetryable = (error: unknown): boolean => isRetryable(error) && handleByDefault(error)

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
    const { discard, handle = handleByDefault, handleResult, ignore } = given
    this.repeats =
      repeats ??
      repeatsBy(
        { discard, handle: handle === "retryable" ? handleRetryable : handle, handleResult, ignore },
        this.budget
      )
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
    const { given } = this
    // A call that succeeds at once pays for one frame. All else is built on its first failure.
    return (outer) => {
      const start = this.maxElapsed === Infinity ? 0 : now(outer.clock)
      const whole = discardingLate(this.counted(outer, source), given, source)
      const call = attemptAfter(whole, "retry")
      const run = (): Run => new Run(this, source, next, { whole, first: call, start })
      if (given.scopePerAttempt || call.traits?.opening) return run().scoped()
      const first = measuredAttempt(given, source, call, next)
      return !this.repeats.readsResults
        ? Effect.catchCause(first, (cause) => this.afterFirst(call, run, Exit.failCause(cause)))
        : Effect.flatMap(Effect.exit(first), (exit) => this.afterFirst(call, run, exit))
    }
  }

  private afterFirst(call: Call, run: () => Run, exit: Exit.Exit<unknown, unknown>): AnyEffect {
    const verdict = verdictOn(this.repeats, call, exit)
    if (verdict === undefined) return exit
    return run().after(exit, verdict)
  }
}
