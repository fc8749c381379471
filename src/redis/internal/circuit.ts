/**
 * A breaker that follows the fleet's circuit. While that is closed, this is an ordinary breaker that also reports its
 * figures, so a sick process opens only its own. Otherwise the fleet's state holds, and probe slots come from Redis.
 */
import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import type { AnyEffect } from "../../kernel/call/ambient.ts"
import { type Call, outsideCall, type Step } from "../../kernel/call/call.ts"
import type { Source } from "../../kernel/errors/errors.ts"
import { runAtOnce } from "../../kernel/runtime/fibers.ts"
import { now } from "../../kernel/runtime/time.ts"
import type { Address } from "../../kernel/strategy/store.ts"
import {
  type Announced,
  type Circuit,
  type CircuitStore,
  MemoryCircuitStore,
  type Order,
  type Phase,
  type Probe,
  type ProbeAnswer
} from "../../strategies/circuitBreaker/store.ts"
import { Channel } from "./channel.ts"
import { argumentsFor, circuit, circuitFrom, type Command, type FleetCircuit, keptFor } from "./circuitScript.ts"
import { type Fleet, followFor, roundMillis, staleAfter } from "./fleet.ts"
import type { Upkeep } from "./pollList.ts"

interface Slot extends Probe {
  readonly id: string
  /** What is left of the call's time to wait for Redis. */
  readonly patience: number
}

/** After a close or an outage Redis may hold no reports. The healthy get this long to send theirs before any can trip it. */
const gathering = 1.6 * roundMillis

export class SharedCircuit implements CircuitStore {
  private readonly circuit: Circuit
  /** Decides while the fleet's circuit is closed, or out of reach. */
  private readonly local: CircuitStore
  private readonly fleet: Fleet
  private readonly channel: Channel
  private readonly keys: ReadonlyArray<string>
  private readonly keyed: boolean
  private readonly slots = new Map<Probe, Slot>()
  private readonly renewal: Upkeep = {
    keepUp: () => this.renewSlots(),
    isHolding: () => this.isHolding(),
    letGo: () => this.slots.forEach((slot) => this.freeProbe(slot))
  }
  /** Where the hooks of another process's transitions run: that of the latest call, which has their services. */
  private context: Context.Context<never>
  private known: FleetCircuit | undefined
  private syncedAt = -Infinity
  private heardAt = -Infinity
  private calledAt = -Infinity
  private asking = 0
  private syncing = false
  /** Dropped by a reload or a `Keyed`. Until it is called again, it neither polls nor announces. */
  private spare = false
  private reported = ""
  private hasNews = false
  private calledSinceReport = false
  private closedAt = -Infinity
  /** Isolating or closing that Redis has not heard of yet. */
  private unsent: Order | undefined

  constructor(fleet: Fleet, address: Address, circuit: Circuit, context: Context.Context<never>) {
    this.circuit = circuit
    this.local = new MemoryCircuitStore(circuit)
    this.fleet = fleet
    this.channel = new Channel(fleet, "circuit", address)
    this.keys = [this.channel.key]
    this.keyed = address.partition.length > 0
    this.context = context
    if (this.keyed) return
    // At the top of a Worker the store has not started, and must not yet.
    if (fleet.connection.isOpen) this.follow(fleet.time)
    else this.enrol()
  }

  retire(): void {
    this.spare = true
  }

  isHolding(): boolean {
    return this.slots.size > 0
  }

  keepUp(time: number): boolean {
    const wanted = !this.keyed || this.unsent !== undefined || time - this.calledAt < followFor || this.slots.size > 0
    if (this.spare || !wanted) return false
    if (this.channel.outage === undefined) this.sync()
    return true
  }

  onCall(call: Call, source: Source, next: Step): AnyEffect | undefined {
    const { connection, settings } = this.fleet
    connection.notice(call)
    this.context = Fiber.getCurrent()!.context
    this.calledAt = this.fleet.time
    this.calledSinceReport = true
    this.follow(this.calledAt)
    if (this.channel.outage === undefined || settings.onOutage === "local") return undefined
    if (this.circuit.phase._tag === "Isolated") return undefined
    return settings.onOutage === "allow" || this.circuit.options.mode === "observe"
      ? next(call)
      : this.channel.unavailable(source)
  }

  onOutcome(): void {
    this.hasNews = true
    // The fleet must know of a healthy process before a sick one reports, and of a trip at once.
    if (this.reported === "" || this.circuit.phase._tag === "Open") this.send(this.report())
  }

  takeProbe(call: Call, source: Source, done: (answer: ProbeAnswer, announced: Announced) => void): void {
    const { circuit, fleet, known } = this
    if (known === undefined || known.state === "Closed" || this.channel.outage !== undefined) {
      return this.local.takeProbe(call, source, done)
    }
    if (this.asking >= (known.state === "Open" ? circuit.options.probes : known.freeProbes))
      return done("full", undefined)
    const [id, start, expires] = [fleet.newId(), fleet.time, now(call.clock) + circuit.probeTimeout(now(call.clock))]
    this.asking++
    this.send({ action: "probe", id, lease: this.leaseUntil(expires) }, (answer, announced) => {
      this.asking--
      // Redis may have granted it, and only the answer be lost.
      if (answer === undefined) this.send({ action: "free", id })
      if (!answer?.granted) return done(answer && circuit.phase._tag === "HalfOpen" ? "full" : "moved", announced)
      const slot = { id, expires, phase: circuit.phase, patience: fleet.connection.timeout - (fleet.time - start) }
      this.slots.set(slot, slot)
      fleet.everyRound.enrol(this.renewal)
      done(slot.phase._tag === "HalfOpen" ? slot : (this.freeProbe(slot), "moved"), announced)
    })
  }

  onLateSuccess(call: Call, source: Source, wasProbe: boolean): Announced {
    const isLocal = (this.known?.state ?? "Closed") === "Closed" || this.channel.outage !== undefined
    if (isLocal) return this.local.onLateSuccess(call, source, wasProbe)
    if (wasProbe) this.send({ action: "recover" })
    return undefined
  }

  freeProbe(probe: Probe): void {
    const slot = this.slots.get(probe)
    if (slot === undefined) return this.local.freeProbe(probe)
    this.slots.delete(slot)
    this.send({ action: "free", id: slot.id })
  }

  settleProbe(call: Call, source: Source, probe: Probe, passed: boolean): Announced {
    const slot = this.slots.get(probe)
    if (slot === undefined || this.channel.outage !== undefined) {
      return this.local.settleProbe(call, source, probe, passed)
    }
    this.slots.delete(probe)
    let heard = false
    let wake: (() => void) | undefined
    let hook: Announced
    const breakFor = passed ? undefined : this.breakAfter(this.circuit.failedProbes + 1)
    this.send({ action: passed ? "pass" : "fail", id: slot.id, breakFor }, (answer, announced) => {
      if (answer === undefined) this.send({ action: "free", id: slot.id })
      ;[heard, hook] = [true, announced]
      wake?.()
    })
    const answer = Effect.callback<void>((resume) =>
      heard ? resume(Effect.void) : void (wake = () => resume(Effect.void))
    )
    return Effect.flatMap(Effect.timeoutOption(answer, Math.max(0, slot.patience)), () => hook ?? Effect.void)
  }

  private follow(time: number): void {
    this.enrol()
    if (time - this.syncedAt >= staleAfter) this.sync()
  }

  private enrol(): void {
    const list = this.keyed ? this.fleet.inTurn : this.fleet.everyRound
    list.enrol(this)
    this.spare = false
  }

  private renewSlots(): boolean {
    for (const { expires, id } of this.slots.values())
      if (expires > this.time) this.send({ action: "renew", id, lease: this.leaseUntil(expires) })
    return this.slots.size > 0
  }

  private leaseUntil(expires: number): number {
    return Math.min(this.fleet.settings.lease, expires - this.time)
  }

  private get time(): number {
    return now(Context.get(this.context, Clock.Clock))
  }

  private breakAfter(failedProbes: number): number {
    return this.circuit.breakAfter(failedProbes, this.time, this.context)
  }

  order(call: Call, order: Order): Effect.Effect<void, unknown> {
    return Effect.callback((resume) => {
      this.context = Fiber.getCurrent()!.context
      this.enrol()
      this.unsent = undefined
      this.send(this.commandFor(order), (answer, announced) => {
        if (answer !== undefined) return resume(announced ?? Effect.void)
        const later = Effect.suspend(() => {
          this.unsent = order
          this.enrol()
          return this.local.order(call, order)
        })
        resume(this.channel.orLocal(this.circuit.source, later))
      })
    })
  }

  private commandFor(order: Order): Command {
    return order.action === "open" ? { action: "open", breakFor: Math.max(0, order.until - this.time) } : order
  }

  private sync(): void {
    if (this.syncing) return
    const { unsent } = this
    this.syncing = true
    this.syncedAt = this.fleet.time
    this.unsent = undefined
    this.send(unsent === undefined ? this.report() : this.commandFor(unsent), (answer) => {
      this.syncing = false
      if (answer === undefined) this.unsent ??= unsent
    })
  }

  /** A circuit that is open only here makes no calls, so while it turns calls away it repeats the figures that opened it. */
  private report(): Command {
    const { fleet } = this
    const { phase } = this.circuit
    const { calls, consecutiveFailures, failures, slowCalls } = this.circuit.health(this.time)
    // By evidence, each process decides for itself whether its run is telling, and the fleet counts those that are.
    const run = this.circuit.options.byEvidence ? Number(phase._tag !== "Closed") : consecutiveFailures
    const fresh = calls === 0 ? "" : `${calls} ${failures} ${slowCalls} ${run}`
    const breakLeft = phase._tag === "Open" ? phase.until - this.time : 0
    const due = phase._tag === "Closed" ? fresh !== this.reported : breakLeft > 0 && this.calledSinceReport
    if (!(due || this.hasNews) || (this.known?.state ?? "Closed") !== "Closed") return { action: "read" }
    if (phase._tag === "Closed" || this.hasNews) this.reported = fresh
    const troubled = phase._tag !== "Closed" || failures + slowCalls > 0
    const early = fleet.time - Math.max(this.closedAt, this.channel.recoveredAt) < gathering
    this.hasNews = troubled && early
    this.calledSinceReport = false
    const breakFor = !troubled || early ? undefined : breakLeft > 0 ? breakLeft : this.breakAfter(0)
    return { action: "report", id: fleet.processId, report: this.reported, breakFor }
  }

  private send(command: Command, done?: (answer: FleetCircuit | undefined, announced: Announced) => void): void {
    const epoch = this.known?.epoch
    const args = argumentsFor(command, epoch, this.circuit.options)
    this.channel.send({ script: circuit, keys: this.keys, args, evenIfLate: command.action === "free" }, (reply) => {
      const answer = reply && circuitFrom(reply)
      const counted = answer !== undefined && answer.epoch === (epoch ?? answer.epoch)
      if (command.action === "report" && !counted) this.hasNews = true
      if (answer === undefined) return done?.(undefined, undefined)
      let announced: Announced
      // A transition needs a fiber. This one runs to its end at once.
      runAtOnce(
        this.context,
        outsideCall((call) =>
          Effect.sync(() => {
            announced = this.adopt(call, answer, command.action === "close")
          })
        )
      )
      done?.(answer, announced)
    })
  }

  /**
   * Epochs only grow, so an older one comes from a snapshot. And a close leaves a record for some time: if there is none so
   * soon, Redis has lost its data.
   */
  private lostIsolation({ epoch, state }: FleetCircuit): boolean {
    const { known } = this
    if (known?.state !== "Isolated" || state === "Isolated") return false
    return epoch === "0"
      ? this.fleet.time - this.heardAt < keptFor(this.circuit.options)
      : Number(epoch) < Number(known.epoch)
  }

  private adopt(call: Call, answer: FleetCircuit, ordered: boolean): Announced {
    const { known } = this
    const { phase, source } = this.circuit
    if (this.unsent !== undefined || this.spare) return undefined
    if (this.lostIsolation(answer)) {
      this.send({ action: "isolate" })
      return undefined
    }
    this.known = answer
    this.heardAt = this.fleet.time
    if (answer.state === "Closed") {
      // The fleet has closed, and not merely stayed closed or let its key expire.
      const closed =
        ordered ||
        (known !== undefined && known.epoch !== answer.epoch && (known.state !== "Closed" || answer.epoch !== "0"))
      if (!closed) return undefined
      this.reported = ""
      this.closedAt = this.fleet.time
      return this.circuit.reset(call, ordered)
    }
    this.circuit.failedProbes = answer.failedProbes
    const until = now(call.clock) + answer.breakLeft
    if (phase._tag === "Open" && answer.state === "Open") this.circuit.endBreakAt(this.context, until)
    if (phase._tag === answer.state) return undefined
    const next: Phase = answer.state === "Open" ? { _tag: "Open", until } : { _tag: answer.state }
    return this.circuit.moveTo(call, source, next, answer.state === "Open" ? answer.breakLeft : Infinity)
  }
}
