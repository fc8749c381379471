/** The attempts of one call, from its first outcome on. */
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as Pull from "effect/Pull"
import * as Random from "effect/Random"
import * as Result from "effect/Result"
import * as Schedule from "effect/Schedule"
import { type AnyEffect, deadlineOf, erased, executionOf, within } from "../../kernel/call/ambient.ts"
import { attemptAfter, type Call, markDegraded, type Step } from "../../kernel/call/call.ts"
import { isDraining, untilDraining } from "../../kernel/call/drain.ts"
import type * as Event from "../../kernel/call/events.ts"
import { rejection, report } from "../../kernel/call/report.ts"
import { RetryExhausted, type Source } from "../../kernel/errors/errors.ts"
import * as Options from "../../kernel/options.ts"
import { measuredAttempt } from "../../kernel/outcome/measured.ts"
import type { Outcome, Repeats } from "../../kernel/outcome/outcome.ts"
import { OwnScope } from "../../kernel/outcome/scopes.ts"
import { sleepUntil } from "../../kernel/runtime/alarm.ts"
import { instant, now } from "../../kernel/runtime/time.ts"
import { endlessSchedule, resolveBackoff } from "./delays.ts"
import type { Given } from "./options.ts"

export interface Rules {
  readonly given: Given
  readonly repeats: Repeats
  readonly maxRetries: number
  readonly maxRetryAfter: number
  readonly maxElapsed: number
}

type GiveUp = Event.RetryExhausted["reason"]
type ScheduleStep = (now: number, input: unknown) => Pull.Pull<[unknown, Duration.Duration], unknown, unknown, unknown>

const random = (): number => Fiber.getCurrent()!.getRef(Random.Random).nextDoubleUnsafe()

/** The outcome to act on, if there is one. It is a defect if a predicate threw. */
export const verdictOn = (
  repeats: Repeats,
  call: Call,
  exit: Exit.Exit<unknown, unknown>
): Effect.Effect<Outcome> | undefined => {
  try {
    const outcome = repeats.handled(call, exit)
    return outcome && Effect.succeed(outcome)
  } catch (defect) {
    return Effect.die(defect)
  }
}

interface Beginning {
  /** The call as Retry got it. */
  readonly whole: Call
  readonly first: Call
  readonly start: number
}

export class Run {
  private readonly retry: Rules
  private readonly source: Source
  private readonly next: Step
  private readonly start: number
  private readonly whole: Call
  /** The latest attempt. */
  private call: Call
  /** That which the next attempt follows. */
  private outcome: Outcome | undefined
  private step: ScheduleStep | undefined
  /** Added to the monotonic time for a Schedule, which expects the wall clock's but must not see it jump. */
  private wallOffset = 0
  /** When the wait was checked against the deadline. The time that hooks take is part of the wait. */
  private decidedAt = 0
  /** That of the latest attempt, where each has its own. */
  private scope: OwnScope | undefined = undefined

  constructor(retry: Rules, source: Source, next: Step, { first, start, whole }: Beginning) {
    this.retry = retry
    this.source = source
    this.whole = whole
    this.call = first
    this.next = next
    this.start = start
  }

  /** All the attempts, each in a Scope of its own. For a stream that broke off, that failure is the first outcome. */
  scoped(): AnyEffect {
    this.scope = new OwnScope()
    const opening = this.call.traits?.opening
    if (opening !== undefined) opening.isRetried ??= (exit) => this.retry.repeats.handled(this.call, exit) !== undefined
    const cut = opening?.cut
    if (cut === undefined) return this.attempt()
    opening!.cut = undefined
    return this.judge(cut)
  }

  after(exit: Exit.Exit<unknown, unknown>, verdict: Effect.Effect<Outcome>): AnyEffect {
    const { repeats } = this.retry
    // Until the decision is made the result is ours to release, also if the decision is interrupted or throws.
    const decision = Effect.flatMap(verdict, (outcome) =>
      Effect.flatMap(this.delayAfter(outcome), (delay): Effect.Effect<number | AnyEffect> =>
        typeof delay === "number" ? this.announce(exit, outcome, delay) : this.giveUp(exit, outcome, delay)
      )
    )
    const released = Effect.onExitPrimitive(decision, (decided) => {
      const returned = decided._tag === "Success" && typeof decided.value !== "number"
      if (returned) return undefined
      const discarded = repeats.discard(this.call, this.source, exit)
      return this.scope === undefined ? discarded : Effect.andThen(discarded, this.scope.close())
    })
    return Effect.flatMap(released, (delay) => (typeof delay === "number" ? this.again(exit, delay) : delay))
  }

  private judge(exit: Exit.Exit<unknown, unknown>): AnyEffect {
    const verdict = verdictOn(this.retry.repeats, this.call, exit)
    return verdict === undefined ? exit : this.after(exit, verdict)
  }

  private again(last: Exit.Exit<unknown, unknown>, delay: number): AnyEffect {
    const { call } = this
    const wait = delay < instant ? Effect.yieldNow : untilDraining(call, sleepUntil(call.clock, this.decidedAt + delay))
    return Effect.flatMap(wait, () => {
      // A result that has been released cannot be the answer, so its last attempt is made now.
      const isReleased = last._tag === "Success" && (this.retry.given.discard ?? this.scope) !== undefined
      if (isDraining(call) && !isReleased) return Effect.flatten(this.giveUp(last, this.outcome!, "OutOfTime"))
      this.call = attemptAfter(this.whole, "retry", call)
      return this.attempt()
    })
  }

  private attempt(): AnyEffect {
    const attempt = measuredAttempt(this.retry.given, this.source, this.call, this.next)
    this.scope &&= new OwnScope()
    return Effect.flatMap(Effect.exit(this.scope?.around(attempt) ?? attempt), (exit) => this.judge(exit))
  }

  private delayAfter(outcome: Outcome): Effect.Effect<number | GiveUp, unknown> {
    const { call, retry } = this
    if (call.attempt >= retry.maxRetries) return Effect.succeed("MaxRetries")
    if (isDraining(call)) return Effect.succeed("OutOfTime")
    this.outcome = outcome
    const retryAfter = Math.min(retry.repeats.waitAskedBy(call, outcome), call.trail!.freeIn(Result.merge(outcome)))
    if (retryAfter > Math.min(retry.maxRetryAfter, call.elsewhereIn)) return Effect.succeed("RetryAfterTooLong")
    const notBefore = now(call.clock) + retryAfter
    return Effect.map(this.proposedDelay(outcome), (proposed) => {
      if (proposed === undefined) return "ScheduleEnded"
      const time = (this.decidedAt = now(call.clock))
      const least = Math.max(0, proposed, notBefore - time)
      if (this.isTooLate(time + least)) return "OutOfTime"
      // Spreading must not cost the retry, so it takes no more than half of the time that would be left.
      const room = (Math.min(deadlineOf(call), this.start + retry.maxElapsed) - notBefore) / 2
      const spread = retryAfter > 0 && retry.given.jitter !== "none" ? Math.min(retryAfter / 5, room) * random() : 0
      return retry.repeats.pay(call, this.source, outcome) ? Math.max(least, notBefore + spread - time) : "BudgetSpent"
    })
  }

  private isTooLate(time: number): boolean {
    return time >= deadlineOf(this.call) || time - this.start > this.retry.maxElapsed
  }

  /** The schedule's delay, or what `delayFor` makes of it. `undefined` once the schedule has ended. */
  private proposedDelay(outcome: Outcome): Effect.Effect<number | undefined, unknown> {
    const { call, source } = this
    const { delayFor } = this.retry.given
    const scheduled = Effect.flatMap(this.scheduleStep(), (step) =>
      Pull.matchEffect(step(now(call.clock) + this.wallOffset, Result.merge(outcome)), {
        onSuccess: ([, delay]) => Effect.succeed(delay),
        onFailure: Effect.failCause,
        onDone: () => Effect.succeed(undefined)
      })
    )
    const proposed = Effect.flatMap(scheduled, (delay) => {
      if (delay === undefined || delayFor === undefined) return Effect.succeed(delay && Duration.toMillis(delay))
      const execution = executionOf(call)
      const asked = delayFor({ _tag: "Retry", source, execution, attempt: call.attempt, outcome, delay })
      return Effect.map(Effect.isEffect(asked) ? asked : Effect.succeed(asked), (answer) =>
        Options.returnedMillisOr("Retry", "delayFor", answer ?? delay, Duration.toMillis(delay))
      )
    })
    return within(call, erased(proposed))
  }

  private scheduleStep(): Effect.Effect<ScheduleStep, never, unknown> {
    if (this.step !== undefined) return Effect.succeed(this.step)
    const { given } = this.retry
    const { clock } = this.call
    this.wallOffset = clock.currentTimeMillisUnsafe() - now(clock)
    const schedule: NonNullable<Given["schedule"]> = given.schedule ?? endlessSchedule(resolveBackoff(given))
    return Effect.map(Schedule.toStep(schedule), (step) => (this.step = step))
  }

  private announce(
    exit: Exit.Exit<unknown, unknown>,
    outcome: Outcome,
    delay: number
  ): Effect.Effect<number | AnyEffect> {
    const { attempt } = this.call
    const fields = () => ({ _tag: "Retry", attempt, outcome, delay: Duration.millis(delay) }) as const
    // The hook may have used up the time.
    const go = Effect.suspend((): Effect.Effect<number | AnyEffect> =>
      this.isTooLate(now(this.call.clock)) ? this.giveUp(exit, outcome, "OutOfTime") : Effect.succeed(delay)
    )
    return report(this.call, this.source, this.retry.given.onRetry, fields, go)
  }

  private giveUp(exit: Exit.Exit<unknown, unknown>, outcome: Outcome, reason: GiveUp): Effect.Effect<AnyEffect> {
    const { call, source } = this
    const { onExhausted, wrapExhausted } = this.retry.given
    if (exit._tag === "Success") markDegraded(call)
    call.inbound?.note({ kind: "gaveUp", outcome: Result.merge(outcome) })
    const last = wrapExhausted
      ? Effect.fail(rejection(RetryExhausted, { source, attempts: call.attempt + 1, cause: Result.merge(outcome) }))
      : exit
    const fields = () => ({ _tag: "RetryExhausted", attempt: call.attempt, outcome, reason }) as const
    return report(call, source, onExhausted, fields, Effect.succeed(last))
  }
}
