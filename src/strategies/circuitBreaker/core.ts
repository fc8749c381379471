/** Lets a call through a circuit, or not, and counts its outcome. */
import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import { instant } from "../../algorithms/instant.ts"
import { type AnyEffect, expiryOf } from "../../kernel/call/ambient.ts"
import { type Call, type Step, whenDone } from "../../kernel/call/call.ts"
import { holding, Holdings } from "../../kernel/call/enclosing.ts"
import { type Readings, watched } from "../../kernel/call/observer.ts"
import { rejection, tell } from "../../kernel/call/report.ts"
import type { Any } from "../../kernel/call/types.ts"
import { BrokenCircuit, IsolatedCircuit, type Source } from "../../kernel/errors/errors.ts"
import { nameOf } from "../../kernel/errors/source.ts"
import { valueOrCause } from "../../kernel/outcome/outcome.ts"
import { whenOver } from "../../kernel/outcome/scopes.ts"
import { type Verdict, verdictOf } from "../../kernel/outcome/verdict.ts"
import { warnOnce } from "../../kernel/runtime/log.ts"
import { now, reportedWait } from "../../kernel/runtime/time.ts"
import { type Core, type Outage, sourceOf } from "../../kernel/strategy/core.ts"
import { toStrategy } from "../../kernel/strategy/facade.ts"
import { Failure, LocalCircuit } from "./circuit.ts"
import { controlsOf } from "./controls.ts"
import { Gate, noSlot } from "./gate.ts"
import type { CircuitSettings } from "./options.ts"
import type { Announced, Circuit, CircuitStore, Phase, Probe } from "./store.ts"

const alarming = ["CircuitOpened"] as const

/** A circuit that is open, or on its way there, can be dropped once nobody has called it for this long. */
const forgottenAfter = { crowded: 3_600_000, otherwise: 14 * 86_400_000 }

/** What the HTTP client knows of an outcome. `hung` is the error of the timeout that has interrupted a hanging attempt. */
export type Judge = (
  call: Call,
  exit: Exit.Exit<unknown, unknown>,
  millis: number
) => { readonly health: Verdict; readonly hung: unknown } | undefined

/** One call's way through the circuit. */
interface Passage {
  readonly call: Call
  readonly source: Source
  /** The one that admitted it. */
  readonly phase: Phase
  readonly probe: Probe | undefined
  /** From 1, once it has begun. */
  number: number
  start: number
  /** Until its answer, or a stream's first item. */
  millis: number
}

export class Breaker implements Core {
  readonly kind = "circuitBreaker"
  readonly name: string
  readonly circuit: LocalCircuit
  readonly store: CircuitStore
  private readonly judge: Judge | undefined
  /** Made when the first call may have to wait. */
  private gate: Gate | undefined = undefined
  /** When the last call came that found the circuit anything but closed. */
  private turnedAwayAt = -Infinity

  constructor(
    name: string | undefined,
    options: CircuitSettings,
    storeFor: (circuit: Circuit) => CircuitStore,
    judge: Judge | undefined
  ) {
    this.judge = judge
    this.name = name ?? this.kind
    this.circuit = new LocalCircuit(options, sourceOf(this, undefined))
    this.store = storeFor(this.circuit)
  }

  get options(): CircuitSettings {
    return this.circuit.options
  }

  link(next: Step, pipeline: string | undefined): Step {
    const source = sourceOf(this, pipeline)
    if (pipeline !== undefined) this.circuit.source = source
    return (call) => {
      watched(call, source, this)
      return this.enter(call, source, next)
    }
  }

  present(): Any {
    return toStrategy<Any>(this, controlsOf(this.circuit, this.store))
  }

  get alarming(): Core["alarming"] {
    return alarming
  }

  get isolated(): boolean {
    return this.circuit.phase._tag === "Isolated"
  }

  get outage(): Outage | undefined {
    const { lastFailure, outSince } = this.circuit
    return outSince === undefined ? undefined : { since: outSince, isIsolation: this.isolated, failure: lastFailure }
  }

  readings(): Readings {
    return { circuit: this.circuit.phase._tag }
  }

  atRest(time: number): boolean {
    const { evidence, phase, sample } = this.circuit
    if (phase._tag !== "Closed") return this.abandonedFor(time) >= forgottenAfter.otherwise
    const lasts = this.options.byEvidence ? evidence.run > 0 : sample.hasLastingTrouble(this.options, time)
    return time - sample.troubledAt >= (lasts ? forgottenAfter.otherwise : this.options.samplingDuration)
  }

  /** A closed circuit loses only the failures that it has counted, so a crawler's dead hosts cannot fill a `Keyed`. */
  loss(time: number): number {
    if (this.circuit.phase._tag !== "Closed") return this.abandonedFor(time) >= forgottenAfter.crowded ? 0 : Infinity
    if (this.atRest(time) || time - this.circuit.sample.troubledAt >= forgottenAfter.crowded) return 0
    const { consecutiveFailures, failures } = this.circuit.health(time)
    return 1 - 1 / (1 + Math.max(1, consecutiveFailures, failures))
  }

  /** Of a circuit that is not closed: the time since its break ended or it was last called. */
  private abandonedFor(time: number): number {
    const { phase } = this.circuit
    if (phase._tag === "Isolated") return 0
    return time - Math.max(this.turnedAwayAt, phase._tag === "Open" ? phase.until : -Infinity)
  }

  breakLeft(time: number): number {
    return this.circuit.breakLeft(time)
  }

  controls(call: Call): ReturnType<NonNullable<Core["controls"]>> {
    const order = (action: "isolate" | "close"): Effect.Effect<void, unknown> =>
      Effect.suspend(() => this.store.order(call, { action }))
    return { isolate: order("isolate"), close: order("close") }
  }

  retire(): void {
    this.store.retire()
  }

  retune(fresh: Breaker, call: Call): Core {
    const [old, next] = [this.options, fresh.options]
    if (old.store !== next.store || this.name !== fresh.name) {
      if (this.isolated) fresh.isolateNow(call, this.circuit.outSince)
      return fresh
    }
    if (old.samplingDuration !== next.samplingDuration || old.samplingCount !== next.samplingCount) {
      this.circuit.sample = fresh.circuit.sample
    }
    this.circuit.options = next
    fresh.store.retire()
    return this
  }

  /** Without waiting for a store, which hears of it later. */
  private isolateNow(call: Call, since: number | undefined): void {
    const { context } = Fiber.getCurrent()!
    this.circuit.outSince = since
    this.circuit.state.set(context, { _tag: "Isolated" })
    Effect.runForkWith(context)(Effect.ignore(this.store.order(call, { action: "isolate" })))
  }

  private enter(call: Call, source: Source, next: Step): AnyEffect {
    const instead = this.store.onCall(call, source, next)
    if (instead !== undefined) return instead
    const { circuit } = this
    if (circuit.ramp?.isOver(now(call.clock))) circuit.ramp = undefined
    if (circuit.phase._tag === "Closed" && circuit.ramp === undefined)
      return this.counted(call, source, next, circuit.phase, undefined)
    return Effect.withFiber((fiber) => {
      // A call within one that has had its turn would wait for that one to end.
      if (!this.isolated && fiber.getRef(Holdings).some(([holder]) => holder === this)) return next(call)
      return this.takeTurn(call, source, (inner) => this.held(next(inner)))
    })
  }

  private held(work: AnyEffect): AnyEffect {
    const turn = [this]
    const running = Effect.updateContext(work, (context: Context.Context<never>) => holding(context, turn))
    return whenDone(running, () => void turn.pop())
  }

  private takeTurn(call: Call, source: Source, next: Step): AnyEffect {
    this.circuit.noteCall(now(call.clock), this.turnedAwayAt)
    const { maxWait, mode } = this.options
    if (maxWait === 0 || call.elsewhereIn === 0 || mode === "observe" || this.isolated)
      return this.admit(call, source, next, () =>
        mode === "observe" && !this.isolated ? next(call) : this.reject(call, source)
      )
    this.turnedAwayAt = now(call.clock)
    const otherwise = (): AnyEffect => (this.isolated ? this.reject(call, source) : Effect.succeed(noSlot))
    return (this.gate ??= this.newGate()).pass(call, source, () => this.admit(call, source, next, otherwise))
  }

  private newGate(): Gate {
    const gate = new Gate(this.circuit, (call, source) => this.reject(call, source))
    // The waiters run only when the transition has been announced.
    this.circuit.onMoved = () => gate.semaphore.drain(true)
    return gate
  }

  /** Lets the call through, as a probe if need be, or else does `otherwise`. */
  private admit(call: Call, source: Source, next: Step, otherwise: () => AnyEffect): AnyEffect {
    const { circuit, store } = this
    const seen = circuit.phase
    if (seen._tag === "Closed") return this.counted(call, source, next, seen, undefined)
    this.turnedAwayAt = now(call.clock)
    if (seen._tag === "Isolated" || circuit.breakLeft(this.turnedAwayAt) >= instant) return otherwise()
    const again = (): AnyEffect => this.store.onCall(call, source, next) ?? this.admit(call, source, next, otherwise)
    let mine: Probe | undefined
    let over = false
    const admitted = Effect.callback<unknown, unknown>((resume) => {
      if (circuit.phase !== seen) return resume(again())
      store.takeProbe(call, source, (answer, announced) => {
        if (typeof answer === "object") mine = answer
        if (over) return mine && store.freeProbe(mine)
        // The hook may have isolated or closed the circuit.
        const go = (): AnyEffect => {
          if (mine?.phase === circuit.phase) return this.counted(call, source, next, mine.phase, mine)
          return answer === "full" ? otherwise() : again()
        }
        resume(Effect.flatMap(announced ?? Effect.void, go))
      })
    })
    return whenDone(admitted, () => {
      over = true
      if (mine !== undefined) store.freeProbe(mine)
    })
  }

  private reject(call: Call, source: Source): Effect.Effect<never, unknown> {
    const { lastFailure, phase } = this.circuit
    tell(call, source, { _tag: "CircuitRejected", state: phase._tag })
    if (phase._tag === "Isolated") return Effect.fail(rejection(IsolatedCircuit, { source }))
    const retryAfter = reportedWait(this.circuit.breakLeft(now(call.clock)))
    return Effect.fail(rejection(BrokenCircuit, { source, retryAfter, cause: lastFailure?.summary }))
  }

  /** Runs the call and counts its outcome. The counting cannot be interrupted, but the wait for a hook can. */
  private counted(call: Call, source: Source, next: Step, phase: Phase, probe: Probe | undefined): AnyEffect {
    const passage: Passage = { call, source, phase, probe, number: 0, start: 0, millis: 0 }
    const { evidence } = this.circuit
    const begun = Effect.suspend(() => {
      passage.start = now(call.clock)
      passage.number = evidence.begin()
      return next(call)
    })
    const isStream = call.traits?.opening !== undefined
    let announced: Announced
    let settled: Exit.Exit<unknown, unknown> | undefined
    const answered = whenDone(begun, (exit) => {
      if (passage.number === 0) return
      evidence.end()
      passage.millis = now(call.clock) - passage.start
      if (!isStream || probe !== undefined) announced = this.settle(passage, (settled = exit))
    })
    // A stream counts once, when it is over. A probe cannot wait for that, so a failure after its first item counts anew.
    if (isStream) {
      return whenOver(call, answered, (exit) => {
        const current = probe === undefined ? phase : this.circuit.phase
        if (current._tag === "Closed" && exit !== settled)
          void this.settle({ ...passage, phase: current, probe: undefined }, exit)
      })
    }
    const mayWait = probe !== undefined || this.options.onOpened !== undefined
    return mayWait ? Effect.onExitPrimitive(answered, () => announced, true) : answered
  }

  private settle(passage: Passage, exit: Exit.Exit<unknown, unknown>): Announced {
    const { call, millis, number, probe, source } = passage
    const { circuit, options, store } = this
    const { evidence } = circuit
    const known = this.judge?.(call, exit, millis)
    // A timeout outside the breaker ends a hang with an interruption.
    const hung =
      known !== undefined
        ? known.hung
        : options.byEvidence && Exit.hasInterrupts(exit) && evidence.hasHung(millis)
          ? expiryOf(call)
          : undefined
    const verdict = hung === undefined ? verdictOf(options, call, exit, "neither", known?.health) : "failure"
    if (verdict === "neither") return undefined
    const time = now(call.clock)
    const failed = verdict === "failure"
    const slow = millis >= (options.slowCall?.after ?? Infinity)
    if (circuit.phase !== passage.phase) {
      // Failures come sooner than successes, which may show that there was no outage. A stream's end is too late to tell.
      const isNews = !failed && options.breakDuration === undefined && call.traits?.opening === undefined
      const announced = isNews ? store.onLateSuccess(call, source, probe !== undefined) : undefined
      if (isNews) evidence.succeed(number, millis, time, true)
      return announced
    }
    // A probe that was given up on has been replaced. Its success is news all the same.
    if (probe !== undefined && probe.expires <= time && (failed || slow) && options.probeTimeout !== undefined)
      return undefined
    if (failed) circuit.lastFailure = new Failure(hung ?? valueOrCause(exit))
    if (probe !== undefined) {
      const announced = store.settleProbe(call, source, probe, !failed && !slow)
      if (!failed && circuit.phase._tag === "Closed") evidence.succeed(number, millis, time, true)
      return announced
    }
    if (!failed) circuit.ramp?.answer(millis)
    if (!failed) evidence.succeed(number, millis, time, circuit.ramp !== undefined)
    const meetsRule = circuit.sample.record(options, time, failed, slow)
    const trips = options.byEvidence ? failed && evidence.fail(millis, time) : meetsRule
    if (!trips && circuit.sample.isTooThin(options, time)) {
      warnOnce(
        `Circuit ${nameOf(source)} stays closed though every call fails, since it gets fewer than its minimumThroughput of ${options.minimumThroughput} calls. Lower that, or set consecutiveFailures.`
      )
    }
    const announced = trips ? circuit.trip(call, source, millis) : undefined
    store.onOutcome()
    return announced
  }
}
