/** The adaptive strategies on short scenarios that are drawn from a seed. */
import { it } from "@effect/vitest"
import { Effect } from "effect"
import { Bulkhead, Hedging, Pipeline, type Strategy, Throttle, Timeout } from "effect-resilience"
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
