/** The gauges of one strategy. They are read when the metrics are, so they cost a call nothing. */
import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Metric from "effect/Metric"
import type { Readable, Readings } from "../../kernel/call/observer.ts"
import type { Source } from "../../kernel/errors/errors.ts"
import { now } from "../../kernel/runtime/time.ts"
import type { SeriesCap } from "./series.ts"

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
  ["keys", "resilience_keys", "Keys that have an instance"],
  ["configRefused", "resilience_config_refused", "1 while the latest configuration is refused"],
  ["storeDown", "resilience_store_down", "1 while a shared store is down"]
]

const circuitLevels = { Closed: 0, HalfOpen: 1, Open: 2, Isolated: 3 }

/** Reading more keys than this takes long enough to do it once a second, not once for each gauge. */
const manyKeys = 1000

export class Gauges {
  private readonly context: Context.Context<never>
  private readonly cap: SeriesCap
  private readonly source: Source
  /** For each gauge that exists, how to remove it. */
  private readonly registered = new Map<keyof Readings, () => void>()
  private strategy: Readable | undefined
  private readings: Readings = {}
  private readAt = -Infinity

  constructor(context: Context.Context<never>, cap: SeriesCap, source: Source) {
    this.context = context
    this.cap = cap
    this.source = source
  }

  watch(strategy: Readable | undefined): void {
    // A `Keyed` without keys does not know its other figures yet.
    if (strategy === this.strategy && this.readings.keys !== 0) return
    const replaces = this.strategy !== undefined
    this.strategy = strategy
    // Two strategies of one name take turns here on every call, so a replacement waits for the next read.
    if (strategy !== undefined && replaces && this.readings.keys !== 0) return
    this.readAt = -Infinity
    this.read()
  }

  /** A figure can come and go, such as a quota or the instances of a `Keyed`. Its gauge follows with the next read. */
  private read(): Readings {
    const time = now(Context.get(this.context, Clock.Clock))
    if ((this.readings.keys ?? 0) > manyKeys && time - this.readAt < 1000) return this.readings
    this.readAt = time
    this.readings = this.strategy?.readings?.(time) ?? {}
    for (const [field, id, description] of gauges) {
      const remove = this.registered.get(field)
      if (this.readings[field] === undefined) remove?.()
      else if (remove === undefined && this.cap.take("gauge")) this.register(field, id, description)
    }
    return this.readings
  }

  private register(field: keyof Readings, id: string, description: string): void {
    const registry = Context.get(this.context, Metric.MetricRegistry)
    // Two Layers that watch one strategy must not list it twice, or Prometheus refuses the samples.
    const key = JSON.stringify(["effect-resilience", id, this.source.pipeline, this.source.strategy])
    let last: NonNullable<Readings[keyof Readings]> = this.readings[field] ?? 0
    const get = (): Metric.GaugeState<number> => {
      last = this.read()[field] ?? last
      return { value: typeof last === "string" ? circuitLevels[last] : last }
    }
    const hooks = { get, update: () => {}, modify: () => {} }
    registry.set(key, {
      id,
      type: "Gauge",
      description,
      attributes: { ...this.source, ...(field === "hedgeDelayMillis" && { unit: "ms" }) },
      hooks
    })
    this.registered.set(field, () => {
      if (registry.get(key)?.hooks === hooks) registry.delete(key)
      this.registered.delete(field)
      this.cap.giveBack()
    })
  }
}
