/** Calls that wait elsewhere with their permits could all start at once. This second count, of the starts, keeps them to the rate. */
import * as Effect from "effect/Effect"
import type { Rule } from "../../algorithms/limitStates.ts"
import { type AnyEffect, priorities } from "../../kernel/call/ambient.ts"
import type { Call } from "../../kernel/call/call.ts"
import { now } from "../../kernel/runtime/time.ts"
import { Claim } from "../../kernel/semaphore/permits.ts"
import { rateLimited } from "../../kernel/semaphore/refusals.ts"
import { type QueuePolicy, type Refusal, Semaphore } from "../../kernel/semaphore/semaphore.ts"
import { MemoryLimits } from "./store.ts"

/** A call that starts within these milliseconds of its grant has not waited. */
const atOnce = 5

export class Departures implements QueuePolicy<number> {
  /** Each waiter has come through the limiter, and holds a place in whatever it waited for. */
  readonly options = { queueLimit: Infinity, queueOrder: "oldestFirst", maxWait: Infinity } as const
  private readonly store: MemoryLimits
  private readonly semaphore: Semaphore<number>
  /** While no call has waited, the limiter alone decides, since it may know of more, such as a reset in its store. */
  private bindsUntil = -Infinity

  constructor(rules: ReadonlyArray<Rule>, time: number) {
    this.store = new MemoryLimits(rules, time)
    this.semaphore = new Semaphore(this, this.store)
  }

  /** `granted` is the limiter's own claim. */
  pass({ call, grant, source }: Claim<number>, run: () => AnyEffect): AnyEffect {
    const binds = (): boolean => {
      const time = now(call.clock)
      if (time - grant! > atOnce) this.bindsUntil = time + Math.max(...this.store.rules.map(({ window }) => window))
      return time < this.bindsUntil || this.semaphore.queue !== undefined
    }
    // A wait here is a wait too.
    const leave = (): AnyEffect => {
      binds()
      return run()
    }
    return Effect.suspend(() => {
      if (binds()) return this.semaphore.enter(new Claim(call, source, leave))
      this.store.take(call)
      return run()
    })
  }

  /** For a call that has cost less than its estimate. */
  refund(difference: Call): void {
    this.store.giveBack(now(difference.clock), difference)
    this.semaphore.reconsider()
  }

  rankOf({ priority }: Call): number {
    return priorities.indexOf(priority)
  }

  refuse({ call, source }: Claim<number>, reason: Refusal): Effect.Effect<never, unknown> {
    return rateLimited(call, source, undefined, reason, this.store.waitFor(call, now(call.clock)))
  }
}
