/** Who decides on a circuit's probes and orders: this process alone, or all that share the circuit. */
import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type { AnyEffect } from "../../kernel/call/ambient.ts"
import type { Call, Step } from "../../kernel/call/call.ts"
import type { Source } from "../../kernel/errors/errors.ts"
import { now } from "../../kernel/runtime/time.ts"
import type { Address } from "../../kernel/strategy/store.ts"
import type { CircuitSettings, Health } from "./options.ts"

export type { CircuitSettings }

export interface Probe {
  /** The half-open phase that admitted it. */
  readonly phase: Phase
  readonly expires: number
}

/** Each transition makes a new phase, so a call can tell by identity whether the one that admitted it still holds. */
export type Phase =
  | { readonly _tag: "Closed" }
  | { readonly _tag: "Open"; until: number }
  | { readonly _tag: "HalfOpen"; readonly running: Set<Probe>; ended: number; failed: number }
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
  /** The break that follows so many failed probes. Asking changes nothing. */
  breakAfter(failedProbes: number, time: number, context: Context.Context<never>): number
  moveTo(call: Call, source: Source, phase: Phase, breakMillis?: number): Announced
  /** Opens it for the next break. */
  open(call: Call, source: Source): Announced
  /** Closes it and empties its sample. */
  reset(call: Call): Announced
}

/** `"full"` if every slot is taken, and `"moved"` if the circuit is no longer in need of probes. */
export type ProbeAnswer = Probe | "full" | "moved"

export type Order = { readonly action: "isolate" | "close" } | { readonly action: "open"; readonly until: number }

export const halfOpen = (): Phase & { readonly _tag: "HalfOpen" } => ({
  _tag: "HalfOpen",
  running: new Set(),
  ended: 0,
  failed: 0
})

export interface CircuitStore {
  /** Called for each call. Returns what the call is to do in place of going by the circuit, as in an outage. */
  onCall(call: Call, source: Source, next: Step): AnyEffect | undefined
  /** Called after an outcome has gone into the sample. */
  onOutcome(): void
  takeProbe(call: Call, source: Source, done: (answer: ProbeAnswer, announced: Announced) => void): void
  settleProbe(call: Call, source: Source, probe: Probe, passed: boolean): Announced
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

export class MemoryCircuitStore implements CircuitStore {
  private readonly circuit: Circuit

  constructor(circuit: Circuit) {
    this.circuit = circuit
  }

  onCall(): undefined {}

  onOutcome(): void {}

  takeProbe(call: Call, source: Source, done: (answer: ProbeAnswer, announced: Announced) => void): void {
    const { options, phase: seen } = this.circuit
    const time = now(call.clock)
    const phase: Phase = seen._tag === "HalfOpen" ? seen : halfOpen()
    for (const probe of phase.running) if (probe.expires <= time) phase.running.delete(probe)
    if (phase.running.size + phase.ended >= Math.max(options.probes, phase.ended + 1)) return done("full", undefined)
    const probe = { phase, expires: time + options.probeTimeout }
    phase.running.add(probe)
    done(probe, phase === seen ? undefined : this.circuit.moveTo(call, source, phase))
  }

  settleProbe(call: Call, source: Source, probe: Probe, passed: boolean): Announced {
    const { circuit } = this
    const { phase } = probe
    if (phase._tag === "HalfOpen" && (passed || ++phase.failed <= (circuit.options.probeFailures ?? 0))) {
      phase.running.delete(probe)
      return ++phase.ended >= circuit.options.probes ? circuit.moveTo(call, source, { _tag: "Closed" }) : undefined
    }
    circuit.failedProbes++
    return circuit.open(call, source)
  }

  freeProbe(probe: Probe): void {
    if (probe.phase._tag === "HalfOpen") probe.phase.running.delete(probe)
  }

  order(call: Call, order: Order): Effect.Effect<void> {
    const { circuit } = this
    if (order.action === "close") return circuit.reset(call) ?? Effect.void
    // Only closing ends an isolation.
    if (circuit.phase._tag === "Isolated") return Effect.void
    const until = order.action === "open" ? order.until : Infinity
    const phase: Phase = order.action === "open" ? { _tag: "Open", until } : { _tag: "Isolated" }
    return circuit.moveTo(call, circuit.source, phase, until - now(call.clock)) ?? Effect.void
  }

  retire(): void {}
}
