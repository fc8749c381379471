/** A limiter's semaphore, and how long a call that cannot be granted at once would wait. */
import type * as Effect from "effect/Effect"
import { instant } from "../../algorithms/instant.ts"
import { type Rule, type States, take, waitFor } from "../../algorithms/limitStates.ts"
import type { Call } from "../../kernel/call/call.ts"
import { now } from "../../kernel/runtime/time.ts"
import type { Claim } from "../../kernel/semaphore/permits.ts"
import { rateLimited } from "../../kernel/semaphore/refusals.ts"
import { type QueuePolicy, type Refusal, Semaphore, type Waiter } from "../../kernel/semaphore/semaphore.ts"
import type { LimiterSettings } from "./options.ts"
import type { LimiterStore } from "./store.ts"

/** The limiter as it will be when its last waiter has been served. */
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
  private forecast: Forecast | undefined = undefined
  private steps = 0

  constructor(options: LimiterSettings, store: LimiterStore) {
    this.options = options
    this.store = store
    this.semaphore = new Semaphore(this, store)
  }

  configure(options: LimiterSettings): void {
    this.options = options
    this.forecast = undefined
    this.semaphore.drain()
  }

  refuse({ call, source }: Claim<number>, reason: Refusal): Effect.Effect<never, unknown> {
    const hopeless = !(call.cost >= 0 && call.cost <= this.store.capacity())
    const wait = hopeless ? undefined : this.waitBehindAll(call, now(call.clock))
    return rateLimited(call, source, this.options.onRejected, reason, wait)
  }

  leastWait(call: Call, time: number): number {
    if (this.options.queueOrder === "oldestFirst") {
      const wait = this.waitBehindAll(call, time)
      if (!this.forecast?.stale) return wait
    }
    return this.store.waitFor(call, time)
  }

  onQueueChange(waiter: Waiter<number> | undefined): void {
    if (waiter !== undefined) this.earn()
    // The first in a new queue.
    if (waiter !== undefined && this.semaphore.queue!.length === 1) this.forecast = undefined
    if (this.forecast === undefined) return
    if (waiter !== undefined && this.forecast.rules === this.store.rules) this.foresee(this.forecast, waiter)
    if (waiter === undefined || this.options.queueOrder === "newestFirst") this.forecast.stale = true
  }

  /** The time until the call is granted at once, with every waiter served first and no other traffic. */
  private waitBehindAll(call: Call, time: number): number {
    const { queue } = this.semaphore
    if (queue === undefined) return this.store.waitFor(call, time)
    const { rules, states } = this.store
    let forecast = this.forecast
    this.earn()
    if (forecast?.rules !== rules || (forecast.stale && this.steps >= queue.length)) {
      this.steps = Math.max(0, this.steps - queue.length)
      forecast = this.forecast = { time, rules, states, stale: false }
      for (const waiter of queue.inOrder(this.options.queueOrder)) this.foresee(forecast, waiter)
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
