/** Lets a call through a circuit, or not, and counts its outcome. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import { instant } from "../../algorithms/instant.ts"
import type { AnyEffect } from "../../kernel/call/ambient.ts"
import { type Call, type Step, whenDone } from "../../kernel/call/call.ts"
import { type Readings, watched } from "../../kernel/call/observer.ts"
import { rejection, tell } from "../../kernel/call/report.ts"
import { BrokenCircuit, IsolatedCircuit, type Source } from "../../kernel/errors/errors.ts"
import { nameOf } from "../../kernel/errors/source.ts"
import { whenOver } from "../../kernel/outcome/scopes.ts"
import { type Verdict, verdictOf } from "../../kernel/outcome/verdict.ts"
import { warnOnce } from "../../kernel/runtime/log.ts"
import { now, reportedWait } from "../../kernel/runtime/time.ts"
import { type Core, sourceOf } from "../../kernel/strategy/core.ts"
import { Failure, LocalCircuit } from "./circuit.ts"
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

export class Breaker implements Core {
  readonly kind = "circuitBreaker"
  readonly name: string
  readonly circuit: LocalCircuit
  readonly store: CircuitStore
  private readonly judge: Judge | undefined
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

  get alarming(): Core["alarming"] {
    return alarming
  }

  get isolated(): boolean {
    return this.circuit.phase._tag === "Isolated"
  }

  readings(): Readings {
    return { circuit: this.circuit.phase._tag }
  }

  atRest(time: number, crowded?: boolean): boolean {
    const { phase, sample } = this.circuit
    const forgotten = forgottenAfter[crowded ? "crowded" : "otherwise"]
    if (phase._tag === "Closed")
      return (
        time - sample.troubledAt >=
        (sample.hasLastingTrouble(this.options, time) ? forgotten : this.options.samplingDuration)
      )
    const since = Math.max(this.turnedAwayAt, phase._tag === "Open" ? phase.until : -Infinity)
    return phase._tag !== "Isolated" && time - since >= forgotten
  }

  breakLeft(time: number): number {
    const { phase } = this.circuit
    return phase._tag === "Open" ? Math.max(0, phase.until - time) : 0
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
      if (this.isolated) fresh.isolateNow(call)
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
  private isolateNow(call: Call): void {
    const { context } = Fiber.getCurrent()!
    this.circuit.state.set(context, { _tag: "Isolated" })
    Effect.runForkWith(context)(Effect.ignore(this.store.order(call, { action: "isolate" })))
  }

  private enter(call: Call, source: Source, next: Step): AnyEffect {
    const instead = this.store.onCall(call, source, next)
    if (instead !== undefined) return instead
    const { phase } = this.circuit
    if (phase._tag === "Closed") return this.counted(call, source, next, phase, undefined)
    this.turnedAwayAt = now(call.clock)
    const wait = phase._tag === "Open" ? phase.until - this.turnedAwayAt : 0
    return phase._tag === "Isolated" || wait >= instant
      ? this.reject(call, source, next, wait)
      : this.probe(call, source, next)
  }

  private reject(call: Call, source: Source, next: Step, wait: number): AnyEffect {
    const { lastFailure, phase } = this.circuit
    if (this.options.mode === "observe" && phase._tag !== "Isolated") return next(call)
    tell(call, source, { _tag: "CircuitRejected", state: phase._tag })
    if (phase._tag === "Isolated") return Effect.fail(rejection(IsolatedCircuit, { source }))
    return Effect.fail(
      rejection(BrokenCircuit, { source, retryAfter: reportedWait(wait), cause: lastFailure?.summary })
    )
  }

  /** The break was over a moment ago: lets the call through as a probe, if there is a slot for one. */
  private probe(call: Call, source: Source, next: Step): AnyEffect {
    const { circuit, store } = this
    const seen = circuit.phase
    let mine: Probe | undefined
    let over = false
    const admitted = Effect.callback<unknown, unknown>((resume) => {
      if (circuit.phase !== seen) return resume(this.enter(call, source, next))
      store.takeProbe(call, source, (answer, announced) => {
        if (typeof answer === "object") mine = answer
        if (over) return mine && store.freeProbe(mine)
        // The hook may have isolated or closed the circuit.
        const go = (): AnyEffect => {
          if (mine?.phase === circuit.phase) return this.counted(call, source, next, mine.phase, mine)
          return answer === "full" ? this.reject(call, source, next, 0) : this.enter(call, source, next)
        }
        resume(Effect.flatMap(announced ?? Effect.void, go))
      })
    })
    return whenDone(admitted, () => {
      over = true
      if (mine !== undefined) store.freeProbe(mine)
    })
  }

  /** Runs the call and counts its outcome. The counting cannot be interrupted, but the wait for a hook can. */
  private counted(call: Call, source: Source, next: Step, phase: Phase, probe: Probe | undefined): AnyEffect {
    const start = now(call.clock)
    if (call.traits?.opening !== undefined) return this.countedStream(call, source, next, phase, probe, start)
    let announced: Announced
    const counted = whenDone(
      next(call),
      (exit) => void (announced = this.settle(call, source, phase, probe, now(call.clock) - start, exit))
    )
    const mayWait = probe !== undefined || this.options.onOpened !== undefined
    return mayWait ? Effect.onExitPrimitive(counted, () => announced, true) : counted
  }

  /** A stream counts once, when it is over. A probe cannot wait for that, so a failure after its first item counts anew. */
  private countedStream(
    call: Call,
    source: Source,
    next: Step,
    phase: Phase,
    probe: Probe | undefined,
    start: number
  ): AnyEffect {
    let millis = 0
    let probeCounted: Exit.Exit<unknown, unknown> | undefined
    const opened = whenDone(next(call), (exit) => {
      millis = now(call.clock) - start
      if (probe !== undefined) void this.settle(call, source, phase, probe, millis, (probeCounted = exit))
    })
    return whenOver(call, opened, (exit) => {
      const current = probe === undefined ? phase : this.circuit.phase
      if (current._tag === "Closed" && exit !== probeCounted)
        void this.settle(call, source, current, undefined, millis, exit)
    })
  }

  private settle(
    call: Call,
    source: Source,
    phase: Phase,
    probe: Probe | undefined,
    millis: number,
    exit: Exit.Exit<unknown, unknown>
  ): Announced {
    const known = this.judge?.(call, exit, millis)
    // Only a judge can tell that an interruption was the end of a hang.
    const verdict = known?.hung ? "failure" : verdictOf(this.options, call, exit, "neither", known?.health)
    if (verdict === "neither" || this.circuit.phase !== phase) return undefined
    const time = now(call.clock)
    const failed = verdict === "failure"
    const slow = millis >= (this.options.slowCall?.after ?? Infinity)
    // A probe that was given up on has been replaced. Its success is news all the same.
    if (probe !== undefined && probe.expires <= time && (failed || slow)) return undefined
    if (failed)
      this.circuit.lastFailure = new Failure(
        known?.hung ?? (exit._tag === "Success" ? exit.value : Cause.squash(exit.cause))
      )
    if (probe !== undefined) return this.store.settleProbe(call, source, probe, !failed && !slow)
    const trips = this.circuit.sample.record(this.options, time, failed, slow)
    if (!trips && this.circuit.sample.isTooThin(this.options, time)) {
      warnOnce(
        `Circuit ${nameOf(source)} stays closed though every call fails, since it gets fewer than its minimumThroughput of ${this.options.minimumThroughput} calls. Lower that, or set consecutiveFailures.`
      )
    }
    const announced = trips ? this.circuit.open(call, source) : undefined
    this.store.onOutcome()
    return announced
  }
}
