/** A semaphore whose permits come back with time. */
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import { availableIn } from "../../algorithms/limitStates.ts"
import type { AnyEffect } from "../../kernel/call/ambient.ts"
import { type Call, derive, outsideCall, type Step } from "../../kernel/call/call.ts"
import { type Readings, watched } from "../../kernel/call/observer.ts"
import { Progress } from "../../kernel/call/progress.ts"
import { tell } from "../../kernel/call/report.ts"
import type { Strategy } from "../../kernel/call/types.ts"
import { failureOf } from "../../kernel/outcome/outcome.ts"
import { whenOver } from "../../kernel/outcome/scopes.ts"
import { now, reportedWait } from "../../kernel/runtime/time.ts"
import { Claim } from "../../kernel/semaphore/permits.ts"
import { type Core, sourceOf } from "../../kernel/strategy/core.ts"
import { toStrategy } from "../../kernel/strategy/facade.ts"
import { actualCostOf } from "./actualCost.ts"
import { Departures } from "./departures.ts"
import { type LimiterSettings, type Stats, type Update, updated } from "./options.ts"
import { LimiterQueue } from "./queue.ts"
import type { LimiterStore, Usage } from "./store.ts"

const alarming = ["RateLimited"] as const

export class Limiter implements Core {
  readonly name: string
  options: LimiterSettings
  private readonly store: LimiterStore
  /** Made when the first call is not granted at once. Most keys of a `Keyed` never need one. */
  private queue: LimiterQueue | undefined = undefined
  private departures: Departures | undefined = undefined
  /** A limiter that would refuse another call like its last is spent. */
  private lastCost = 1

  constructor(name: string | undefined, options: LimiterSettings, store: LimiterStore) {
    this.name = name ?? this.kind
    this.options = options
    this.store = store
  }

  get kind(): string {
    return "rateLimiter"
  }

  present(): Strategy<unknown> {
    const limiter: Strategy<unknown> = toStrategy(this, {
      acquire: (cost = 1) => limiter.with({ cost })(Effect.void),
      stats: outsideCall((call) => this.stats(call)),
      reset: outsideCall((call) => this.reset(call)),
      update: (update: Update) =>
        outsideCall((call) => Effect.sync(() => this.configure(updated(this.options, update), call)))
    })
    return limiter
  }

  link(next: Step, pipeline: string | undefined): Step {
    const source = sourceOf(this, pipeline)
    return (call) => {
      watched(call, source, this)
      const progress = new Progress(call.progress, (send) =>
        (this.departures ??= new Departures(this.options.limits, now(call.clock))).pass(claim, send)
      )
      // A call that is estimated at nothing would pass whatever the debt.
      const cost = call.actualCost !== undefined && call.cost === 0 ? 1 : call.cost
      if (cost > 0) this.lastCost = cost
      const claim: Claim<number> = new Claim(Object.assign(derive(call), { progress, cost }), source, next)
      const entered = Effect.suspend(() => this.enter(claim))
      return whenOver(call, entered, (exit) => this.settle(claim, exit))
    }
  }

  reset(call: Call): Effect.Effect<void, unknown> {
    return Effect.map(this.store.reset(call, sourceOf(this, undefined)), () => {
      this.departures = undefined
      tell(call, sourceOf(this, undefined), { _tag: "LimiterReset" })
      this.queue?.semaphore.reconsider()
    })
  }

  controls(call: Call): ReturnType<NonNullable<Core["controls"]>> {
    return { reset: Effect.suspend(() => this.reset(call)) }
  }

  usage(call: Call, asLastHeard: boolean): Effect.Effect<ReadonlyArray<Usage>, unknown> {
    return this.store.usage(call, sourceOf(this, undefined), asLastHeard)
  }

  stats(call: Call): Effect.Effect<Stats, unknown> {
    return Effect.map(this.usage(call, false), (usage) => ({
      available: Math.min(...usage.map(({ available }) => available)),
      queued: this.queue?.semaphore.queued ?? 0,
      limits: usage.map(({ available, limit, resetAfter, window }) => ({
        limit,
        window: reportedWait(window),
        available,
        resetAfter: reportedWait(resetAfter)
      }))
    }))
  }

  get alarming(): Core["alarming"] {
    return alarming
  }

  readings(time: number): Readings {
    return { available: this.available(time), queued: this.queue?.semaphore.queued ?? 0 }
  }

  isSpent(time: number): boolean {
    return this.available(time) < Math.min(this.lastCost, this.store.capacity())
  }

  catchUp(call: Call): Effect.Effect<unknown, unknown> | undefined {
    return this.store.remote && this.usage(call, false)
  }

  configure(settings: LimiterSettings, call: Call): void {
    this.store.configure(settings.limits, now(call.clock))
    this.options = settings
    this.departures = undefined
    this.queue?.configure(settings)
  }

  atRest(time: number): boolean {
    return this.queue?.semaphore.queue === undefined && this.store.atRest(time)
  }

  loss(time: number): number {
    return this.queue?.semaphore.queue === undefined ? this.store.loss(time, this.lastCost) : Infinity
  }

  retune(fresh: Limiter, call: Call): Core {
    if (fresh.options.store !== this.options.store) return fresh
    this.configure(fresh.options, call)
    return this
  }

  private available(time: number): number {
    const { rules, states } = this.store
    return Math.min(...rules.map((rule, i) => availableIn(rule, states[i], time)))
  }

  private enter(claim: Claim<number>): AnyEffect {
    const { call } = claim
    const { store } = this
    if (this.queue === undefined && store.remote === undefined && call.cost >= 0 && call.cost <= store.capacity()) {
      const answer = store.take(call, false)
      if (typeof answer === "number") {
        claim.answer = answer
        return claim.proceed()
      }
    }
    return (this.queue ??= new LimiterQueue(this.options, store)).semaphore.enter(claim)
  }

  private giveBack(claim: Claim<number>, grant: number): void {
    if (this.queue === undefined) this.store.giveBack(grant, claim.call)
    else this.queue.semaphore.release(claim, false)
  }

  /** Refunds a call that was never sent, and corrects the estimate of one that says what it cost. */
  private settle(claim: Claim<number>, exit: Exit.Exit<unknown, unknown>): undefined {
    const { call, grant, source } = claim
    if (grant === undefined) return
    if (exit._tag === "Failure") {
      if (call.progress!.sentNothing(failureOf(exit.cause)?.error)) this.giveBack(claim, grant)
      return
    }
    const difference = (actualCostOf(call, source, exit.value) ?? call.cost) - call.cost
    if (difference === 0) return
    const correction = Object.assign(derive(call), { cost: Math.abs(difference) })
    if (difference < 0) this.departures?.refund(correction)
    if (difference < 0) this.store.giveBack(grant, correction)
    else this.store.charge(correction)
    this.queue?.semaphore.reconsider()
  }
}
