/** A semaphore whose permits come back when the call ends. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { KeyShares, reserveOf } from "../../algorithms/keyShares.ts"
import { type AnyEffect, priorities } from "../../kernel/call/ambient.ts"
import type { Call, Step } from "../../kernel/call/call.ts"
import { watched } from "../../kernel/call/observer.ts"
import { rejection, report } from "../../kernel/call/report.ts"
import { BulkheadRejected } from "../../kernel/errors/errors.ts"
import { whenVacated } from "../../kernel/outcome/scopes.ts"
import { Claim } from "../../kernel/semaphore/permits.ts"
import type { QueueSettings } from "../../kernel/semaphore/queueOptions.ts"
import { type QueuePolicy, type Refusal, Semaphore } from "../../kernel/semaphore/semaphore.ts"
import { type Core, sourceOf } from "../../kernel/strategy/core.ts"
import type { BulkheadSettings, Stats } from "./options.ts"
import type { BulkheadStore } from "./store.ts"

const alarming = ["BulkheadFull"] as const

export class BulkheadCore implements Core, QueuePolicy<unknown> {
  readonly kind: string = "bulkhead"
  options: QueueSettings & Pick<BulkheadSettings, "fair" | "onRejected" | "store">
  protected readonly store: BulkheadStore
  protected readonly semaphore: Semaphore<unknown>
  /** Exists once a call has met `fair`. */
  protected shares: KeyShares | undefined = undefined
  private readonly ownName: string | undefined

  constructor(name: string | undefined, options: BulkheadCore["options"], store: BulkheadStore) {
    this.ownName = name
    this.options = options
    this.store = store
    this.semaphore = new Semaphore(this, store)
  }

  get name(): string {
    return this.ownName ?? this.kind
  }

  link(next: Step, pipeline: string | undefined): Step {
    const source = sourceOf(this, pipeline)
    const { semaphore } = this
    return (call) => {
      watched(call, source, this)
      const claim = new Claim(call, source, next)
      if (this.options.fair && call.cost > 0 && call.cost < Infinity) return this.enterFairly(claim)
      return whenVacated(
        call,
        Effect.suspend(() => semaphore.enter(claim)),
        (exit) => this.release(claim, exit)
      )
    }
  }

  get alarming(): Core["alarming"] {
    return alarming
  }

  readings(): Stats {
    const { inUse, limit } = this.store
    return { limit, inUse, available: Math.max(0, limit - inUse), queued: this.semaphore.queued }
  }

  stats(): Effect.Effect<Stats, unknown> {
    return Effect.map(this.store.refresh(sourceOf(this, undefined)), () => this.readings())
  }

  setLimit(limit: number): void {
    if ("limit" in this.options) this.options = Object.assign({ ...this.options }, { limit })
    this.store.setLimit(limit)
    this.semaphore.drain()
  }

  atRest(): boolean {
    return this.store.atRest() && this.semaphore.queue === undefined
  }

  retune(fresh: this): Core {
    if (fresh.options.store !== this.options.store) return fresh
    this.options = fresh.options
    this.setLimit(fresh.store.capacity())
    return this
  }

  rankOf(call: Call): number {
    return 2 * priorities.indexOf(call.priority) + (this.shares?.isLight(call.key, this.store.limit) ? 1 : 0)
  }

  refuse({ call, source }: Claim<unknown>, reason: Refusal): Effect.Effect<never, unknown> {
    const error = Effect.fail(rejection(BulkheadRejected, { source, reason }))
    return report(call, source, this.options.onRejected, () => ({ _tag: "BulkheadFull", reason }), error)
  }

  /** Where there is a queue, light keys go first in it instead. */
  protected isReservedFrom({ cost, key }: Call, shares: KeyShares): boolean {
    const { limit } = this.store
    return this.options.queueLimit === 0 && shares.total > limit - reserveOf(limit) && shares.isHeavy(key, cost, limit)
  }

  private release(claim: Claim<unknown>, exit: Exit.Exit<unknown, unknown>): undefined {
    this.semaphore.release(claim, exit._tag === "Failure" && Exit.hasInterrupts(exit))
  }

  private enterFairly(claim: Claim<unknown>): AnyEffect {
    const { call } = claim
    const shares = (this.shares ??= new KeyShares())
    let counted = false
    const entered = Effect.suspend(() => {
      shares.add(call.key, call.cost)
      counted = true
      return this.isReservedFrom(call, shares) ? this.refuse(claim, "LimitReached") : this.semaphore.enter(claim)
    })
    return whenVacated(call, entered, (exit) => {
      if (counted) shares.remove(call.key, call.cost)
      this.release(claim, exit)
    })
  }
}
