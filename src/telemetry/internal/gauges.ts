/** The gauges of the strategies of one name. They are read when the metrics are, so they cost a call nothing. */
import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import type * as Metric from "effect/Metric"
import type { Readable, Readings } from "../../kernel/call/observer.ts"
import type { Source } from "../../kernel/errors/errors.ts"
import { listGauge } from "../../kernel/runtime/effectInternals.ts"
import { now } from "../../kernel/runtime/time.ts"
import { inMillis, noUnit, type SeriesCap } from "./series.ts"

interface Definition {
  readonly field: keyof Readings
  readonly id: string
  /** For strategies of one name, as for the keys of a `Keyed`: amounts add up, and of the rest the worst case shows. */
  readonly combine: (a: number, b: number) => number
  readonly description: string
}

const { max, min } = Math
const sum = (a: number, b: number): number => a + b

const define = (field: keyof Readings, id: string, combine: typeof sum, description: string): Definition => ({
  field,
  id,
  combine,
  description
})

const definitions: ReadonlyArray<Definition> = [
  define("circuit", "resilience_circuit_state", max, "0 closed, 1 half-open, 2 open, 3 isolated"),
  define("limit", "resilience_permits_limit", min, "The limit of a bulkhead"),
  define("inUse", "resilience_permits_in_use", sum, "Permits held by running calls"),
  define("available", "resilience_permits_available", min, "Permits that are free"),
  define("queued", "resilience_queue_length", sum, "Permits that are waited for"),
  define("quotaRemaining", "resilience_quota_remaining", min, "What is left of a server's quota"),
  define("budgetAvailable", "resilience_budget_available", min, "Extra attempts that a budget allows"),
  define("rejectionProbability", "resilience_throttle_probability", max, "The chance that a throttle rejects a call"),
  define("hedgeDelayMillis", "resilience_hedge_delay_milliseconds", max, "The delay that adaptive hedging has learnt"),
  define("entries", "resilience_cache_entries", sum, "Entries in a cache"),
  define("keys", "resilience_keys", sum, "Keys that have an instance"),
  define("targets", "resilience_targets", sum, "The targets of a balancer"),
  define("targetsOut", "resilience_targets_out", sum, "Targets that are rested, paused or isolated"),
  define("configRefused", "resilience_config_refused", max, "1 while the latest configuration is refused"),
  define("storeDown", "resilience_store_down", max, "1 while a shared store is down")
]

const circuitLevels = { Closed: 0, HalfOpen: 1, Open: 2, Isolated: 3 }

type Figure = NonNullable<Readings[keyof Readings]>

const levelOf = (figure: Figure): number => (typeof figure === "string" ? circuitLevels[figure] : figure)

/** Reading more keys than this takes long enough to do it once a second, not once for each gauge. */
const manyKeys = 1000

/** A program may build a strategy for each call. Beyond this many, the oldest is left out until its next call. */
const mostNamesakes = 1000

interface Watched {
  /** Metrics must not keep alive what the program has dropped. */
  readonly strategy: WeakRef<Readable>
  readings: Readings
  readAt: number
}

/** One series. All Layers that report to a registry share it, since Prometheus refuses a series that is listed twice. */
class Gauge {
  readonly watchers = new Set<Gauges>()
  private readonly definition: Definition
  /** Stands in during the read that finds the figure gone. */
  private last: number

  constructor(definition: Definition, first: Figure) {
    this.definition = definition
    this.last = levelOf(first)
  }

  get(): Metric.GaugeState<number> {
    const { combine, field } = this.definition
    // By strategy, so that one which two Layers watch counts once.
    const all = new Map([...this.watchers].flatMap((watcher) => [...watcher.read()]))
    const values = [...all.values()].flatMap((readings) => readings[field] ?? []).map(levelOf)
    if (values.length > 0) this.last = values.reduce((a, b) => combine(a, b))
    return { value: this.last }
  }

  update(): void {}

  modify(): void {}
}

export class Gauges {
  private readonly context: Context.Context<never>
  private readonly cap: SeriesCap
  private readonly source: Source
  /** For each gauge that it feeds, how to stop. */
  private readonly registered = new Map<Definition, () => void>()
  private readonly watched = new Set<Watched>()
  private readonly byStrategy = new WeakMap<Readable, Watched>()

  constructor(context: Context.Context<never>, cap: SeriesCap, source: Source) {
    this.context = context
    this.cap = cap
    this.source = source
  }

  watch(strategy: Readable): void {
    const known = this.byStrategy.get(strategy)
    // A `Keyed` without keys does not know its other figures yet.
    if (known !== undefined && this.watched.has(known) && known.readings.keys !== 0) return
    const watched = known ?? { strategy: new WeakRef(strategy), readings: {}, readAt: -Infinity }
    this.byStrategy.set(strategy, watched)
    if (this.watched.add(watched).size > mostNamesakes) this.watched.delete(this.watched.values().next().value!)
    this.refresh(watched, strategy)
  }

  get isEmpty(): boolean {
    return this.watched.size === 0
  }

  forget(strategy: Readable): void {
    const known = this.byStrategy.get(strategy)
    if (known !== undefined && this.watched.delete(known)) this.read()
  }

  clear(): void {
    this.watched.clear()
    this.read()
  }

  /** A figure can come and go, such as a quota or the instances of a `Keyed`. Its gauge follows with the next read. */
  read(): ReadonlyMap<Readable, Readings> {
    const all = new Map<Readable, Readings>()
    for (const watched of this.watched) {
      const strategy = watched.strategy.deref()
      if (strategy === undefined) this.watched.delete(watched)
      else all.set(strategy, this.refresh(watched, strategy))
    }
    for (const [{ field }, stop] of this.registered) {
      if ([...all.values()].every((readings) => readings[field] === undefined)) stop()
    }
    return all
  }

  private refresh(watched: Watched, strategy: Readable): Readings {
    const time = now(Context.get(this.context, Clock.Clock))
    if ((watched.readings.keys ?? 0) <= manyKeys || time - watched.readAt >= 1000) {
      watched.readAt = time
      watched.readings = strategy.readings?.(time) ?? {}
    }
    for (const definition of definitions) {
      const figure = watched.readings[definition.field]
      if (figure === undefined || this.registered.has(definition)) continue
      if (this.cap.take("gauge")) this.register(definition, figure)
    }
    return watched.readings
  }

  private register(definition: Definition, first: Figure): void {
    const { description, field, id } = definition
    const key = JSON.stringify(["effect-resilience", id, this.source.pipeline, this.source.strategy])
    const attributes = { ...this.source, ...(field === "hedgeDelayMillis" ? inMillis : noUnit) }
    const [gauge, unlist] = listGauge(
      this.context,
      key,
      { id, description, attributes },
      () => new Gauge(definition, first)
    )
    gauge.watchers.add(this)
    this.registered.set(definition, () => {
      gauge.watchers.delete(this)
      if (gauge.watchers.size === 0) unlist()
      this.registered.delete(definition)
      this.cap.giveBack()
    })
  }
}
