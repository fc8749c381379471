/** Who decides on a circuit's probes and orders: this process alone, or all that share the circuit. */
import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type { AnyEffect } from "../../kernel/call/ambient.ts"
import type { Call, Step } from "../../kernel/call/call.ts"
import type { Source } from "../../kernel/errors/errors.ts"
import { now } from "../../kernel/runtime/time.ts"
import type { Address } from "../../kernel/strategy/store.ts"
import { type CircuitSettings, defaultProbeTimeout, type Health } from "./options.ts"

export { type CircuitSettings, defaultProbeTimeout }

export interface Probe {
  /** The half-open phase that admitted it. */
  readonly phase: Phase
  readonly expires: number
}

/** Each transition makes a new phase, so a call can tell by identity whether the one that admitted it still holds. */
export type Phase =
  | { readonly _tag: "Closed" }
  | { readonly _tag: "Open"; readonly until: number; readonly byHand?: true }
  | { readonly _tag: "HalfOpen" }
  | { readonly _tag: "Isolated" }

/** The hook of a transition, already running, for the caller to wait for. */
export type Announced = Effect.Effect<void> | undefined

/** The circuit as this process sees it. Calls go by this alone, and a store moves it. */
export interface Circuit {
  readonly options: CircuitSettings
  readonly phase: Phase
  /** Names the transitions that no call causes. */
  readonly source: Source
  failedProbes: number
  health(time: number): Health
  /** How long a probe that starts now holds its slot. */
  probeTimeout(time: number): number
  /** The break that follows so many failed probes. Asking changes nothing. */
  breakAfter(failedProbes: number, time: number, context: Context.Context<never>): number
  moveTo(call: Call, source: Source, phase: Phase, breakMillis?: number): Announced
  /** Corrects the end of the break under way. That is no transition, so nobody is told. */
  endBreakAt(context: Context.Context<never>, until: number): void
  /** Opens it for the next break. */
  open(call: Call, source: Source): Announced
  /** Closes it and empties its sample. */
  reset(call: Call, byHand: boolean): Announced
}

/** `"full"` if every slot is taken, and `"moved"` if the circuit is no longer in need of probes. */
export type ProbeAnswer = Probe | "full" | "moved"

export type Order = { readonly action: "isolate" | "close" } | { readonly action: "open"; readonly until: number }

export interface CircuitStore {
  /** Called for each call. Returns what the call is to do in place of going by the circuit, as in an outage. */
  onCall(call: Call, source: Source, next: Step): AnyEffect | undefined
  /** Called after an outcome has gone into the sample. */
  onOutcome(): void
  takeProbe(call: Call, source: Source, done: (answer: ProbeAnswer, announced: Announced) => void): void
  settleProbe(call: Call, source: Source, probe: Probe, passed: boolean): Announced
  /** A call has succeeded that is no probe of the present phase. `wasProbe` tells that it was one of an earlier phase. */
  onLateSuccess(call: Call, source: Source, wasProbe: boolean): Announced
  /** Frees its slot, if that is still taken. */
  freeProbe(probe: Probe): void
  order(call: Call, order: Order): Effect.Effect<void, unknown>
  /** Called when the breaker is dropped, or was built for a reload that has kept the old one. */
  retire(): void
}

/** What a shared store offers a breaker. */
export interface CircuitBackend {
  circuitBreaker(address: Address, circuit: Circuit, context: Context.Context<never>): CircuitStore
}

/** The probes of one half-open phase. */
interface Round {
  readonly phase: Phase
  readonly running: Set<Probe>
  ended: number
  failed: number
}

export class MemoryCircuitStore implements CircuitStore {
  private readonly circuit: Circuit
  private round: Round | undefined = undefined

  constructor(circuit: Circuit) {
    this.circuit = circuit
  }

  onCall(): undefined {}

  onOutcome(): void {}

  takeProbe(call: Call, source: Source, done: (answer: ProbeAnswer, announced: Announced) => void): void {
    const { options, phase: seen } = this.circuit
    const time = now(call.clock)
    const phase: Phase = seen._tag === "HalfOpen" ? seen : { _tag: "HalfOpen" }
    const { ended, running } = this.roundOf(phase)
    for (const probe of running) if (probe.expires <= time) running.delete(probe)
    if (running.size + ended >= Math.max(options.probes, ended + 1)) return done("full", undefined)
    const probe = { phase, expires: time + this.circuit.probeTimeout(time) }
    running.add(probe)
    done(probe, phase === seen ? undefined : this.circuit.moveTo(call, source, phase))
  }

  settleProbe(call: Call, source: Source, probe: Probe, passed: boolean): Announced {
    const { circuit } = this
    const round = this.roundOf(probe.phase)
    if (passed || ++round.failed <= (circuit.options.probeFailures ?? 0)) {
      round.running.delete(probe)
      return ++round.ended >= circuit.options.probes ? circuit.moveTo(call, source, { _tag: "Closed" }) : undefined
    }
    circuit.failedProbes++
    return circuit.open(call, source)
  }

  onLateSuccess(call: Call, source: Source): Announced {
    const { phase } = this.circuit
    const isOwn = phase._tag === "HalfOpen" || (phase._tag === "Open" && !phase.byHand)
    return isOwn ? this.circuit.moveTo(call, source, { _tag: "Closed" }) : undefined
  }

  freeProbe(probe: Probe): void {
    this.round?.running.delete(probe)
  }

  order(call: Call, order: Order): Effect.Effect<void> {
    const { circuit } = this
    if (order.action === "close") return circuit.reset(call, true) ?? Effect.void
    // Only closing ends an isolation.
    if (circuit.phase._tag === "Isolated") return Effect.void
    const until = order.action === "open" ? order.until : Infinity
    const phase: Phase = order.action === "open" ? { _tag: "Open", until, byHand: true } : { _tag: "Isolated" }
    return circuit.moveTo(call, circuit.source, phase, until - now(call.clock)) ?? Effect.void
  }

  retire(): void {}

  private roundOf(phase: Phase): Round {
    if (this.round?.phase !== phase) this.round = { phase, running: new Set(), ended: 0, failed: 0 }
    return this.round
  }
}
