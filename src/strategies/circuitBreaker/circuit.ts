/** A circuit's sample and transitions. Each is synchronous, so no call acts on a state that is about to change. */
import type * as Context from "effect/Context"
import * as Deferred from "effect/Deferred"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import { Evidence, pauseAt, rules } from "../../algorithms/outage.ts"
import { Ramp } from "../../algorithms/ramp.ts"
import { Sample } from "../../algorithms/tripRule.ts"
import type { Call } from "../../kernel/call/call.ts"
import type * as Event from "../../kernel/call/events.ts"
import { eventOf, type Fields, type Hook, runHook } from "../../kernel/call/report.ts"
import type { Source } from "../../kernel/errors/errors.ts"
import { type Summary, summaryOf } from "../../kernel/errors/summary.ts"
import { isInTransaction } from "../../kernel/runtime/fibers.ts"
import { now, reportedWait } from "../../kernel/runtime/time.ts"
import { Breaks } from "./breaks.ts"
import { HookQueue } from "./hookQueue.ts"
import type { CircuitSettings, Health } from "./options.ts"
import { CircuitState } from "./state.ts"
import type { Announced, Circuit, Phase } from "./store.ts"

/** A Schedule is replayed up to a count of failed probes, but no further than this. */
const mostSteps = 64

/** An error or a handled result, and what other callers may know of it. */
export class Failure {
  readonly value: unknown
  private known: Summary | undefined = undefined

  constructor(value: unknown) {
    this.value = value
  }

  get summary(): Summary {
    return (this.known ??= Object.freeze(summaryOf(this.value)))
  }
}

export class LocalCircuit implements Circuit {
  readonly state = new CircuitState()
  options: CircuitSettings
  source: Source
  sample: Sample
  readonly evidence = new Evidence()
  /** Exists for a while after an outage. */
  ramp: Ramp | undefined = undefined
  /** Called after each transition, for those who wait. */
  onMoved: (() => void) | undefined = undefined
  callsSinceOpened = 0
  failedProbes = 0
  /** Since the circuit was last closed. */
  lastFailure: Failure | undefined = undefined
  /** When it left the closed state or was isolated, by the wall clock. Failed probes do not move it. */
  outSince: number | undefined = undefined
  private readonly outbox: Array<() => void> = []
  private hooks: HookQueue | undefined = undefined
  /** When the outage began, until the circuit closes again. */
  private openedAt: number | undefined = undefined
  private breaks: Breaks | undefined = undefined

  constructor(options: CircuitSettings, source: Source) {
    this.options = options
    this.source = source
    this.sample = new Sample(options)
  }

  get phase(): Phase {
    return this.state.phase
  }

  health(time: number): Health {
    const figures = this.sample.figures(time)
    const failureRatio = figures.calls === 0 ? 0 : figures.failures / figures.calls
    const { failedProbes, phase } = this
    const left = phase._tag === "Isolated" ? Infinity : this.breakLeft(time)
    return { ...figures, failureRatio, failedProbes, retryAfter: reportedWait(left) }
  }

  /** Opens a closed circuit. A call that has hung for `millis` shows that the outage is that old. */
  trip(call: Call, source: Source, millis: number): Announced {
    const time = now(call.clock)
    this.openedAt = time - (this.evidence.isSilent(millis, time) ? millis : 0)
    return this.open(call, source)
  }

  /** For a call that finds the circuit anything but closed. After a long silence, the outage may be long over. */
  noteCall(time: number, lastCallAt: number): void {
    if (this.openedAt === undefined) return
    this.callsSinceOpened++
    if (time - Math.max(lastCallAt, this.openedAt) < rules.silence || !this.evidence.isIdle) return
    this.openedAt = time
    this.evidence.forgetRun()
  }

  /** The age of the outage, which is 0 while the circuit is closed. */
  ageAt(time: number): number {
    return time - (this.openedAt ?? time)
  }

  breakLeft(time: number): number {
    const { phase } = this
    return phase._tag === "Open" ? Math.max(0, phase.until - time) : 0
  }

  probeTimeout(time: number): number {
    return this.options.probeTimeout ?? this.pauseAt(time)
  }

  breakAfter(failedProbes: number, time: number, context: Context.Context<never>): number {
    const { breakDuration } = this.options
    if (breakDuration === undefined) return this.pauseAt(time)
    const breaks = new Breaks()
    const health = { ...this.health(time), failedProbes }
    const next = (): number =>
      breaks.next(breakDuration, health, this.lastFailure?.value, context, this.source, () => {})
    if (typeof breakDuration === "object") for (let i = 0; i < Math.min(failedProbes, mostSteps); i++) next()
    return next()
  }

  reset(call: Call, byHand: boolean): Announced {
    this.forget()
    if (byHand) {
      this.evidence.forgetRun()
      this.ramp = this.openedAt = undefined
      this.onMoved?.()
    }
    return this.state.phase._tag === "Closed" ? undefined : this.moveTo(call, this.source, { _tag: "Closed" })
  }

  open(call: Call, source: Source): Announced {
    const time = now(call.clock)
    const { context } = Fiber.getCurrent()!
    const late = (millis: number): void => {
      if (this.phase === phase) this.endBreakAt(context, time + millis)
    }
    const { breakDuration } = this.options
    const millis =
      breakDuration === undefined
        ? this.pauseAt(time)
        : (this.breaks ??= new Breaks()).next(
            breakDuration,
            this.health(time),
            this.lastFailure?.value,
            context,
            source,
            late
          )
    const phase: Phase = { _tag: "Open", until: time + millis }
    return this.moveTo(call, source, phase, millis)
  }

  endBreakAt(context: Context.Context<never>, until: number): void {
    this.state.amend(context, { ...this.phase, _tag: "Open", until })
    this.onMoved?.()
  }

  /**
   * Commits a transition and starts its hook. The hook gets a fiber of its own, so that
   * none is lost because the caller that happened to cause it is interrupted.
   */
  moveTo(call: Call, source: Source, phase: Phase, breakMillis: number = Infinity): Announced {
    const { context } = Fiber.getCurrent()!
    const change = { from: this.state.phase._tag, to: phase._tag }
    const time = now(call.clock)
    if (phase._tag === "Closed") this.recover(time)
    else [this.openedAt, this.ramp] = [this.openedAt ?? time, undefined]
    if (phase._tag === "Closed") this.outSince = undefined
    else if (phase._tag === "Isolated" || change.from === "Closed" || change.from === "Isolated")
      this.outSince = call.clock.currentTimeMillisUnsafe()
    this.state.set(context, phase)
    this.onMoved?.()

    const announce = <Ev extends Event.Event>(hook: Hook<Ev, unknown> | undefined, fields: Fields<Ev>): Announced => {
      if (hook === undefined && call.observer === undefined) return undefined
      const event = eventOf<Ev>(call, source, fields)
      const done = Deferred.makeUnsafe<void>()
      // An earlier hook may be waiting for this very caller, and this one for the connection that its transaction holds.
      const mayWait = hook && this.outbox.length === 0 && (this.hooks?.isIdle ?? true) && !isInTransaction(context)
      this.inTurn(() => {
        call.observer?.event(event, call)
        if (hook === undefined) return
        this.hooks ??= new HookQueue()
        this.hooks.add(context, runHook(call, hook, event), () => Deferred.doneUnsafe(done, Effect.void))
      })
      return mayWait ? Deferred.await(done) : undefined
    }
    const { onClosed, onHalfOpened, onOpened } = this.options
    if (phase._tag === "Closed") return announce(onClosed, { _tag: "CircuitClosed", ...change })
    if (phase._tag === "HalfOpen") return announce(onHalfOpened, { _tag: "CircuitHalfOpened", ...change })
    const breakDuration = Duration.millis(breakMillis)
    return announce(onOpened, { _tag: "CircuitOpened", ...change, breakDuration, cause: this.lastFailure?.value })
  }

  /** A listener or a hook can cause the next transition, which must not be announced before this one is. */
  private inTurn(announce: () => void): void {
    if (this.outbox.push(announce) > 1) return
    for (const next of this.outbox) next()
    this.outbox.length = 0
  }

  private pauseAt(time: number): number {
    return pauseAt(this.ageAt(time), this.callsSinceOpened)
  }

  private recover(time: number): void {
    const { evidence, options } = this
    const age = this.ageAt(time)
    if (age >= rules.falseAlarm) evidence.forgetRun()
    // A ramp holds calls back, so it is only for a breaker that lets them wait, and that knows what is usual.
    const ramps =
      age >= rules.realOutage &&
      options.breakDuration === undefined &&
      options.maxWait !== 0 &&
      evidence.usualMillis >= 0
    this.ramp = ramps ? new Ramp(evidence.usualMillis, evidence.usualConcurrency, time) : undefined
    this.openedAt = undefined
    this.forget()
  }

  private forget(): void {
    this.sample = new Sample(this.options)
    this.breaks = undefined
    this.failedProbes = this.callsSinceOpened = 0
    this.lastFailure = undefined
  }
}
