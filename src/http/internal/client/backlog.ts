/**
 * Where most of a large batch waits. A call inside the pipeline holds a fiber, timers and a place in several queues, and it
 * keeps asking an open circuit. So only enough are let in to keep `concurrency` busy.
 */
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { type AnyEffect, priorities } from "../../../kernel/call/ambient.ts"
import { type Call, type Step, whenDone } from "../../../kernel/call/call.ts"
import { type Readings, watched } from "../../../kernel/call/observer.ts"
import { rejection, report } from "../../../kernel/call/report.ts"
import { type Source, TimeoutRejected } from "../../../kernel/errors/errors.ts"
import { now } from "../../../kernel/runtime/time.ts"
import { Claim, type PermitStore } from "../../../kernel/semaphore/permits.ts"
import { type QueuePolicy, Semaphore } from "../../../kernel/semaphore/semaphore.ts"
import { type Core, sourceOf } from "../../../kernel/strategy/core.ts"
import { exchangeOf, outgoingOf } from "../attempt/outgoing.ts"
import { outcomeOf } from "../attempt/replies.ts"
import { Targets } from "../attempt/targets.ts"
import { newSeed, subjectOf } from "../pacing/subject.ts"

/** Calls that may well draw on one quota. Those of another must not wait behind them. */
class Group implements QueuePolicy<true>, PermitStore<true> {
  readonly options = { queueLimit: Infinity, queueOrder: "oldestFirst", maxWait: Infinity } as const
  readonly semaphore: Semaphore<true> = new Semaphore(this, this)
  inside = 0
  readonly id: string
  private readonly limit: number

  constructor(id: string, limit: number) {
    this.id = id
    this.limit = limit
  }

  capacity(): number {
    return Infinity
  }

  take(): true | undefined {
    if (this.inside >= this.limit) return undefined
    this.inside++
    return true
  }

  waitFor(): number {
    return Infinity
  }

  giveBack(): void {
    this.inside--
  }

  rankOf({ priority }: Call): number {
    return priorities.indexOf(priority)
  }

  refuse(): Effect.Effect<never> {
    return Effect.die(new Error("A queue without a bound has refused a call"))
  }
}

export class Backlog implements Core {
  readonly kind = "backlog"
  readonly name = "batch"
  readonly options: { readonly limit: number }
  private readonly groups = new Map<string, Group>()
  private readonly seed = newSeed()
  /** For the calls that come while few are inside, so that a small batch need not tell groups apart. */
  private readonly first: Group
  private servedAt = -Infinity

  constructor(limit: number) {
    this.options = { limit }
    this.first = new Group("", limit)
  }

  link(next: Step, pipeline: string | undefined): Step {
    const source = sourceOf(this, pipeline)
    const timeout = { ...source, strategy: "totalTimeout" }
    return (call) => {
      const exchange = exchangeOf(call)
      if (exchange.stallsAfter === Infinity) return next(call)
      const arrivedAt = now(call.clock)
      let group: Group | undefined
      const claim = new Claim<true>(call, source, () =>
        now(call.clock) - Math.max(arrivedAt, this.servedAt) < exchange.stallsAfter
          ? next(call)
          : stalled(call, timeout)
      )
      const entered = Effect.suspend(() => {
        group = this.groups.size === 0 && this.first.inside < this.options.limit ? this.first : this.groupOf(call)
        if (group !== this.first) watched(call, source, this)
        return group.semaphore.enter(claim)
      })
      return whenDone(entered, (exit) => {
        const { reply, transient } = exchange.recordOf(outcomeOf(exit))
        if (reply !== undefined && !transient) this.servedAt = now(call.clock)
        group?.semaphore.release(claim, Exit.hasInterrupts(exit))
        if (group?.inside === 0) this.groups.delete(group.id)
      })
    }
  }

  readings(): Readings {
    return { queued: [...this.groups.values()].reduce((sum, { semaphore }) => sum + semaphore.queued, 0) }
  }

  private groupOf(call: Call): Group {
    const { key, origin, target } = outgoingOf(call)!
    // The target would keep its parsed URL for as long as the call waits.
    const { credential, parent, section } = subjectOf(new Targets().of(target.request)!, this.seed)
    const id = key ?? `${origin} ${credential} ${section} ${parent}`
    const group = this.groups.get(id) ?? new Group(id, this.options.limit)
    this.groups.set(id, group)
    return group
  }
}

/** The job has not got on for as long as the total timeout, which has ended the calls before this one. */
const stalled = (call: Call, source: Source): AnyEffect => {
  const timeout = Duration.millis(exchangeOf(call).stallsAfter)
  const failure = Effect.fail(rejection(TimeoutRejected, { source, timeout }))
  return report(call, source, undefined, () => ({ _tag: "Timeout", timeout }) as const, failure)
}
