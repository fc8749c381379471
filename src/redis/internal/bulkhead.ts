/**
 * A bulkhead's permits as leases in Redis: a live holder renews them, and a dead one loses them. In a "local" outage it
 * grants leases itself, so the calls that run across either edge of the outage still count.
 */
import * as Effect from "effect/Effect"
import { instant } from "../../algorithms/instant.ts"
import type { Call } from "../../kernel/call/call.ts"
import type { Source } from "../../kernel/errors/errors.ts"
import { now } from "../../kernel/runtime/time.ts"
import { type Answer, mustAsk, type Remote } from "../../kernel/semaphore/permits.ts"
import type { Address } from "../../kernel/strategy/store.ts"
import { type BulkheadStore, unit, unitsOf } from "../../strategies/bulkhead/store.ts"
import { leases } from "./bulkheadScript.ts"
import type { Member } from "./census.ts"
import { Channel } from "./channel.ts"
import { Fleet, pollEvery } from "./fleet.ts"

/** The grant of a call that holds nothing. */
const noLease = ""

/** A grant is the name of a lease. */
export class SharedPermits implements BulkheadStore<string>, Member {
  readonly kind = "bulkhead"
  readonly name: string
  private readonly fleet: Fleet
  readonly channel: Channel
  private readonly keys: ReadonlyArray<string>
  private sharedLimit: number
  private sharedInUse = 0
  /** The units of each lease. */
  private readonly held = new Map<string, number>()
  private heldUnits = 0
  /** The leases that Redis has been asked for, and may have granted. */
  private readonly asked = new Set<string>()
  /** Given back, but perhaps still in what Redis says. */
  private returning = 0
  /** The leases from an outage that Redis has not been told of. */
  private readonly untold = new Set<string>()
  /** The units that other processes held when Redis was last heard. Their leases cannot be vouched for for longer than a lease. */
  private others = 0
  private heardAt = -Infinity
  private renewedAt = -Infinity
  private askAgainAt = -Infinity

  readonly remote: Remote<string> = {
    ask: (call, done) => this.ask(call, done),
    room: () => Math.max(0, this.limit - this.inUse)
  }

  constructor(fleet: Fleet, address: Address, limit: number) {
    this.fleet = fleet
    this.channel = new Channel(fleet, "bulkhead", address)
    this.keys = [this.channel.key]
    this.sharedLimit = limit
    this.name = address.name
    fleet.census.note(this)
  }

  /** A share stays at 1 or more, so that an ordinary call can still fit. */
  get limit(): number {
    const limit = this.sharedLimit
    return this.isDown ? Math.floor(Math.max(Math.min(1, limit), limit * this.fleet.census.shareOf(this))) : limit
  }

  get inUse(): number {
    return this.isDown ? this.heldUnits / unit : this.sharedInUse
  }

  isHolding(): boolean {
    return this.held.size + this.asked.size > 0
  }

  capacity(): number {
    return this.sharedLimit
  }

  take(call: Call, queued: boolean): Answer<string> | typeof mustAsk {
    this.fleet.connection.notice(call)
    this.fleet.census.note(this)
    if (this.isDown) return this.takeInOutage(call)
    if (call.cost === 0) return noLease
    return queued && this.askAgainAt - now(call.clock) >= instant ? undefined : mustAsk
  }

  waitFor(_call: Call, time: number): number {
    return this.isDown ? pollEvery : this.askAgainAt - time
  }

  /** The caller does not wait for it. If it is lost, the lease runs out. */
  giveBack(lease: string): void {
    if (lease === noLease) return
    const units = this.held.get(lease)!
    this.heldUnits -= units
    this.held.delete(lease)
    this.askAgainAt = -Infinity
    if (this.untold.delete(lease)) return
    this.returning += units
    this.send("return", [lease], (answered) => {
      this.returning -= units
      // This very answer no longer had them.
      if (answered !== undefined) this.others = Math.max(0, this.sharedInUse * unit - this.heldUnits - this.returning)
    })
  }

  refresh(source: Source): Effect.Effect<void, unknown> {
    return Effect.callback((resume) =>
      this.send("read", [], (granted) =>
        resume(granted === undefined ? this.channel.orLocal(source, Effect.void) : Effect.void)
      )
    )
  }

  setLimit(limit: number): void {
    this.sharedLimit = limit
    this.askAgainAt = -Infinity
  }

  atRest(): boolean {
    return this.held.size === 0
  }

  keepUp(time: number): boolean {
    const due = this.held.size > 0 && time - this.renewedAt >= this.fleet.settings.lease / 4
    if (!this.isDown && (due || this.untold.size > 0)) this.renew()
    return this.isHolding()
  }

  letGo(): void {
    if (this.isHolding()) this.send("return", [...this.held.keys(), ...this.asked], () => {})
  }

  catchUp(time: number): void {
    if (this.heardAt < time && !this.isDown) this.send("read", [], () => {})
  }

  private get isDown(): boolean {
    return this.channel.outage !== undefined
  }

  private ask(call: Call, done: (answer: Answer<string>) => void): void {
    if (this.isDown) return done(this.takeInOutage(call))
    if (this.untold.size > 0) this.renew()
    const lease = this.newLease(call)
    this.asked.add(lease)
    this.fleet.everyRound.enrol(this)
    this.send("take", [lease], (granted) => {
      this.asked.delete(lease)
      if (granted === false) this.askAgainAt = this.fleet.nextPollAt(now(call.clock))
      if (granted !== undefined) return done(granted ? this.hold(lease, call) : undefined)
      // Redis may have granted it, and only the answer be lost.
      this.send("return", [lease], () => {})
      done(this.takeInOutage(call))
    })
  }

  /** A call that costs more than the whole share runs alone. */
  private takeInOutage(call: Call): Answer<string> {
    const { onOutage } = this.fleet.settings
    if (onOutage === "reject") return this.channel.refusal
    if (onOutage === "allow" || call.cost === 0) return noLease
    const wanted = this.heldUnits + unitsOf(call)
    if (this.held.size > 0 && wanted > this.limit * unit) return undefined
    if (this.fleet.time - this.heardAt < this.fleet.settings.lease) {
      // The others saw the same permits free, so only a share of them is this process's to take.
      const free = Math.max(0, this.sharedLimit - this.sharedInUse) * unit
      const theirs = this.held.size === 0 ? 0 : free * (1 - this.fleet.census.shareOf(this))
      if (wanted + this.others + theirs > this.sharedLimit * unit) return undefined
    }
    const lease = this.newLease(call)
    this.untold.add(lease)
    return this.hold(lease, call)
  }

  private newLease(call: Call): string {
    return `${unitsOf(call)}:${this.fleet.newId()}`
  }

  private hold(lease: string, call: Call): string {
    this.held.set(lease, unitsOf(call))
    this.heldUnits += unitsOf(call)
    this.fleet.everyRound.enrol(this)
    return lease
  }

  private renew(): void {
    this.renewedAt = this.fleet.time
    this.untold.clear()
    this.send("renew", [...this.held.keys()], (granted) => {
      if (granted === undefined) this.renewedAt = -Infinity
    })
  }

  /** `done` gets `undefined` if Redis is down. */
  private send(action: string, names: ReadonlyArray<string>, done: (granted: boolean | undefined) => void): void {
    const args = [action, this.sharedLimit * unit, this.fleet.settings.lease, ...names]
    this.channel.send({ script: leases, keys: this.keys, args, evenIfLate: action === "return" }, (reply) => {
      if (reply !== undefined) {
        const own =
          this.heldUnits + (action === "take" && reply[1] === 1 ? Number.parseInt(names[0]!) : 0) + this.returning
        this.sharedInUse = Number(reply[2]) / unit
        this.others = Math.max(0, Number(reply[2]) - own)
        this.heardAt = this.fleet.time
      }
      done(reply && reply[1] === 1)
    })
  }
}
