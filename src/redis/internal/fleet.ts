/** What the shared strategies of one store have in common: its settings, and a regular round of upkeep. */
import * as Effect from "effect/Effect"
import { type Source, StoreUnavailable } from "../../core/Errors.ts"
import type { Step } from "../../core/internal/call.ts"
import { rejection } from "../../core/internal/report.ts"
import { now } from "../../core/internal/time.ts"
import type { Address } from "../../strategies/internal/store.ts"
import type { Connection } from "./connection.ts"
import { keyOf, type Kind } from "./keys.ts"

export type OnOutage = "local" | "allow" | "reject"

export interface Settings {
  readonly prefix: string
  readonly onOutage: OnOutage
  readonly localShare: number
  readonly lease: number
}

export interface Upkeep {
  /** Returns whether it wants the next round too. */
  keepUp(time: number): boolean
}

/** State is polled and not pushed, so there is no message to miss. A change takes at most two rounds to cross. */
export const roundMillis = 250

/** What belongs to one key is followed for this long after its last call. */
export const followFor = 60_000

export class Fleet {
  readonly connection: Connection
  readonly settings: Settings
  /** From the platform and not from `Random`: two processes with the same seed must still differ. */
  readonly processId: string = Array.from(crypto.getRandomValues(new Uint32Array(3)), (n) => n.toString(36)).join("-")
  private ids = 0
  // Strategies have no end of life of their own, so the store must not be what keeps one alive.
  private readonly members = new Set<WeakRef<Upkeep>>()
  private readonly enrolled = new WeakSet<Upkeep>()

  constructor(connection: Connection, settings: Settings) {
    this.connection = connection
    this.settings = settings
  }

  get time(): number {
    return now(this.connection.clock)
  }

  get keepUp(): Effect.Effect<never> {
    const round = Effect.sync(() => {
      if (this.connection.outage !== undefined) return this.connection.check()
      const { time } = this
      for (const reference of this.members) {
        const member = reference.deref()
        if (member?.keepUp(time)) continue
        this.members.delete(reference)
        if (member !== undefined) this.enrolled.delete(member)
      }
    })
    return Effect.forever(Effect.delay(round, roundMillis))
  }

  /** Returns whether the member is new, and so has not heard from Redis lately. */
  enrol(member: Upkeep): boolean {
    if (this.enrolled.has(member)) return false
    this.enrolled.add(member)
    this.members.add(new WeakRef(member))
    return true
  }

  key(kind: Kind, address: Address): string {
    return keyOf(this.settings.prefix, kind, address)
  }

  newId(): string {
    return `${this.processId}-${(this.ids++).toString(36)}`
  }

  /** A limit's share for this process. It stays at 1 or more, so that an ordinary call can still fit. */
  localLimit(limit: number): number {
    return Math.max(Math.min(1, limit), limit * this.settings.localShare)
  }

  unavailable(source: Source): Effect.Effect<never, StoreUnavailable> {
    return Effect.fail(rejection(StoreUnavailable, { source, cause: this.connection.outage?.cause }))
  }

  /** The step that takes a call during an outage. */
  standIn(source: Source, next: Step, local: Step): Step {
    const { onOutage } = this.settings
    return onOutage === "local" ? local : onOutage === "allow" ? next : () => this.unavailable(source)
  }

  /** What a reading or a command that Redis did not answer comes to. */
  orLocal<A>(source: Source, local: Effect.Effect<A, unknown>): Effect.Effect<A, unknown> {
    return this.settings.onOutage === "reject" ? this.unavailable(source) : local
  }
}
