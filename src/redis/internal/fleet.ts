/** What the shared strategies of one store have in common: its settings, and a regular round of upkeep. */
import * as Effect from "effect/Effect"
import { type Source, StoreUnavailable } from "../../kernel/errors.ts"
import { Unavailable } from "../../kernel/permits.ts"
import { rejection } from "../../kernel/report.ts"
import { withHiddenCause } from "../../kernel/secrets.ts"
import type { Address } from "../../kernel/store.ts"
import { now } from "../../kernel/time.ts"
import type { Connection } from "./connection.ts"
import { keyOf, type Kind } from "./keys.ts"
import { PollList } from "./pollList.ts"

export type OnOutage = "local" | "allow" | "reject"

export interface Settings {
  readonly prefix: string
  readonly onOutage: OnOutage
  readonly localShare: number
  readonly lease: number
}

/** State is polled and not pushed, so there is no message to miss. A change takes at most two rounds to cross. */
export const roundMillis = 250

/** What belongs to one key is followed for this long after its last call. */
export const followFor = 60_000

const keysPerRound = 250

/** With more keys than a round has turns, a call asks for its own key if nobody has for this long. */
export const staleAfter = 2 * roundMillis

export class Fleet {
  readonly connection: Connection
  readonly settings: Settings
  /** From the platform and not from `Random`: two processes with the same seed must still differ. */
  readonly processId: string = Array.from(crypto.getRandomValues(new Uint32Array(3)), (n) => n.toString(36)).join("-")
  /** For leases, and for circuits that belong to no key. */
  readonly everyRound: PollList = new PollList(Infinity)
  /** For what belongs to one key. Asking about any number of keys at once would itself cause an outage. */
  readonly inTurn: PollList = new PollList(keysPerRound)
  /** The answer to a call during a `"reject"` outage. */
  readonly refusal: Unavailable = new Unavailable((source) => this.unavailable(source))
  private ids = 0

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
      this.everyRound.round(time)
      this.inTurn.round(time)
    })
    return Effect.forever(Effect.delay(round, roundMillis))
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
    return Effect.fail(withHiddenCause(rejection(StoreUnavailable, { source }), this.connection.outage?.cause))
  }

  /** What a reading or a command that Redis did not answer comes to. */
  orLocal<A>(source: Source, local: Effect.Effect<A, unknown>): Effect.Effect<A, unknown> {
    return this.settings.onOutage === "reject" ? this.unavailable(source) : local
  }
}
