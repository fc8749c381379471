/** A gate whose permits come back with time. */
import * as Effect from "effect/Effect"
import * as MutableRef from "effect/MutableRef"
import * as Ref from "effect/Ref"
import { RateLimiterRejected, type Source } from "../../core/Errors.ts"
import type { Call, Step } from "../../core/internal/call.ts"
import { type Core, sourceOf } from "../../core/internal/core.ts"
import type { Readings } from "../../core/internal/observer.ts"
import { rejection, report } from "../../core/internal/report.ts"
import { instant, now, reportedWait } from "../../core/internal/time.ts"
import type { LimitStats, Stats } from "../RateLimiter.ts"
import { Gate, Pass, type Refusal, type Waiter } from "./gate.ts"
import { algorithmOf, capacityOf, type LimiterControl, type LimiterSettings, type Rule } from "./limiterOptions.ts"
import { availableIn, carryStates, initialStates, type States, take, usedIn, waitFor } from "./limiterStates.ts"

/** The limiter as it will be when its last waiter has been served. */
interface Forecast {
  time: number
  states: States
  stale: boolean
}

/**
 * Making a forecast again takes a step for each waiter. Each call earns this many steps, which keeps the cost of a call
 * constant. Only a long queue that waiters keep leaving uses them up, and its forecast is then stale for a few calls.
 */
const stepsPerCall = 64

export const refusal = (
  call: Call,
  source: Source,
  onRejected: LimiterSettings["onRejected"],
  reason: RateLimiterRejected["reason"],
  wait: number | undefined
): Effect.Effect<never, RateLimiterRejected> => {
  const retryAfter = wait === undefined ? undefined : reportedWait(wait)
  const error = rejection(RateLimiterRejected, retryAfter ? { source, reason, retryAfter } : { source, reason })
  return report(call, source, onRejected, () => ({ _tag: "RateLimited", reason, retryAfter }), Effect.fail(error))
}

const limitStats = (rule: Rule, available: number, resetAfter: number): LimitStats => ({
  limit: rule.limit,
  window: reportedWait(rule.window),
  available,
  resetAfter: reportedWait(resetAfter)
})

export class Limiter extends Gate implements LimiterControl {
  readonly name: string
  options: LimiterSettings
  protected readonly states: Ref.Ref<States>
  private forecast: Forecast | undefined = undefined
  private steps = 0

  constructor(name: string | undefined, options: LimiterSettings, time: number) {
    super()
    this.name = name ?? this.kind
    this.options = options
    this.states = Ref.makeUnsafe(initialStates(options.limits, time))
  }

  get kind(): string {
    return "rateLimiter"
  }

  link(next: Step, pipeline: string | undefined): Step {
    const source = sourceOf(this, pipeline)
    return (call) => {
      call.observer?.watch(source, this)
      return this.enter(new Pass(this, call, source, next))
    }
  }

  stats(call: Call): Effect.Effect<Stats, unknown> {
    const time = now(call.clock)
    const states = this.current()
    const limits = this.options.limits.map((rule, i) => {
      const capacity = algorithmOf(rule).capacity(rule)
      return limitStats(rule, availableIn(rule, states[i], time), waitFor([rule], [states[i]], time, capacity))
    })
    return Effect.succeed({ ...this.readings(time), limits })
  }

  readings(time: number): Readings & Omit<Stats, "limits"> {
    const states = this.current()
    const available = Math.min(...this.options.limits.map((rule, i) => availableIn(rule, states[i], time)))
    return { available, queued: this.queue?.permits ?? 0 }
  }

  configure(settings: LimiterSettings, call: Call): void {
    const states = carryStates(this.options.limits, this.current(), settings.limits, now(call.clock))
    MutableRef.set(this.states.ref, states)
    this.options = settings
    this.forecast = undefined
    this.drain()
  }

  atRest(time: number): boolean {
    const states = this.current()
    return this.queue === undefined && this.options.limits.every((rule, i) => usedIn(rule, states[i], time) <= 0)
  }

  retune(fresh: Limiter, call: Call): Core {
    this.configure(fresh.options, call)
    return this
  }

  protected current(): States {
    return Ref.getUnsafe(this.states)
  }

  protected capacity(): number {
    return capacityOf(this.options.limits)
  }

  protected tryTake({ call }: Pass): boolean {
    const time = now(call.clock)
    const states = this.current()
    if (waitFor(this.options.limits, states, time, call.cost) !== 0) return false
    MutableRef.set(this.states.ref, take(this.options.limits, states, time, call.cost))
    return true
  }

  protected refuse({ call, source }: Pass, reason: Refusal): Effect.Effect<never, unknown> {
    const hopeless = !(call.cost >= 0 && call.cost <= this.capacity())
    const wait = hopeless ? undefined : this.waitBehindAll(now(call.clock), call.cost)
    return refusal(call, source, this.options.onRejected, reason, wait)
  }

  protected override leastWait({ call }: Pass, time: number): number {
    if (this.options.queueOrder === "oldestFirst") {
      const wait = this.waitBehindAll(time, call.cost)
      if (!this.forecast?.stale) return wait
    }
    return this.ownWait(call, time)
  }

  /** The time until the call's permits are there, if nobody else takes any. */
  protected ownWait(call: Call, time: number = now(call.clock)): number {
    return waitFor(this.options.limits, this.current(), time, call.cost)
  }

  protected override onQueueChange(waiter: Waiter | undefined): void {
    if (waiter !== undefined) this.earn()
    if (this.forecast === undefined) return
    if (waiter !== undefined) this.foresee(this.forecast, waiter)
    if (waiter === undefined || this.options.queueOrder === "newestFirst") this.forecast.stale = true
  }

  protected override onBlocked(next: Waiter | undefined): void {
    if (next === undefined) {
      this.forecast = undefined
      return
    }
    const { clock } = next.pass.call
    const time = now(clock)
    const at = time + this.ownWait(next.pass.call, time)
    this.awaitTurn(next, time, at, () => {
      // A timer that was late has put off everyone behind.
      if (now(clock) - at >= instant) this.onQueueChange(undefined)
      this.drain()
    })
  }

  /** The time until `cost` is granted at once, with every waiter served first and no other traffic. */
  private waitBehindAll(time: number, cost: number): number {
    const { limits, queueOrder } = this.options
    if (this.queue === undefined) return waitFor(limits, this.current(), time, cost)
    let forecast = this.forecast
    this.earn()
    if (forecast === undefined || (forecast.stale && this.steps >= this.queue.length)) {
      this.steps = Math.max(0, this.steps - this.queue.length)
      forecast = this.forecast = { time, states: this.current(), stale: false }
      for (const waiter of this.queue.inOrder(queueOrder)) this.foresee(forecast, waiter)
    }
    const from = Math.max(time, forecast.time)
    return from - time + waitFor(limits, forecast.states, from, cost)
  }

  private earn(): void {
    this.steps = Math.min(this.steps + stepsPerCall, stepsPerCall * this.queue!.length)
  }

  private foresee(forecast: Forecast, { cost, leavesAt }: Waiter): void {
    const { limits } = this.options
    if (cost > this.capacity()) return
    const servedAt = forecast.time + waitFor(limits, forecast.states, forecast.time, cost)
    if (servedAt - leavesAt < instant) forecast.states = take(limits, forecast.states, servedAt, cost)
    forecast.time = Math.max(forecast.time, Math.min(servedAt, leavesAt))
  }
}
