/** One strategy's way to its key. That key can be out while others are served. */
import * as Effect from "effect/Effect"
import { rejection } from "../../kernel/call/report.ts"
import { type Source, StoreUnavailable } from "../../kernel/errors/errors.ts"
import { summaryOf } from "../../kernel/errors/summary.ts"
import type { Unavailable } from "../../kernel/semaphore/permits.ts"
import type { Address } from "../../kernel/strategy/store.ts"
import { Fleet } from "./fleet.ts"
import { keyOf, type Kind } from "./keys.ts"
import type { Reply } from "./script.ts"
import type { Outage, Request } from "./shard.ts"
import { slotOf } from "./slots.ts"

/** Called once, with `undefined` if the key is out. */
export type Done = (reply: Reply | undefined) => void

/** After an error, the key is treated as in an outage for this long, and then tried again. */
const restAfterError = 250

export class Channel {
  readonly key: string
  /** The answer to a call during a `"reject"` outage. */
  readonly refusal: Unavailable = { _tag: "Unavailable", failure: (source) => this.unavailable(source) }
  private readonly fleet: Fleet
  private readonly slot: number
  private readonly rests: boolean
  private error: Outage | undefined = undefined
  private errorAt = -Infinity

  /** A cache does not rest after an error, since one write that fails says nothing of its reads. */
  constructor(fleet: Fleet, kind: Kind, address: Address) {
    this.fleet = fleet
    this.key = keyOf(fleet.settings.prefix, kind, address)
    this.slot = slotOf(this.key)
    this.rests = kind !== "cache"
  }

  get outage(): Outage | undefined {
    const { connection } = this.fleet
    const resting = this.rests && this.error !== undefined && this.fleet.time - this.errorAt < restAfterError
    return connection.closed ?? connection.shardFor(this.slot).outage ?? (resting ? this.error : undefined)
  }

  get recoveredAt(): number {
    return Math.max(this.fleet.connection.shardFor(this.slot).recoveredAt, this.errorAt)
  }

  send(request: Request, done: Done): void {
    this.fleet.connection.send(this.slot, request, (outcome) => {
      if (!(outcome instanceof Error)) return done(outcome)
      this.error = { cause: outcome }
      this.errorAt = this.fleet.time
      done(undefined)
    })
  }

  request(request: Request): Effect.Effect<Reply | undefined> {
    return Effect.callback((resume) => this.send(request, (reply) => resume(Effect.succeed(reply))))
  }

  unavailable(source: Source): Effect.Effect<never, StoreUnavailable> {
    return Effect.fail(rejection(StoreUnavailable, { source, cause: summaryOf((this.outage ?? this.error)?.cause) }))
  }

  /** What a reading or a command that Redis did not answer comes to. */
  orLocal<A>(source: Source, local: Effect.Effect<A, unknown>): Effect.Effect<A, unknown> {
    return this.fleet.settings.onOutage === "reject" ? this.unavailable(source) : local
  }
}
