/**
 * A bulkhead whose permits are leases in Redis: a live holder renews them, and a dead one loses them. In a "local"
 * outage it grants leases itself, so the calls that run across either edge of the outage still count.
 */
import * as Effect from "effect/Effect"
import { type Alarm, setAlarm } from "../../core/internal/alarm.ts"
import { priorities } from "../../core/internal/ambient.ts"
import { type Call, type Step, whenDone } from "../../core/internal/call.ts"
import { type Core, sourceOf } from "../../core/internal/core.ts"
import type { Stats } from "../../strategies/Bulkhead.ts"
import { refusal, unit, unitsOf } from "../../strategies/internal/bulkhead.ts"
import type { BulkheadControl, BulkheadSettings } from "../../strategies/internal/bulkheadOptions.ts"
import { Gate, Pass, type Refusal, type Waiter } from "../../strategies/internal/gate.ts"
import type { Address } from "../../strategies/internal/store.ts"
import { Admission, type Answer } from "./admission.ts"
import { leases } from "./bulkheadScript.ts"
import type { Fleet } from "./fleet.ts"

/** How often the head of the queue asks again. Another process's release sends no word. */
const askEvery = 25

interface Grant {
  readonly lease: string
}

export class SharedSlots extends Gate implements BulkheadControl {
  readonly kind = "bulkhead"
  readonly name: string
  options: BulkheadSettings
  private readonly fleet: Fleet
  private readonly keys: ReadonlyArray<string>
  private readonly admission: Admission<Grant>
  /** The units of each lease. */
  private readonly held = new Map<string, number>()
  private heldUnits = 0
  /** The leases from an outage that Redis has not been told of. */
  private readonly untold = new Set<string>()
  private renewedAt = -Infinity
  private inUse = 0
  private pause: Alarm | undefined = undefined

  constructor(fleet: Fleet, address: Address, options: BulkheadSettings) {
    super()
    this.name = address.name
    this.options = options
    this.fleet = fleet
    this.keys = [fleet.key("bulkhead", address)]
    this.admission = new Admission({
      ask: (call, done) => this.take(call, done),
      giveBack: ({ lease }) => this.giveBack(lease),
      waiters: () => this.queue?.inOrder(this.options.queueOrder) ?? [],
      room: () => this.readings().available,
      answered: (refused) => (refused ? this.askLater() : this.drain())
    })
  }

  link(next: Step, pipeline: string | undefined): Step {
    const source = sourceOf(this, pipeline)
    const { admission, fleet } = this
    const admit: Step = (call) => {
      call.observer?.watch(source, this)
      const proceed: Step = () => (admission.answerFor(pass) === "down" ? inOutage(call) : next(call))
      const pass: Pass = new Pass(this, call, source, proceed)
      const entered = Effect.suspend(() =>
        call.cost > 0 && call.cost <= this.capacity() && this.queue === undefined
          ? admission.askThenEnter(pass)
          : this.enter(pass)
      )
      return whenDone(entered, () => {
        const answer = admission.answerFor(pass)
        if (typeof answer === "object") this.giveBack(answer.lease)
      })
    }
    const inOutage = fleet.standIn(source, next, admit)
    return (call) => {
      fleet.connection.notice(call)
      return fleet.connection.outage === undefined ? admit(call) : inOutage(call)
    }
  }

  readings(): Stats {
    const [limit, inUse] =
      this.fleet.connection.outage === undefined
        ? [this.options.limit, this.inUse]
        : [this.share, this.heldUnits / unit]
    return { limit, inUse, available: Math.max(0, limit - inUse), queued: this.queue?.permits ?? 0 }
  }

  stats(): Effect.Effect<Stats, unknown> {
    const heard = Effect.callback<boolean>((resume) =>
      this.send("read", [], (answer) => resume(Effect.succeed(answer !== "down")))
    )
    return Effect.flatMap(heard, (up) =>
      up
        ? Effect.succeed(this.readings())
        : this.fleet.orLocal(sourceOf(this, undefined), Effect.succeed(this.readings()))
    )
  }

  setLimit(limit: number): void {
    this.configure({ ...this.options, limit })
  }

  atRest(): boolean {
    return this.held.size === 0 && this.queue === undefined
  }

  retune(fresh: SharedSlots): Core {
    if (fresh.options.store !== this.options.store) return fresh
    this.configure(fresh.options)
    return this
  }

  keepUp(time: number): boolean {
    const due = this.held.size > 0 && time - this.renewedAt >= this.fleet.settings.lease / 4
    if (due || this.untold.size > 0) this.renew()
    return this.held.size > 0
  }

  protected capacity(): number {
    return this.options.limit
  }

  protected override rankOf(call: Call): number {
    return priorities.indexOf(call.priority)
  }

  protected tryTake(pass: Pass): boolean {
    return pass.call.cost === 0 || this.admission.answerFor(pass) !== undefined
  }

  protected refuse({ call, source }: Pass, reason: Refusal): Effect.Effect<never, unknown> {
    return refusal(call, source, this.options.onRejected, reason)
  }

  protected override onBlocked(next: Waiter | undefined): void {
    if (next === undefined) this.endPause()
    else if (this.pause === undefined) this.admission.askForQueue()
  }

  private get share(): number {
    return Math.floor(this.fleet.localLimit(this.options.limit))
  }

  private configure(options: BulkheadSettings): void {
    this.options = options
    this.askNow()
  }

  private endPause(): void {
    this.pause?.cancel()
    this.pause = undefined
  }

  private askNow(): void {
    this.endPause()
    this.drain()
  }

  private askLater(): void {
    const { connection, time } = this.fleet
    if (this.queue === undefined) return
    this.pause ??= setAlarm(connection.context, connection.clock, time, time + askEvery, () => this.askNow())
  }

  private take(call: Call, done: (answer: Answer<Grant>) => void): void {
    if (this.fleet.connection.outage !== undefined) return done(this.takeInOutage(call))
    if (this.untold.size > 0) this.renew()
    const lease = this.newLease(call)
    this.send("take", [lease], (answer) => {
      if (answer !== "down") return done(answer && this.hold(lease, call))
      // Redis may have granted it, and only the answer be lost.
      this.send("return", [lease], () => {})
      done(this.takeInOutage(call))
    })
  }

  /** A call that costs more than the whole share runs alone. */
  private takeInOutage(call: Call): Answer<Grant> {
    if (this.fleet.settings.onOutage !== "local") return "down"
    if (this.held.size > 0 && this.heldUnits + unitsOf(call) > this.share * unit) return undefined
    const lease = this.newLease(call)
    this.untold.add(lease)
    return this.hold(lease, call)
  }

  private newLease(call: Call): string {
    return `${unitsOf(call)}:${this.fleet.newId()}`
  }

  private hold(lease: string, call: Call): Grant {
    this.held.set(lease, unitsOf(call))
    this.heldUnits += unitsOf(call)
    this.fleet.everyRound.enrol(this)
    return { lease }
  }

  private renew(): void {
    this.renewedAt = this.fleet.time
    this.untold.clear()
    this.send("renew", [...this.held.keys()], (answer) => {
      if (answer === "down") this.renewedAt = -Infinity
    })
  }

  /** The caller does not wait for it. If it is lost, the lease runs out. */
  private giveBack(lease: string): void {
    this.heldUnits -= this.held.get(lease)!
    this.held.delete(lease)
    if (!this.untold.delete(lease)) this.send("return", [lease], () => {})
    if (this.queue !== undefined) this.askNow()
  }

  private send(action: string, names: ReadonlyArray<string>, done: (answer: Answer<true>) => void): void {
    const args = [action, this.options.limit * unit, this.fleet.settings.lease, ...names]
    this.fleet.connection.send({ script: leases, keys: this.keys, args, evenIfLate: action === "return" }, (reply) => {
      if (reply === undefined) return done("down")
      this.inUse = Number(reply[2]) / unit
      done(reply[1] === 1 ? true : undefined)
    })
  }
}
