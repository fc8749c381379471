/** A limiter's semaphore, and how long a call that cannot be granted at once would wait. */
import type * as Effect from "effect/Effect"
import { instant } from "../../algorithms/instant.ts"
import { type Rule, type States, take, waitFor } from "../../algorithms/limitStates.ts"
import { priorities } from "../../kernel/call/ambient.ts"
import type { Call } from "../../kernel/call/call.ts"
import { now } from "../../kernel/runtime/time.ts"
import type { Claim } from "../../kernel/semaphore/permits.ts"
import { rateLimited } from "../../kernel/semaphore/refusals.ts"
import { type QueuePolicy, type Refusal, Semaphore, type Waiter } from "../../kernel/semaphore/semaphore.ts"
import type { LimiterSettings } from "./options.ts"
import type { LimiterStore } from "./store.ts"

/** The limiter as it will be when the last waiter of some priority has been served. */
interface Forecast {
  readonly rules: ReadonlyArray<Rule>
  time: number
  states: States
  stale: boolean
}

/**
 * Making a forecast again takes a step for each waiter. Each call earns this many steps, which keeps the time that a call
 * takes constant. Only a long queue that waiters keep leaving uses them up, and its forecast is then stale for a few calls.
 */
const stepsPerCall = 64

export class LimiterQueue implements QueuePolicy<number> {
  options: LimiterSettings
  readonly semaphore: Semaphore<number>
  private readonly store: LimiterStore
  /** By rank. */
  private forecasts: Array<Forecast | undefined> = []
  private steps = 0

  constructor(options: LimiterSettings, store: LimiterStore) {
    this.options = options
    this.store = store
    this.semaphore = new Semaphore(this, store)
  }

  configure(options: LimiterSettings): void {
    this.options = options
    this.forecasts = []
    this.semaphore.drain()
  }

  rankOf({ priority }: Call): number {
    return priorities.indexOf(priority)
  }

  refuse({ call, source }: Claim<number>, reason: Refusal): Effect.Effect<never, unknown> {
    const hopeless = !(call.cost >= 0 && call.cost <= this.store.capacity())
    const wait = hopeless ? undefined : this.waitBehindAll(call, now(call.clock))
    return rateLimited(call, source, this.options.onRejected, reason, wait)
  }

  leastWait(call: Call, time: number): number {
    if (this.options.queueOrder === "oldestFirst") {
      const wait = this.waitBehindAll(call, time)
      if (!this.forecasts[this.rankOf(call)]?.stale) return wait
    }
    return this.store.waitFor(call, time)
  }

  onQueueChange(waiter: Waiter<number> | undefined): void {
    if (waiter === undefined) return this.outdateBelow(priorities.length)
    const { rank } = waiter
    this.earn()
    if (this.semaphore.queue!.length === 1) this.forecasts = []
    // Nobody is ahead of it, so what was foreseen for its priority is past.
    if (waiter.previous === undefined && !this.hasWaitersFrom(rank + 1)) this.forecasts[rank] = undefined
    const forecast = this.forecasts[rank]
    if (forecast?.rules === this.store.rules) this.foresee(forecast, waiter)
    this.outdateBelow(this.options.queueOrder === "newestFirst" ? rank + 1 : rank)
  }

  private outdateBelow(rank: number): void {
    for (const forecast of this.forecasts.slice(0, rank)) if (forecast !== undefined) forecast.stale = true
  }

  private hasWaitersFrom(rank: number): boolean {
    return (this.semaphore.queue?.next(this.options.queueOrder)?.rank ?? -1) >= rank
  }

  /** The time until the call is granted at once, with every waiter of its priority or a higher one served first and no other traffic. */
  private waitBehindAll(call: Call, time: number): number {
    const { queue } = this.semaphore
    const rank = this.rankOf(call)
    if (queue === undefined || !this.hasWaitersFrom(rank)) return this.store.waitFor(call, time)
    const { rules, states } = this.store
    let forecast = this.forecasts[rank]
    this.earn()
    if (forecast?.rules !== rules || (forecast.stale && this.steps >= queue.length)) {
      this.steps = Math.max(0, this.steps - queue.length)
      forecast = this.forecasts[rank] = { time, rules, states, stale: false }
      for (const waiter of queue.inOrder(this.options.queueOrder)) {
        if (waiter.rank < rank) break
        this.foresee(forecast, waiter)
      }
    }
    const from = Math.max(time, forecast.time)
    return from - time + waitFor(rules, forecast.states, from, call.cost)
  }

  private earn(): void {
    this.steps = Math.min(this.steps + stepsPerCall, stepsPerCall * this.semaphore.queue!.length)
  }

  private foresee(forecast: Forecast, { cost, leavesAt }: Waiter<number>): void {
    const { rules } = forecast
    if (cost > this.store.capacity()) return
    const servedAt = forecast.time + waitFor(rules, forecast.states, forecast.time, cost)
    if (servedAt - leavesAt < instant) forecast.states = take(rules, forecast.states, servedAt, cost)
    forecast.time = Math.max(forecast.time, Math.min(servedAt, leavesAt))
  }
}
