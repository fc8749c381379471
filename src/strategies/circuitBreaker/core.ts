/** Lets a call through a circuit, or not, and counts its outcome. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import { instant } from "../../algorithms/instant.ts"
import type { AnyEffect } from "../../kernel/call/ambient.ts"
import { type Call, type Step, whenDone } from "../../kernel/call/call.ts"
import { enforced, enforcingLike } from "../../kernel/call/enforcement.ts"
import { type Readings, watched } from "../../kernel/call/observer.ts"
import { rejection, tell } from "../../kernel/call/report.ts"
import { BrokenCircuit, IsolatedCircuit, type Source } from "../../kernel/errors/errors.ts"
import { nameOf } from "../../kernel/errors/lightErrors.ts"
import { httpSummary, withHiddenCause } from "../../kernel/errors/summary.ts"
import { whenOver } from "../../kernel/outcome/scopes.ts"
import { verdictOf } from "../../kernel/outcome/verdict.ts"
import { warnOnce } from "../../kernel/runtime/log.ts"
import { now, reportedWait } from "../../kernel/runtime/time.ts"
import { type Core, sourceOf } from "../../kernel/strategy/core.ts"
import { LocalCircuit } from "./circuit.ts"
import type { CircuitSettings } from "./options.ts"
import type { Announced, Circuit, CircuitStore, Phase, Probe } from "./store.ts"

const alarming = ["CircuitOpened"] as const

/** A circuit that is not closed can be dropped once nobody has called it for this long after its break. */
const forgottenAfter = { crowded: 3_600_000, otherwise: 14 * 86_400_000 }

export class Breaker implements Core {
  readonly kind = "circuitBreaker"
  readonly name: string
  readonly circuit: LocalCircuit
  readonly store: CircuitStore
  /** When the last call came that found the circuit anything but closed. */
  private turnedAwayAt = -Infinity

  constructor(name: string | undefined, options: CircuitSettings, storeFor: (circuit: Circuit) => CircuitStore) {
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
    const enter: Step = (call) => this.enter(call, source, next)
    return enforcingLike(next, (call) => {
      watched(call, source, this)
      const { onOpened, store } = this.options
      const mayWait =
        this.circuit.phase._tag !== "Closed" ||
        onOpened !== undefined ||
        store !== undefined ||
        call.traits?.opening !== undefined
      return mayWait ? enforced(call, enter) : enter(call)
    })
  }

  get alarming(): Core["alarming"] {
    return alarming
  }

  readings(): Readings {
    return { circuit: this.circuit.phase._tag }
  }

  atRest(time: number, crowded?: boolean): boolean {
    const { phase, sample } = this.circuit
    if (phase._tag === "Closed") return time - sample.troubledAt >= this.options.samplingDuration
    const since = Math.max(this.turnedAwayAt, phase._tag === "Open" ? phase.until : -Infinity)
    return phase._tag !== "Isolated" && time - since >= forgottenAfter[crowded ? "crowded" : "otherwise"]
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

  retune(fresh: Breaker): Core {
    const [old, next] = [this.options, fresh.options]
    if (old.store !== next.store) return fresh
    if (old.samplingDuration !== next.samplingDuration || old.samplingCount !== next.samplingCount) {
      this.circuit.sample = fresh.circuit.sample
    }
    this.circuit.options = next
    fresh.store.retire()
    return this
  }

  private enter(call: Call, source: Source, next: Step): AnyEffect {
    const instead = this.store.onCall(call, source, next)
    if (instead !== undefined) return instead
    const { phase } = this.circuit
    if (phase._tag === "Closed") return this.judged(call, source, next, phase, undefined)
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
    const error = rejection(BrokenCircuit, { source, retryAfter: reportedWait(wait) })
    const cause = httpSummary(lastFailure)
    return Effect.fail(cause === undefined ? withHiddenCause(error, lastFailure) : Object.assign(error, { cause }))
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
          if (mine?.phase === circuit.phase) return this.judged(call, source, next, mine.phase, mine)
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
  private judged(call: Call, source: Source, next: Step, phase: Phase, probe: Probe | undefined): AnyEffect {
    const start = this.options.slowCall === undefined ? Infinity : now(call.clock)
    if (call.traits?.opening !== undefined) return this.judgedStream(call, source, next, phase, probe, start)
    let announced: Announced
    const counted = whenDone(
      next(call),
      (exit) => void (announced = this.settle(call, source, phase, probe, this.isSlow(call, start), exit))
    )
    const mayWait = probe !== undefined || this.options.onOpened !== undefined
    return mayWait ? Effect.onExitPrimitive(counted, () => announced, true) : counted
  }

  /** A stream counts once, when it is over. A probe cannot wait for that, so a failure after its first item counts anew. */
  private judgedStream(
    call: Call,
    source: Source,
    next: Step,
    phase: Phase,
    probe: Probe | undefined,
    start: number
  ): AnyEffect {
    let slow = false
    let probeCounted: Exit.Exit<unknown, unknown> | undefined
    const opened = whenDone(next(call), (exit) => {
      slow = this.isSlow(call, start)
      if (probe !== undefined) void this.settle(call, source, phase, probe, slow, (probeCounted = exit))
    })
    return whenOver(call, opened, (exit) => {
      const current = probe === undefined ? phase : this.circuit.phase
      if (current._tag === "Closed" && exit !== probeCounted)
        void this.settle(call, source, current, undefined, slow, exit)
    })
  }

  private isSlow(call: Call, start: number): boolean {
    return start !== Infinity && now(call.clock) - start >= (this.options.slowCall?.after ?? Infinity)
  }

  private settle(
    call: Call,
    source: Source,
    phase: Phase,
    probe: Probe | undefined,
    slow: boolean,
    exit: Exit.Exit<unknown, unknown>
  ): Announced {
    const verdict = verdictOf(this.options, call, exit, "neither")
    if (verdict === "neither" || this.circuit.phase !== phase) return undefined
    const time = now(call.clock)
    const failed = verdict === "failure"
    // A probe that was given up on has been replaced. Its success is news all the same.
    if (probe !== undefined && probe.expires <= time && (failed || slow)) return undefined
    if (failed) this.circuit.lastFailure = exit._tag === "Success" ? exit.value : Cause.squash(exit.cause)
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
