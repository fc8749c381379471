/** What a simulation is told, and its check. */
import type * as Duration from "effect/Duration"
import * as Predicate from "effect/Predicate"
import { priorities, type Priority } from "../../kernel/call/ambient.ts"
import * as Opt from "../../kernel/options.ts"

/** The time that a worker needs for one call: log-normal, and optionally with a slow tail. */
export interface Latency {
  readonly median: Duration.Input
  /** The standard deviation of its logarithm. Default 0.25, which puts p99 at 1.8 times the median; 0 is constant. */
  readonly spread?: number | undefined
  /** This `share` of the calls takes `factor` times the median, with a `spread` of its own, 0 by default. */
  readonly tail?: { readonly share: number; readonly factor: number; readonly spread?: number | undefined } | undefined
}

/** What a script can change. Each stays as it is until a later step changes it again. */
export interface Conditions {
  /** Calls a second. They arrive at random, and do not wait for answers. */
  readonly rate?: number | undefined
  readonly workers?: number | undefined
  /** Multiplies the time that each call needs. 1 is normal. */
  readonly slowdown?: number | undefined
  /** The dependency refuses every call, or never answers. */
  readonly outage?: "refuse" | "hang" | "none" | undefined
  /** The share of calls that fail after their work is done. */
  readonly errorRate?: number | undefined
  /** The share of calls that it refuses at once, whatever its load. */
  readonly refusalRate?: number | undefined
  /** The dependency refuses calls beyond this many a second. */
  readonly quota?: number | undefined
  /** The network's time for a call, which keeps no worker busy. */
  readonly delay?: Duration.Input | undefined
  /** The share of calls for each of the scenario's `operations`. The rest name none, and take its `latency`. */
  readonly mix?: Readonly<Record<string, number>> | undefined
  /** Each target of a `Balancer` is a dependency of its own, with these conditions over the scenario's. */
  readonly targets?: Readonly<Record<string, TargetConditions>> | undefined
  /** Names the phase in the result and the report. It holds for that phase alone. */
  readonly label?: string | undefined
}

/** What sets one of a balancer's targets apart. */
export type TargetConditions = Omit<Conditions, "rate" | "mix" | "label" | "targets">

/** A step with nothing but `at` only starts a new phase, to measure it apart. */
export interface Step extends Conditions {
  readonly at: Duration.Input
}

export interface Scenario extends Conditions {
  readonly duration: Duration.Input
  readonly rate: number
  readonly workers: number
  readonly latency: Latency
  /** The calls that may wait for a worker. Further ones are refused. No limit by default. */
  readonly queueLimit?: number | undefined
  /** The share of calls at each priority. The rest is `"normal"`. */
  readonly priorities?: { readonly [P in Exclude<Priority, "normal">]?: number | undefined } | undefined
  /** The latency of each `operation` that a `mix` names. */
  readonly operations?: Readonly<Record<string, Latency>> | undefined
  /** The share of calls with each `key`. The rest have none. */
  readonly keys?: Readonly<Record<string, number>> | undefined
  /** Each has a pipeline of its own and an equal share of the calls. Default 1. */
  readonly clients?: number | undefined
  /** On top of `rate`, this many calls arrive together, at the start and then at each interval. */
  readonly burst?: { readonly size: number; readonly every: Duration.Input } | undefined
  /** The dependency runs all its calls at once, and with `halfAt` of them half of its throughput is gone. */
  readonly thrashing?: { readonly halfAt: number } | undefined
  readonly script?: ReadonlyArray<Step> | undefined
  /** Default 0. */
  readonly seed?: string | number | undefined
  /** The length of each slice of the timeline. Default 1 s. */
  readonly interval?: Duration.Input | undefined
}

const share = Opt.number({ min: 0, max: 1 })
const byName = (expected: string, field: Opt.Field): Opt.Leaf =>
  Opt.code(
    `an object with ${expected} for each name`,
    (value) => Predicate.isObject(value) && Object.values(value).every((each) => Opt.isValid(field, each))
  )
const shares = byName("a share from 0 to 1", share)
const load = { rate: Opt.number({ min: 0 }), workers: Opt.number({ min: 0, integer: true, infinite: true }) }
const health = {
  slowdown: Opt.number({ above: 0 }),
  outage: Opt.choice("refuse", "hang", "none"),
  errorRate: share,
  refusalRate: share,
  quota: Opt.number({ min: 0, infinite: true }),
  delay: Opt.duration({ min: 0 })
}
const faults = {
  ...health,
  mix: shares,
  targets: byName("conditions, such as { slowdown: 10 },", Opt.struct({ ...health, workers: load.workers })),
  label: Opt.text
}
const spread = Opt.number({ min: 0 })
const latency = Opt.struct(
  { spread, tail: Opt.struct({ spread }, { share, factor: Opt.number({ above: 0 }) }) },
  { median: Opt.period }
)

const schema = Opt.struct(
  {
    ...faults,
    queueLimit: Opt.number({ min: 0, integer: true, infinite: true }),
    priorities: Opt.struct(Object.fromEntries(priorities.filter((p) => p !== "normal").map((p) => [p, share]))),
    operations: byName("a latency, such as { median: 50 },", latency),
    keys: shares,
    clients: Opt.count,
    burst: Opt.struct({}, { size: Opt.count, every: Opt.period }),
    thrashing: Opt.struct({}, { halfAt: Opt.count }),
    script: Opt.list(Opt.struct({ ...load, ...faults }, { at: Opt.period })),
    seed: Opt.code("a string or a number", (seed) => Predicate.isString(seed) || Predicate.isNumber(seed)),
    interval: Opt.period
  },
  {
    ...load,
    duration: Opt.period,
    latency
  }
)

const checkShares = (path: string, parts: Readonly<Record<string, number | undefined>> = {}): void => {
  if (Object.values(parts).reduce<number>((sum, part = 0) => sum + part, 0) > 1 + 1e-9)
    throw Opt.invalid("Simulation", path, parts, "shares that add up to at most 1")
}

export const checkScenario = (input: Scenario): Scenario => {
  const scenario = Opt.validate<Scenario>("Simulation", schema, input)
  let previous = 0
  for (const [index, { at }] of (scenario.script ?? []).entries()) {
    if (Opt.millisOf(at) <= previous || Opt.millisOf(at) >= Opt.millisOf(scenario.duration)) {
      throw Opt.invalid("Simulation", `script.${index}.at`, at, "a time after the step before it, and before the end")
    }
    previous = Opt.millisOf(at)
  }
  checkShares("priorities", scenario.priorities)
  checkShares("keys", scenario.keys)
  for (const [index, { mix = {} }] of [scenario, ...(scenario.script ?? [])].entries()) {
    const path = index === 0 ? "mix" : `script.${index - 1}.mix`
    checkShares(path, mix)
    if (!Object.keys(mix).every((name) => Object.hasOwn(scenario.operations ?? {}, name)))
      throw Opt.invalid("Simulation", path, mix, "shares for names that are in operations")
  }
  if (scenario.thrashing !== undefined && scenario.thrashing.halfAt <= scenario.workers)
    throw Opt.invalid("Simulation", "thrashing.halfAt", scenario.thrashing.halfAt, "more than workers")
  return scenario
}
