/** Runs the work in a fiber of its own, and interrupts that fiber at the deadline. */
import * as Cause from "effect/Cause"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import { type AnyEffect, Deadline, type Execution, executionOf, timedContext } from "../../kernel/call/ambient.ts"
import { type Call, derive, fork, type Step } from "../../kernel/call/call.ts"
import { type Hook, rejection, report } from "../../kernel/call/report.ts"
import { type Source, TimeoutRejected } from "../../kernel/errors/errors.ts"
import * as Options from "../../kernel/options.ts"
import { discardingLate, type DiscardOptions } from "../../kernel/outcome/outcome.ts"
import { setDeadline } from "../../kernel/runtime/alarm.ts"
import { now } from "../../kernel/runtime/time.ts"
import { type Core, sourceOf } from "../../kernel/strategy/core.ts"
import type { Options as TimeoutOptions } from "./options.ts"

/** How long the finalizers of interrupted work are waited for. A rollback hangs for as long as the database does. */
const graceOf = { byDefault: 1000, wait: Infinity, abandon: 0 }

type AnyExit = Exit.Exit<unknown, unknown>

/** A finalizer that died is not hidden behind the timeout. As in Effect, a defect makes the failure beside it one too. */
const withDefectsOf = (work: AnyExit | undefined, error: unknown): AnyEffect => {
  const defects = work?._tag === "Failure" ? work.cause.reasons.filter(Cause.isDieReason) : []
  return defects.length === 0
    ? Effect.fail(error)
    : Effect.failCause(Cause.fromReasons([Cause.makeDieReason(error), ...defects]))
}

export class TimeoutCore implements Core {
  readonly kind = "timeout"
  readonly name: string
  readonly options: {
    readonly duration: number | ((execution: Execution) => Duration.Input)
    readonly mode: "wait" | "abandon" | undefined
    readonly onTimeout: TimeoutOptions<unknown>["onTimeout"]
    readonly discard: Hook<unknown, unknown> | undefined
  }

  constructor({
    discard,
    duration,
    mode,
    name,
    onTimeout
  }: TimeoutOptions<unknown> & DiscardOptions<unknown, unknown>) {
    this.name = name ?? this.kind
    this.options = { duration: Options.millisOr(duration), mode, onTimeout, discard }
  }

  link(next: Step, pipeline: string | undefined): Step {
    const source = sourceOf(this, pipeline)
    const { duration } = this.options
    return (call) => {
      const millis =
        typeof duration === "number"
          ? duration
          : Options.returnedMillis("Timeout", "duration", duration(executionOf(call)))
      if (millis <= 0)
        return this.expire(call, rejection(TimeoutRejected, { source, timeout: Duration.zero }), undefined)
      return millis === Infinity ? next(call) : this.race(call, source, millis, next)
    }
  }

  // The fork is inside `callback` so that no interruption can come between it and its clean-up.
  private race(call: Call, source: Source, millis: number, next: Step): AnyEffect {
    return Effect.callback((resume) => {
      const parent = Fiber.getCurrent()!
      const { clock } = call
      const start = now(clock)
      const deadline = new Deadline(start + millis, call.deadline)
      const inner = derive(discardingLate(call, this.options, source))
      inner.deadline = deadline
      const child = fork(timedContext(parent), inner, next)
      const early = child.pollUnsafe()
      if (early !== undefined) {
        deadline.over = true
        return resume(early)
      }
      const { context } = parent
      const grace = graceOf[this.options.mode ?? "byDefault"]
      const isBounded = grace > 0 && grace < Infinity
      let error: TimeoutRejected | undefined
      let isWanted = true
      /** Without an exit, the work's finalizers are still running. */
      let settle = (exit?: AnyExit): void => resume(error === undefined ? exit! : this.expire(call, error, exit))
      const stop = (): void => {
        isWanted = false
        deadline.over = true
        child.interruptUnsafe(parent.id)
        if (grace === 0) settle()
      }
      const ring = (): void => {
        if (deadline.at - alarm.at >= 1) return postpone()
        deadline.expiredWith = error = rejection(TimeoutRejected, { source, timeout: Duration.millis(millis) })
        stop()
        if (!isBounded || child.pollUnsafe() !== undefined) return
        alarm = setDeadline(context, clock, now(clock), now(clock) + grace, () => settle())
      }
      const postpone = (): void => {
        if (deadline.at === Infinity) deadline.onResumed = postpone
        else alarm = setDeadline(context, clock, now(clock), deadline.at, ring)
      }
      let alarm = setDeadline(context, clock, start, start + millis, ring)
      child.addObserver((exit) => {
        deadline.over = true
        alarm.cancel()
        if (!isWanted && exit._tag === "Success" && this.options.discard) inner.discardLate!(exit.value)
        settle(exit)
      })
      // The alarm stays, so a caller who is interrupted waits no longer for the finalizers than one who is not.
      return Effect.callback((done) => {
        settle = (exit) =>
          done(exit !== undefined && Exit.hasDies(exit) ? Effect.asVoid(Effect.orDie(exit)) : Effect.void)
        if (!isBounded) alarm.cancel()
        if (child.pollUnsafe() === undefined) stop()
        else settle(child.pollUnsafe())
      })
    })
  }

  private expire(call: Call, error: TimeoutRejected, work: AnyExit | undefined): AnyEffect {
    const { source, timeout } = error
    return report(
      call,
      source,
      this.options.onTimeout,
      () => ({ _tag: "Timeout", timeout }),
      withDefectsOf(work, error)
    )
  }
}
