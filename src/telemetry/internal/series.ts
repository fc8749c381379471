/** The metrics, and the cap on their series. */
import type * as Context from "effect/Context"
import * as Metric from "effect/Metric"
import type { Unit } from "../../kernel/call/observer.ts"

export type Labels = Record<string, string>
export type Series = (value: number) => void
export type Family = Unit | "events"

const boundaries = [0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60]

/** Effect's exporters take this attribute for the unit. Each name ends in its unit already, so Prometheus adds nothing. */
const inSeconds = { unit: "s" }
export const inMillis = { unit: "ms" }

/** Without the attribute, `@effect/opentelemetry` says "1", for which Prometheus adds `_ratio` to a gauge's name. */
export const noUnit = { unit: "" }

const families: Record<Family, (attributes: Labels) => Metric.Metric<number, unknown>> = {
  events: (attributes) =>
    Metric.counter("resilience_events_total", {
      description: "Events by kind",
      incremental: true,
      attributes: { ...attributes, ...noUnit }
    }),
  pipeline: (attributes) =>
    Metric.histogram("resilience_pipeline_duration_seconds", {
      description: "Pipeline calls",
      boundaries,
      attributes: { ...attributes, ...inSeconds }
    }),
  attempt: (attributes) =>
    Metric.histogram("resilience_attempt_duration_seconds", {
      description: "Attempts",
      boundaries,
      attributes: { ...attributes, ...inSeconds }
    })
}

export class SeriesCap {
  private readonly context: Context.Context<never>
  private left: number
  /** Only for gauges, which have no overflow to go to: a flood of operation names must not hide an open circuit. */
  private readonly reserve: number
  /** Where the updates go that have no series of their own. */
  readonly overflow: Record<Family, Series>

  constructor(context: Context.Context<never>, maxSeries: number) {
    this.context = context
    const overflow = (family: Family): Series => this.series(family, { overflow: "true" })
    this.overflow = { events: overflow("events"), pipeline: overflow("pipeline"), attempt: overflow("attempt") }
    this.reserve = Math.floor(maxSeries / 10)
    this.left = maxSeries - Object.keys(this.overflow).length
  }

  /** Counters that have counted nothing yet may take up no more than half. */
  get hasRoom(): boolean {
    return this.left > 5 * this.reserve
  }

  take(kind: "gauge" | "count"): boolean {
    if (this.left <= (kind === "gauge" ? 0 : this.reserve)) return false
    this.left--
    return true
  }

  giveBack(): void {
    this.left++
  }

  /** It shows in the registry with its first update. */
  series(family: Family, labels: Labels): Series {
    const metric = families[family](labels)
    return (value) => metric.updateUnsafe(value, this.context)
  }
}
