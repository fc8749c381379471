/** What the shared strategies of one store have in common: its settings, and a regular round of upkeep. */
import * as Effect from "effect/Effect"
import { now } from "../../kernel/runtime/time.ts"
import { Census } from "./census.ts"
import type { Connection } from "./connection.ts"
import { PollList } from "./pollList.ts"

export type OnOutage = "local" | "allow" | "reject"

export interface Settings {
  readonly prefix: string
  readonly onOutage: OnOutage
  readonly localShare: number | undefined
  readonly lease: number
}

/** State is polled and not pushed, so there is no message to miss. A change takes at most two rounds to cross. */
export const roundMillis = 250

/** What belongs to one key is followed for this long after its last call. */
export const followFor = 60_000

const keysPerRound = 250

/** With more keys than a round has turns, a call asks for its own key if nobody has for this long. */
export const staleAfter = 2 * roundMillis

/** Another process's release of a permit sends no word, so the head of a queue asks again. */
export const pollEvery = 25
const betweenPolls = 0.7

export class Fleet {
  readonly connection: Connection
  readonly settings: Settings
  /** For leases, and for circuits that belong to no key. */
  readonly everyRound: PollList = new PollList(Infinity)
  /** For what belongs to one key. Asking about any number of keys at once would itself cause an outage. */
  readonly inTurn: PollList = new PollList(keysPerRound)
  readonly census: Census
  private id: string | undefined = undefined
  private lastPollAt = -Infinity
  private ids = 0

  constructor(connection: Connection, settings: Settings) {
    this.connection = connection
    this.settings = settings
    this.census = new Census(this)
  }

  /**
   * From the platform and not from `Random`: two processes with the same seed must still differ. It is drawn when first
   * needed, since a Cloudflare Worker may draw nothing at its top level.
   */
  get processId(): string {
    return (this.id ??= Array.from(crypto.getRandomValues(new Uint32Array(3)), (n) => n.toString(36)).join("-"))
  }

  get time(): number {
    return now(this.connection.clock)
  }

  keepUp(): void {
    const { time } = this
    this.connection.keepUp(time)
    this.everyRound.round(time)
    this.inTurn.round(time)
    this.census.keepUp(time)
  }

  /** Waits for the calls that hold a permit or a probe's slot, but no longer than a dead process would keep those. */
  async untilReturned(): Promise<void> {
    const until = this.time + this.settings.lease
    while (this.everyRound.isHolding && this.time < until)
      await new Promise((resolve) => setTimeout(resolve, pollEvery))
  }

  /** Nothing can be sent afterwards, so what calls still hold is given back now. */
  close(reason: string): Effect.Effect<void> {
    return Effect.suspend(() => {
      this.everyRound.letGo()
      this.census.leave()
      return this.connection.close(reason)
    })
  }

  /** When a bulkhead that is full may ask again. The more of them there are, the less often each does. */
  nextPollAt(time: number): number {
    return (this.lastPollAt = Math.max(time + pollEvery, this.lastPollAt + betweenPolls))
  }

  newId(): string {
    return `${this.processId}-${(this.ids++).toString(36)}`
  }
}
