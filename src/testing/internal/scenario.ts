/** What a simulation is told, and its check. */
import type * as Duration from "effect/Duration"
import * as Predicate from "effect/Predicate"
import { priorities, type Priority } from "../../kernel/ambient.ts"
import * as Opt from "../../kernel/options.ts"

/** The time that a worker needs for one call: log-normal, and optionally with a slow tail. */
export interface Latency {
  readonly median: Duration.Input
  /** The standard deviation of its logarithm. Default 0.25, which puts p99 at 1.8 times the median; 0 is constant. */
  readonly spread?: number | undefined
  /** This `share` of the calls takes `factor` times the median. */
  readonly tail?: { readonly share: number; readonly factor: number } | undefined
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
  /** The dependency refuses calls beyond this many a second. */
  readonly quota?: number | undefined
}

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
  readonly script?: ReadonlyArray<Step> | undefined
  /** Default 0. */
  readonly seed?: string | number | undefined
  /** The length of each slice of the timeline. Default 1 s. */
  readonly interval?: Duration.Input | undefined
}

const share = Opt.number({ min: 0, max: 1 })
const load = { rate: Opt.number({ min: 0 }), workers: Opt.number({ min: 0, integer: true, infinite: true }) }
const faults = {
  slowdown: Opt.number({ above: 0 }),
  outage: Opt.choice("refuse", "hang", "none"),
  errorRate: share,
  quota: Opt.number({ min: 0, infinite: true })
}

const schema = Opt.struct(
  {
    ...faults,
    queueLimit: Opt.number({ min: 0, integer: true, infinite: true }),
    priorities: Opt.struct(Object.fromEntries(priorities.filter((p) => p !== "normal").map((p) => [p, share]))),
    script: Opt.list(Opt.struct({ ...load, ...faults }, { at: Opt.period })),
    seed: Opt.code("a string or a number", (seed) => Predicate.isString(seed) || Predicate.isNumber(seed)),
    interval: Opt.period
  },
  {
    ...load,
    duration: Opt.period,
    latency: Opt.struct(
      { spread: Opt.number({ min: 0 }), tail: Opt.struct({}, { share, factor: Opt.number({ above: 0 }) }) },
      { median: Opt.period }
    )
  }
)

export const checkScenario = (input: Scenario): Scenario => {
  const scenario = Opt.validate<Scenario>("Simulation", schema, input)
  let previous = 0
  for (const [index, { at }] of (scenario.script ?? []).entries()) {
    if (Opt.millisOf(at) <= previous || Opt.millisOf(at) >= Opt.millisOf(scenario.duration)) {
      throw Opt.invalid("Simulation", `script.${index}.at`, at, "a time after the step before it, and before the end")
    }
    previous = Opt.millisOf(at)
  }
  if (Object.values(scenario.priorities ?? {}).reduce<number>((sum, part = 0) => sum + part, 0) > 1 + 1e-9) {
    throw Opt.invalid("Simulation", "priorities", scenario.priorities, "shares that add up to at most 1")
  }
  return scenario
}
