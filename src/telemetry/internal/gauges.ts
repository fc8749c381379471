/** The gauges of one strategy. They are read when the metrics are, so they cost a call nothing. */
import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Metric from "effect/Metric"
import type { Source } from "../../core/Errors.ts"
import type { Readable, Readings } from "../../core/internal/observer.ts"
import { now } from "../../core/internal/time.ts"
import type { Allowance } from "./series.ts"

const gauges: ReadonlyArray<readonly [keyof Readings, name: string, description: string]> = [
  ["circuit", "resilience_circuit_state", "0 closed, 1 half-open, 2 open, 3 isolated"],
  ["limit", "resilience_permits_limit", "The limit of a bulkhead"],
  ["inUse", "resilience_permits_in_use", "Permits held by running calls"],
  ["available", "resilience_permits_available", "Permits that are free"],
  ["queued", "resilience_queue_length", "Permits that are waited for"],
  ["quotaRemaining", "resilience_quota_remaining", "What is left of a server's quota"],
  ["budgetAvailable", "resilience_budget_available", "Extra attempts that a budget allows"],
  ["rejectionProbability", "resilience_throttle_probability", "The chance that a throttle rejects a call"],
  ["hedgeDelayMillis", "resilience_hedge_delay_milliseconds", "The delay that adaptive hedging has learnt"],
  ["entries", "resilience_cache_entries", "Entries in a cache"],
  ["keys", "resilience_keys", "Keys that have an instance"]
]

const circuitLevels = { Closed: 0, HalfOpen: 1, Open: 2, Isolated: 3 }

/** Reading more keys than this takes long enough to do it once a second, not once for each gauge. */
const manyKeys = 1000

let registrations = 0

export class Gauges {
  private readonly context: Context.Context<never>
  private readonly allowance: Allowance
  private readonly source: Source
  /** For each gauge that exists, its key in the registry. */
  private readonly registered = new Map<keyof Readings, string>()
  private strategy: Readable | undefined
  private readings: Readings = {}
  private readAt = -Infinity

  constructor(context: Context.Context<never>, allowance: Allowance, source: Source) {
    this.context = context
    this.allowance = allowance
    this.source = source
  }

  watch(strategy: Readable | undefined): void {
    if (strategy === this.strategy) return
    this.strategy = strategy
    this.readAt = -Infinity
    if (strategy !== undefined) return void this.read()
    for (const key of this.registered.values()) {
      Context.get(this.context, Metric.MetricRegistry).delete(key)
      this.allowance.giveBack()
    }
    this.registered.clear()
  }

  /** A figure can turn up late, such as a quota or the first instance of a `Keyed`, and gets its gauge then. */
  private read(): Readings {
    const time = now(Context.get(this.context, Clock.Clock))
    if ((this.readings.keys ?? 0) > manyKeys && time - this.readAt < 1000) return this.readings
    this.readAt = time
    this.readings = this.strategy?.readings?.(time) ?? {}
    for (const [field, id, description] of gauges) {
      if (this.readings[field] === undefined || this.registered.has(field) || !this.allowance.take()) continue
      const key = `${id}:effect-resilience:${registrations++}`
      const get = (): Metric.GaugeState<number> => {
        const value = this.read()[field] ?? 0
        return { value: typeof value === "string" ? circuitLevels[value] : value }
      }
      this.registered.set(field, key)
      Context.get(this.context, Metric.MetricRegistry).set(key, {
        id,
        type: "Gauge",
        description,
        attributes: { ...this.source },
        hooks: { get, update: () => {}, modify: () => {} }
      })
    }
    return this.readings
  }
}
