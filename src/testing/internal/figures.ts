/** What a simulation measures. */
import * as Cause from "effect/Cause"
import type * as Exit from "effect/Exit"
import type { Priority } from "../../kernel/call/ambient.ts"
import { tagOf } from "../../kernel/errors/tags.ts"
import { localRejections } from "../../kernel/errors/wire.ts"
import { millisOf } from "../../kernel/options.ts"
import { answer } from "./dependency.ts"
import type { Scenario } from "./scenario.ts"

interface Share {
  offered: number
  succeeded: number
}

interface Caller {
  readonly client: number
  readonly key: string | undefined
  readonly priority: Priority
}

/** The calls that arrived in a span of time, whenever they ended. Times are in milliseconds. */
export interface Figures {
  readonly from: number
  readonly to: number
  /** A phase's, if the scenario gives it one. */
  readonly label?: string
  /** The sum of the next five. */
  readonly offered: number
  readonly succeeded: number
  /** Ended with another value than the dependency's, such as a fallback's. */
  readonly substituted: number
  /** Ended with a rejection other than a timeout. */
  readonly rejected: number
  readonly failed: number
  /** Still running a minute after the last arrival. */
  readonly unfinished: number
  /** The rejections and failures by `_tag`. */
  readonly errors: Readonly<Record<string, number>>
  readonly byPriority: Readonly<Record<Priority, { readonly offered: number; readonly succeeded: number }>>
  /** Present if the scenario has `keys`, and `clients`. */
  readonly byKey?: Readonly<Record<string, Readonly<Share>>>
  readonly byClient?: ReadonlyArray<Readonly<Share>>
  /** Successes a second. */
  readonly goodput: number
  /** Of all calls that were not rejected. `undefined` if there are none. */
  readonly latency:
    | { readonly p50: number; readonly p90: number; readonly p99: number; readonly max: number }
    | undefined
  /** The requests that reached the dependency in the span, retries and hedges included. */
  readonly sent: number
  /** Present if a balancer has placed them: how many each target got. */
  readonly sentTo?: Readonly<Record<string, number>>
  /** Those of them that it took on. */
  readonly accepted: number
  /** `sent` a second. */
  readonly load: number
}

type Ending = "succeeded" | "substituted" | "rejected" | "failed" | "unfinished"

export interface Outcome {
  readonly ending: Ending
  readonly error?: string
}

export const outcomeOf = (exit: Exit.Exit<unknown, unknown>): Outcome => {
  if (exit._tag === "Success") return { ending: exit.value === answer ? "succeeded" : "substituted" }
  if (Cause.hasInterruptsOnly(exit.cause)) return { ending: "unfinished" }
  const error = Cause.hasDies(exit.cause) ? "Defect" : (tagOf(Cause.squash(exit.cause)) ?? "unknown")
  return { ending: localRejections.includes(error) ? "rejected" : "failed", error }
}

const percentiles = (latencies: ReadonlyArray<number>): Figures["latency"] => {
  const sorted = Float64Array.from(latencies).sort()
  const at = (quantile: number): number => Math.round(sorted[Math.ceil(quantile * sorted.length) - 1]! * 1e3) / 1e3
  return sorted.length === 0 ? undefined : { p50: at(0.5), p90: at(0.9), p99: at(0.99), max: at(1) }
}

export class Span {
  readonly from: number
  readonly to: number
  private readonly counts = {
    offered: 0,
    succeeded: 0,
    substituted: 0,
    rejected: 0,
    failed: 0,
    unfinished: 0,
    sent: 0,
    accepted: 0
  }
  private readonly errors = new Map<string, number>()
  private readonly sentTo = new Map<string, number>()
  private readonly latencies: Array<number> = []
  private readonly byPriority = {
    low: { offered: 0, succeeded: 0 },
    normal: { offered: 0, succeeded: 0 },
    high: { offered: 0, succeeded: 0 },
    critical: { offered: 0, succeeded: 0 }
  }

  private readonly byKey: Map<string | undefined, Share> | undefined
  private readonly byClient: ReadonlyArray<Share> | undefined

  constructor(from: number, to: number, { clients, keys }: Scenario) {
    const none = (): Share => ({ offered: 0, succeeded: 0 })
    this.byKey = keys && new Map(Object.keys(keys).map((key) => [key, none()]))
    this.byClient = clients === undefined ? undefined : Array.from({ length: clients }, none)
    this.from = from
    this.to = to
  }

  addRequest(accepted: boolean, target: string | undefined): void {
    if (target !== undefined) this.sentTo.set(target, (this.sentTo.get(target) ?? 0) + 1)
    this.counts.sent++
    if (accepted) this.counts.accepted++
  }

  addCall({ client, key, priority }: Caller, { ending, error }: Outcome, millis: number): void {
    this.counts.offered++
    this.counts[ending]++
    for (const share of [this.byPriority[priority], this.byKey?.get(key), this.byClient?.[client]]) {
      if (share === undefined) continue
      share.offered++
      if (ending === "succeeded") share.succeeded++
    }
    if (ending !== "rejected") this.latencies.push(millis)
    if (error !== undefined) this.errors.set(error, (this.errors.get(error) ?? 0) + 1)
  }

  figures(): Figures {
    const { byClient, byKey, byPriority, counts, from, to } = this
    const seconds = (to - from) / 1000
    const rates = { goodput: counts.succeeded / seconds, load: counts.sent / seconds }
    return {
      from,
      to,
      ...counts,
      ...rates,
      byPriority,
      ...(byKey && { byKey: Object.fromEntries(byKey) }),
      ...(byClient && { byClient }),
      ...(this.sentTo.size > 0 && { sentTo: Object.fromEntries(this.sentTo) }),
      errors: Object.fromEntries(this.errors),
      latency: percentiles(this.latencies)
    }
  }
}

export interface Result {
  /** What was simulated. The report states it. */
  readonly scenario?: Scenario
  readonly total: Figures
  /** From each step of the script to the next. */
  readonly phases: ReadonlyArray<Figures>
  readonly timeline: ReadonlyArray<Figures>
}

export class Measurements {
  private readonly scenario: Scenario
  private readonly total: Span
  private readonly phases: ReadonlyArray<Span>
  private readonly timeline: ReadonlyArray<Span>
  private readonly interval: number

  constructor(scenario: Scenario) {
    const [duration, interval] = [millisOf(scenario.duration), millisOf(scenario.interval ?? 1000)]
    const steps = (scenario.script ?? []).map(({ at }) => millisOf(at))
    const between = (starts: ReadonlyArray<number>): Array<Span> =>
      starts.map((from, i) => new Span(from, starts[i + 1] ?? duration, scenario))
    this.scenario = scenario
    this.interval = interval
    this.total = new Span(0, duration, scenario)
    this.phases = between([0, ...steps])
    this.timeline = between(Array.from({ length: Math.ceil(duration / interval) }, (_, i) => i * interval))
  }

  /** After the end there is only the total, which so counts the retries of the last calls too. */
  spansAt(time: number): ReadonlyArray<Span> {
    const phase = this.phases.find(({ to }) => time < to)
    return phase === undefined ? [this.total] : [this.total, phase, this.timeline[Math.floor(time / this.interval)]!]
  }

  result(): Result {
    const figures = (span: Span): Figures => span.figures()
    const { scenario } = this
    const phases = [scenario, ...(scenario.script ?? [])].map(({ label }, i) => ({
      ...this.phases[i]!.figures(),
      ...(label === undefined ? {} : { label })
    }))
    return { scenario, total: this.total.figures(), phases, timeline: this.timeline.map(figures) }
  }
}
