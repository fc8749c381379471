/** Runs one call's work in a fiber of its own, and interrupts that fiber at the deadline. */
import * as Cause from "effect/Cause"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import { type AnyEffect, Deadline, timedContext } from "../../kernel/call/ambient.ts"
import { type Call, derive, fork, type Step } from "../../kernel/call/call.ts"
import { rejection, report } from "../../kernel/call/report.ts"
import { type Source, TimeoutRejected } from "../../kernel/errors/errors.ts"
import { discardingLate } from "../../kernel/outcome/outcome.ts"
import { type Alarm, setDeadline } from "../../kernel/runtime/alarm.ts"
import { now } from "../../kernel/runtime/time.ts"
import type { Settings } from "./options.ts"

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

export class Countdown {
  private readonly options: Settings
  private readonly call: Call
  private readonly source: Source
  private readonly millis: number
  private readonly resume: (effect: AnyEffect) => void
  private readonly caller = Fiber.getCurrent()!
  /** The caller's own is emptied when it ends. */
  private readonly context = this.caller.context
  private readonly deadline: Deadline
  private work: Fiber.Fiber<unknown, unknown> | undefined = undefined
  private alarm: Alarm | undefined = undefined
  /** Set once the caller has been interrupted: ends its wait for the work's finalizers. */
  private leave: ((effect: Effect.Effect<void>) => void) | undefined = undefined

  constructor(options: Settings, call: Call, source: Source, millis: number, resume: Countdown["resume"]) {
    this.options = options
    this.call = call
    this.source = source
    this.millis = millis
    this.resume = resume
    this.deadline = new Deadline(now(call.clock) + millis, call.deadline)
  }

  /** Inside `Effect.callback`, so that no interruption can come between the fork and the clean-up that this returns. */
  start(next: Step): Effect.Effect<void> | void {
    const { deadline, millis } = this
    if (millis <= 0) return this.resume(this.failure(this.expire(), undefined))
    const { at } = deadline
    const inner = derive(discardingLate(this.call, this.options, this.source))
    inner.deadline = deadline
    const work = (this.work = fork(timedContext(this.caller), inner, next))
    const early = work.pollUnsafe()
    if (early !== undefined) return this.settle(early)
    this.alarm = setDeadline(this.context, inner.clock, at - millis, at, () => this.ring())
    work.addObserver((exit) => {
      this.alarm!.cancel()
      if (deadline.over && exit._tag === "Success" && this.options.discard) inner.discardLate!(exit.value)
      this.settle(exit)
    })
    return Effect.callback((leave) => {
      this.leave = leave
      // Otherwise the alarm stays, so that a caller who is interrupted waits no longer than one who is not.
      if (!this.isBounded) this.alarm!.cancel()
      if (work.pollUnsafe() === undefined) this.stop()
      else this.settle(work.pollUnsafe())
    })
  }

  private get grace(): number {
    return graceOf[this.options.mode ?? "byDefault"]
  }

  private get isBounded(): boolean {
    return this.grace > 0 && this.grace < Infinity
  }

  private ring(): void {
    this.deadline.renew?.()
    if (this.deadline.at - this.alarm!.at >= 1) return this.postpone()
    this.expire()
    this.stop()
    if (this.isBounded && this.work!.pollUnsafe() === undefined)
      this.setAlarm(now(this.call.clock) + this.grace, () => this.settle(undefined))
  }

  /** The deadline was held for a while. */
  private postpone(): void {
    if (this.deadline.at === Infinity) this.deadline.onResumed = () => this.postpone()
    else this.setAlarm(this.deadline.at, () => this.ring())
  }

  private setAlarm(at: number, ring: () => void): void {
    const { clock } = this.call
    this.alarm = setDeadline(this.context, clock, now(clock), at, ring)
  }

  private expire(): unknown {
    const timeout = Duration.millis(Math.max(0, this.millis))
    return (this.deadline.expiredWith = rejection(TimeoutRejected, { source: this.source, timeout }))
  }

  private stop(): void {
    this.deadline.over = true
    this.work!.interruptUnsafe(this.caller.id)
    if (this.grace === 0) this.settle(undefined)
  }

  /** Without an exit, the work's finalizers are still running. */
  private settle(exit: AnyExit | undefined): void {
    const { deadline, leave } = this
    deadline.over = true
    if (leave !== undefined)
      leave(exit !== undefined && Exit.hasDies(exit) ? Effect.asVoid(Effect.orDie(exit)) : Effect.void)
    else this.resume(deadline.expiredWith === undefined ? exit! : this.failure(deadline.expiredWith, exit))
  }

  private failure(error: unknown, work: AnyExit | undefined): AnyEffect {
    const fields = () => ({ _tag: "Timeout", timeout: Duration.millis(Math.max(0, this.millis)) }) as const
    return report(this.call, this.source, this.options.onTimeout, fields, withDefectsOf(work, error))
  }
}
