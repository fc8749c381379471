/** Runs the work in a fiber of its own, and interrupts that fiber at the deadline. */
import * as Cause from "effect/Cause"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import { type AnyEffect, Deadline, type Execution, executionOf } from "../../kernel/call/ambient.ts"
import { type Call, derive, fork, type Step, whenDone } from "../../kernel/call/call.ts"
import { cutShort, enforces, enforcing } from "../../kernel/call/enforcement.ts"
import { type Hook, rejection, report } from "../../kernel/call/report.ts"
import { type Source, TimeoutRejected } from "../../kernel/errors/errors.ts"
import * as Options from "../../kernel/options.ts"
import { discardingLate, type DiscardOptions } from "../../kernel/outcome/outcome.ts"
import { setDeadline } from "../../kernel/runtime/alarm.ts"
import { now } from "../../kernel/runtime/time.ts"
import { type Core, sourceOf } from "../../kernel/strategy/core.ts"
import type { Options as TimeoutOptions } from "./options.ts"

export class TimeoutCore implements Core {
  readonly kind = "timeout"
  readonly name: string
  readonly options: {
    readonly duration: number | ((execution: Execution) => Duration.Input)
    readonly mode: "wait" | "abandon"
    readonly onTimeout: TimeoutOptions<unknown>["onTimeout"]
    readonly discard: Hook<unknown, unknown> | undefined
  }

  constructor({
    discard,
    duration,
    mode = "wait",
    name,
    onTimeout
  }: TimeoutOptions<unknown> & DiscardOptions<unknown, unknown>) {
    this.name = name ?? this.kind
    this.options = { duration: Options.millisOr(duration), mode, onTimeout, discard }
  }

  link(next: Step, pipeline: string | undefined): Step {
    const source = sourceOf(this, pipeline)
    const { discard, duration, mode, onTimeout } = this.options
    if (typeof duration === "number" && duration !== Infinity && mode === "wait" && onTimeout === undefined) {
      const mayHandOver = enforces(next) && discard === undefined
      return enforcing((call) =>
        mayHandOver && call.handed === undefined
          ? this.handOver(call, source, duration, next)
          : this.race(call, source, duration, next)
      )
    }
    return (call) => {
      const millis =
        typeof duration === "number"
          ? duration
          : Options.returnedMillis("Timeout", "duration", duration(executionOf(call)))
      return millis <= 0 || millis === Infinity ? next(call) : this.race(call, source, millis, next)
    }
  }

  private handOver(call: Call, source: Source, millis: number, next: Step): AnyEffect {
    const inner = derive(call)
    const deadline = (inner.deadline = inner.handed = new Deadline(now(call.clock) + millis, call.deadline))
    const timed = whenDone(next(inner), () => void (deadline.over = true))
    return Effect.catchCause(timed, (cause) =>
      deadline.expired ? this.expire(call, source, millis, Exit.failCause(cause)) : Effect.failCause(cause)
    )
  }

  // The fork is inside `callback` so that no interruption can come between it and its clean-up.
  private race(call: Call, source: Source, millis: number, next: Step): AnyEffect {
    return Effect.callback((resume) => {
      const parent = Fiber.getCurrent()!
      const start = now(call.clock)
      const deadline = new Deadline(start + millis, call.deadline)
      const inner = derive(discardingLate(call, this.options, source))
      inner.deadline = deadline
      inner.handed = undefined
      const child = fork(parent.context, inner, next)
      const early = child.pollUnsafe()
      if (early !== undefined) {
        deadline.over = true
        return resume(early)
      }
      const abandon = this.options.mode === "abandon"
      let left = false
      const { context } = parent
      const { handed } = call
      const soonest = handed !== undefined && handed.at < deadline.at ? handed : deadline
      const ring = (): void => {
        if (soonest.at - alarm.at >= 1) return postpone()
        soonest.expired = soonest.over = true
        child.interruptUnsafe(parent.id)
        if (abandon) resume(this.expire(call, source, millis, undefined))
      }
      const postpone = (): void => {
        if (deadline.at === Infinity) deadline.onResumed = postpone
        else alarm = setDeadline(context, call.clock, now(call.clock), deadline.at, ring)
      }
      let alarm = setDeadline(context, call.clock, start, Math.min(start + millis, soonest.at), ring)
      child.addObserver((exit) => {
        deadline.over = true
        alarm.cancel()
        if (exit._tag === "Success" && (left || soonest.expired) && this.options.discard) inner.discardLate!(exit.value)
        if (!soonest.expired) return resume(exit)
        // The work's finalizers may have lasted beyond the outer deadline too.
        if (handed !== undefined && now(call.clock) - handed.at >= 1) handed.expired = true
        resume(handed?.expired ? cutShort() : this.expire(call, source, millis, exit))
      })
      return Effect.suspend(() => {
        left = deadline.over = true
        alarm.cancel()
        return abandon ? Effect.sync(() => child.interruptUnsafe(parent.id)) : Fiber.interrupt(child)
      })
    })
  }

  private expire(call: Call, source: Source, millis: number, work: Exit.Exit<unknown, unknown> | undefined): AnyEffect {
    const timeout = Duration.millis(millis)
    const error = rejection(TimeoutRejected, { source, timeout })
    // A finalizer that died is not hidden behind the timeout. As in Effect, a defect makes the failure beside it one too.
    const defects = work?._tag === "Failure" ? work.cause.reasons.filter(Cause.isDieReason) : []
    const failure =
      defects.length === 0
        ? Effect.fail(error)
        : Effect.failCause(Cause.fromReasons([Cause.makeDieReason(error), ...defects]))
    return report(call, source, this.options.onTimeout, () => ({ _tag: "Timeout", timeout }), failure)
  }
}
