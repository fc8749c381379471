/** The breaker's state machine. Every decision is synchronous, so no call acts on a state that is about to change. */
import * as Cause from "effect/Cause"
import * as Deferred from "effect/Deferred"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import { Sample } from "../../algorithms/tripRule.ts"
import { BrokenCircuit, IsolatedCircuit, type Source } from "../../core/Errors.ts"
import type * as Event from "../../core/Event.ts"
import type { AnyEffect } from "../../core/internal/ambient.ts"
import { type Call, type Step, whenDone } from "../../core/internal/call.ts"
import { type Core, sourceOf } from "../../core/internal/core.ts"
import type { Readings } from "../../core/internal/observer.ts"
import { eventOf, type Fields, type Hook, rejection, runHook, tell } from "../../core/internal/report.ts"
import { instant, now, reportedWait } from "../../core/internal/time.ts"
import type { Health } from "../CircuitBreaker.ts"
import { Breaks } from "./circuitBreak.ts"
import type { CircuitControl, CircuitSettings } from "./circuitOptions.ts"
import { CircuitState, type Phase, type Probe } from "./circuitState.ts"
import { verdictOf } from "./verdict.ts"

/** The hook of a transition, already running, for the caller to wait for. */
export type Announced = Effect.Effect<void> | undefined

export class Circuit implements CircuitControl {
  readonly kind = "circuitBreaker"
  readonly name: string
  readonly state = new CircuitState()
  options: CircuitSettings
  /** Names the transitions that no call causes. */
  protected source: Source
  protected sample: Sample
  protected failedProbes = 0
  private readonly outbox: Array<() => void> = []
  private breaks = new Breaks()
  private lastFailure: unknown

  constructor(name: string | undefined, options: CircuitSettings) {
    this.name = name ?? this.kind
    this.options = options
    this.source = sourceOf(this, undefined)
    this.sample = new Sample(options)
  }

  link(next: Step, pipeline: string | undefined): Step {
    const source = sourceOf(this, pipeline)
    if (pipeline !== undefined) this.source = source
    return (call) => {
      call.observer?.watch(source, this)
      return this.enter(call, source, next)
    }
  }

  health(time: number): Health {
    const figures = this.sample.figures(time)
    const failureRatio = figures.calls === 0 ? 0 : figures.failures / figures.calls
    return { ...figures, failureRatio, failedProbes: this.failedProbes }
  }

  isolate(call: Call): Effect.Effect<void, unknown> {
    return (this.state.phase._tag !== "Isolated" && this.moveTo(call, this.source, { _tag: "Isolated" })) || Effect.void
  }

  close(call: Call): Effect.Effect<void, unknown> {
    return this.reset(call) ?? Effect.void
  }

  readings(): Readings {
    return { circuit: this.state.phase._tag }
  }

  atRest(time: number): boolean {
    return this.state.phase._tag === "Closed" && time - this.sample.troubledAt >= this.options.samplingDuration
  }

  retune(fresh: Circuit): Core {
    const [old, next] = [this.options, fresh.options]
    if (old.store !== next.store) return fresh
    if (old.samplingDuration !== next.samplingDuration || old.samplingCount !== next.samplingCount) {
      this.sample = fresh.sample
    }
    this.options = next
    return this
  }

  protected reset(call: Call): Announced {
    this.forget()
    return this.state.phase._tag === "Closed" ? undefined : this.moveTo(call, this.source, { _tag: "Closed" })
  }

  protected enter(call: Call, source: Source, next: Step): AnyEffect {
    const phase = this.state.phase
    if (phase._tag === "Closed") return this.judged(call, source, next, phase, undefined)
    const wait = phase._tag === "Open" ? phase.until - now(call.clock) : 0
    return phase._tag === "Isolated" || wait >= instant
      ? this.reject(call, source, wait)
      : this.probe(call, source, next)
  }

  protected reject(call: Call, source: Source, wait: number): AnyEffect {
    const state = this.state.phase._tag
    tell(call, source, { _tag: "CircuitRejected", state })
    return Effect.fail(
      state === "Isolated"
        ? rejection(IsolatedCircuit, { source })
        : rejection(BrokenCircuit, { source, retryAfter: reportedWait(wait), cause: this.lastFailure })
    )
  }

  /** The break was over a moment ago: lets the call through as a probe, if there is a slot for one. */
  protected probe(call: Call, source: Source, next: Step): AnyEffect {
    const seen = this.state.phase
    let free: (() => void) | undefined
    const admitted = Effect.suspend(() => {
      if (this.state.phase !== seen) return this.enter(call, source, next)
      const time = now(call.clock)
      const phase: Phase = seen._tag === "HalfOpen" ? seen : { _tag: "HalfOpen", running: new Set(), passed: 0 }
      for (const probe of phase.running) if (probe.expires <= time) phase.running.delete(probe)
      if (phase.running.size + phase.passed >= Math.max(this.options.probes, phase.passed + 1)) {
        return this.reject(call, source, 0)
      }
      const probe = { expires: time + this.options.probeTimeout }
      phase.running.add(probe)
      free = () => phase.running.delete(probe)
      const announced = phase === seen ? undefined : this.moveTo(call, source, phase)
      if (announced === undefined) return this.judged(call, source, next, phase, probe)
      // The hook may have isolated or closed the circuit.
      return Effect.flatMap(announced, () =>
        this.state.phase === phase ? this.judged(call, source, next, phase, probe) : this.enter(call, source, next)
      )
    })
    return whenDone(admitted, () => free?.())
  }

  /** Runs the call and counts its outcome. The counting cannot be interrupted, but the wait for a hook can. */
  protected judged(call: Call, source: Source, next: Step, phase: Phase, probe: Probe | undefined): AnyEffect {
    const start = this.options.slowCall === undefined ? Infinity : now(call.clock)
    let announced: Announced
    const counted = whenDone(next(call), (exit) => (announced = this.settle(call, source, phase, probe, start, exit)))
    const mayWait = probe !== undefined || this.options.onOpened !== undefined
    return mayWait ? Effect.onExitPrimitive(counted, () => announced, true) : counted
  }

  private settle(
    call: Call,
    source: Source,
    phase: Phase,
    probe: Probe | undefined,
    start: number,
    exit: Exit.Exit<unknown, unknown>
  ): Announced {
    const verdict = verdictOf(this.options, exit)
    if (verdict === "neither" || this.state.phase !== phase) return undefined
    const time = now(call.clock)
    if (probe !== undefined && probe.expires <= time) return undefined
    const failed = verdict === "failure"
    const slow = time - start >= (this.options.slowCall?.after ?? Infinity)
    if (failed) this.lastFailure = exit._tag === "Success" ? exit.value : Cause.squash(exit.cause)
    if (probe !== undefined) return this.probed(call, source, probe, !failed && !slow)
    return this.record(call, source, time, failed, slow)
  }

  protected record(call: Call, source: Source, time: number, failed: boolean, slow: boolean): Announced {
    return this.sample.record(this.options, time, failed, slow) ? this.open(call, source) : undefined
  }

  protected probed(call: Call, source: Source, probe: Probe, passed: boolean): Announced {
    const phase = this.state.phase
    if (passed && phase._tag === "HalfOpen") {
      phase.running.delete(probe)
      return ++phase.passed >= this.options.probes ? this.moveTo(call, source, { _tag: "Closed" }) : undefined
    }
    this.failedProbes++
    return this.open(call, source)
  }

  protected open(call: Call, source: Source): Announced {
    const time = now(call.clock)
    const phase: Phase = { _tag: "Open", until: time }
    const millis = this.nextBreak(source, time, (late) => (phase.until = time + late))
    phase.until += millis
    return this.moveTo(call, source, phase, millis)
  }

  protected nextBreak(source: Source, time: number, late: (millis: number) => void): number {
    return this.breaks.next(this.options.breakDuration, this.health(time), Fiber.getCurrent()!.context, source, late)
  }

  /**
   * Commits a transition and starts its hook. The hook gets a fiber of its own, so that hooks start in the order of the
   * transitions, and none is lost because the caller that happened to cause it is interrupted.
   */
  protected moveTo(call: Call, source: Source, phase: Phase, breakMillis: number = Infinity): Announced {
    const { context } = Fiber.getCurrent()!
    const change = { from: this.state.phase._tag, to: phase._tag }
    if (phase._tag === "Closed") this.forget()
    this.state.set(context, phase)

    const announce = <Ev extends Event.Event>(hook: Hook<Ev, unknown> | undefined, fields: Fields<Ev>): Announced => {
      if (hook === undefined && call.observer === undefined) return undefined
      const event = eventOf<Ev>(call, source, fields)
      const done = Deferred.makeUnsafe<void>()
      this.inTurn(() => {
        call.observer?.event(event)
        const running = Effect.runForkWith(context)(hook === undefined ? Effect.void : runHook(call, hook, event))
        running.addObserver(() => Deferred.doneUnsafe(done, Effect.void))
      })
      return hook && Deferred.await(done)
    }
    const { onClosed, onHalfOpened, onOpened } = this.options
    if (phase._tag === "Closed") return announce(onClosed, { _tag: "CircuitClosed", ...change })
    if (phase._tag === "HalfOpen") return announce(onHalfOpened, { _tag: "CircuitHalfOpened", ...change })
    const breakDuration = Duration.millis(breakMillis)
    return announce(onOpened, { _tag: "CircuitOpened", ...change, breakDuration, cause: this.lastFailure })
  }

  /** A listener or a hook can cause the next transition, which must not be announced before this one is. */
  private inTurn(announce: () => void): void {
    if (this.outbox.push(announce) > 1) return
    for (const next of this.outbox) next()
    this.outbox.length = 0
  }

  private forget(): void {
    this.sample = new Sample(this.options)
    this.breaks = new Breaks()
    this.failedProbes = 0
    this.lastFailure = undefined
  }
}
