/** The adaptive strategies on short scenarios that are drawn from a seed. */
import { it } from "@effect/vitest"
import { Effect } from "effect"
import { Bulkhead, Hedging, Pipeline, type Strategy, Telemetry, Throttle, Timeout } from "effect-resilience"
import { Simulation } from "effect-resilience/testing"
import { chooser, recordedIn } from "../support/recorded.ts"

const recorded = recordedIn(new URL("recorded.json", import.meta.url))

const changes = {
  overload: (rate: number) => ({ rate: 3 * rate }),
  slowdown: () => ({ slowdown: 4 }),
  distance: () => ({ delay: 1500 }),
  hang: () => ({ outage: "hang" as const }),
  outage: () => ({ outage: "refuse" as const }),
  errors: () => ({ errorRate: 0.7 }),
  quota: (rate: number) => ({ quota: rate / 5 })
}

const strategies: Record<string, () => Effect.Effect<Strategy.Strategy<unknown>>> = {
  bulkhead: () => Bulkhead.adaptive(),
  "bulkhead from 4": () => Bulkhead.adaptive({ initial: 4 }),
  "fair bulkhead": () => Bulkhead.adaptive({ fair: true, max: 30 }),
  throttle: () => Throttle.make({ window: "5 seconds" }),
  hedging: () => Hedging.adaptive()
}

const cases = Object.keys(strategies).flatMap((strategy) =>
  Object.keys(changes).flatMap((change) =>
    [1, 2].map((variant) => ({ strategy, change: change as keyof typeof changes, variant }))
  )
)

it.live.each(cases.map((each, seed) => ({ ...each, seed })))(
  "$strategy acts as recorded in $change $variant",
  ({ change, seed, strategy, variant }) =>
    Effect.gen(function* () {
      const { one } = chooser(seed)
      const [rate, workers] = [one(6, 10), one(2, 5, 12)]
      const median = (1000 * workers * one(0.4, 0.8)) / rate
      const scenario: Simulation.Scenario = {
        seed,
        duration: "100 seconds",
        rate,
        workers,
        latency: { median, ...one({}, { tail: { share: 0.04, factor: 8 } }) },
        ...one({}, { queueLimit: workers }, { burst: { size: 60, every: 30_000 } }),
        ...one(
          {},
          { priorities: { low: 0.3, critical: 0.1 } },
          { operations: { quick: { median: 10 } }, mix: { quick: 0.4 } }
        ),
        ...(strategy === "fair bulkhead" ? { keys: { heavy: 0.7, light: 0.1 } } : {}),
        script: [
          { at: 15_000, ...changes[change](rate) },
          {
            at: variant === 1 ? 35_000 : 80_000,
            rate,
            slowdown: 1,
            delay: 0,
            outage: "none",
            errorRate: 0,
            quota: 1000
          }
        ]
      }
      const pipeline = Pipeline.make("p", [Timeout.make(8 * median + 1000), strategies[strategy]!()])
      const { phases } = yield* Simulation.run(pipeline, scenario)
      const figures = phases.map(
        ({ latency, rejected, sent, succeeded }) =>
          `${succeeded} ok, ${rejected} rejected, ${sent} sent, p90 ${Math.round(latency?.p90 ?? 0)} ms`
      )
      recorded(`${strategy}, ${change} ${variant}`, figures.join("; "))
    })
)

const longer: Record<string, Partial<Simulation.Scenario>> = {
  "a ramp": { script: [1, 2, 3, 4].map((step) => ({ at: 20_000 * step, rate: 8 + 6 * step })) },
  waves: { script: [1, 2, 3, 4, 5, 6].map((step) => ({ at: 18_000 * step, rate: step % 2 === 1 ? 40 : 4 })) },
  "a server that gets faster": { rate: 30, slowdown: 3, script: [{ at: 50_000, slowdown: 1 }] },
  "a server that sheds": { rate: 30, queueLimit: 1, script: [{ at: 60_000, workers: 12 }] },
  thrashing: { rate: 25, thrashing: { halfAt: 20 } },
  "three clients": { rate: 30, clients: 3 },
  "two hangs": {
    script: [
      { at: 20_000, outage: "hang" },
      { at: 30_000, outage: "none", slowdown: 4 },
      { at: 70_000, outage: "hang" },
      { at: 80_000, outage: "none" }
    ]
  },
  "a hang at the start": { outage: "hang", script: [{ at: 15_000, outage: "none" }] },
  flapping: {
    rate: 20,
    workers: 50,
    script: [1, 2, 3, 4, 5, 6, 7].map((step) => ({ at: 8000 * step, refusalRate: step % 2 }))
  },
  "errors that come and go": {
    rate: 20,
    workers: 50,
    errorRate: 0.75,
    script: [
      { at: 40_000, errorRate: 0.9 },
      { at: 80_000, errorRate: 0.6 }
    ]
  },
  "forty operations": {
    rate: 25,
    operations: Object.fromEntries(Array.from({ length: 40 }, (_, id) => [id, { median: 20 + 15 * id }])),
    mix: Object.fromEntries(Array.from({ length: 40 }, (_, id) => [id, 0.02]))
  },
  "keys that take turns": { rate: 30, keys: { a: 0.5, b: 0.3, c: 0.05 }, burst: { size: 30, every: 9000 } }
}

it.live.each(
  Object.keys(longer).flatMap((name) =>
    ["bulkhead", "bulkhead from 4", "fair bulkhead", "throttle"].map((strategy) => ({ name, strategy }))
  )
)("$strategy acts as recorded with $name", ({ name, strategy }) =>
  Effect.gen(function* () {
    const reasons: Record<string, number> = {}
    const listener = Telemetry.listen((event) => {
      if (event._tag === "LimitChanged") reasons[event.reason] = (reasons[event.reason] ?? 0) + 1
    })
    const scenario = { duration: 110_000, rate: 12, workers: 5, latency: { median: 300 }, ...longer[name] }
    const pipeline = Pipeline.make("p", [Timeout.make(2000), strategies[strategy]!()])
    const { total } = yield* Effect.provide(Simulation.run(pipeline, scenario), listener)
    const changed = Object.entries(reasons)
      .map(([reason, count]) => `, ${count} × ${reason}`)
      .join("")
    recorded(
      `${strategy}, ${name}`,
      `${total.succeeded} ok, ${total.rejected} rejected, p90 ${Math.round(total.latency?.p90 ?? 0)} ms${changed}`
    )
  })
)
