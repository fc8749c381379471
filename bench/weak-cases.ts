/** Where the adaptive bulkhead does less well, as the range of five seeds: `npm run bench:weak-cases`. */
import { Effect } from "effect"
import { Bulkhead, Pipeline, Timeout } from "effect-resilience"
import { Simulation } from "effect-resilience/testing"
import { capacityOf, last, ms, overloaded, unloadedP99 } from "../examples/overload/workloads.ts"
import { printTable } from "./harness.ts"

interface Case {
  readonly scenario: Simulation.Scenario & { readonly workers: number; readonly latency: { readonly median: number } }
  /** Default 2 s. */
  readonly timeout?: number
}

/** Half of capacity for 40 s, and then `times` capacity for `millis`. */
const peak = (workers: number, median: number, times: number, millis: number): Case["scenario"] => ({
  ...overloaded(workers, median, 0.5),
  duration: 40_000 + millis,
  script: [{ at: 40_000, rate: times * capacityOf(workers, median) }]
})

const slowSpells = Array.from({ length: 9 }, (_, i) => 8000 * (i + 1)).flatMap((at) => [
  { at, slowdown: 24 },
  { at: at + 700, slowdown: 1 }
])

/** Each is measured from its last step on, but for the slow spells, which are measured whole. */
const cases: Record<string, Case> = {
  "10 workers, 3 s at twice their capacity": { scenario: peak(10, 50, 2, 3000), timeout: 5000 },
  "60 workers, 24 times slower for 700 ms every 8 s": {
    scenario: { workers: 60, latency: ms(30), rate: 350, duration: 80_000, script: slowSpells }
  },
  "Cold start, the first 10 s of 400 calls a second of 2 s": {
    scenario: { workers: 2000, latency: ms(2000), rate: 400, duration: 10_000 },
    timeout: 20_000
  },
  "20 workers, a minute at 1.05 times capacity": { scenario: peak(20, 100, 1.05, 60_000) },
  "4 cores that thrash at three times capacity, after 15 s": {
    scenario: { ...overloaded(4, 100), thrashing: { halfAt: 24 }, duration: 45_000, script: [{ at: 15_000 }] }
  },
  "20 healthy clients, the first minute of an overload": { scenario: { ...peak(100, 200, 3, 60_000), clients: 20 } },
  "10 healthy clients, the first 80 s of one with calls of 1 s": {
    scenario: { ...peak(100, 1000, 3, 80_000), clients: 10 },
    timeout: 10_000
  }
}

const range = (values: Array<number>, digits: number): string =>
  `${Math.min(...values).toFixed(digits)} to ${Math.max(...values).toFixed(digits)}`

const table = [["Workload", "Rejected, %", "Goodput, % of capacity", "p99, × unloaded"]]
for (const [title, { scenario, timeout = 2000 }] of Object.entries(cases)) {
  const pipeline = Pipeline.make("pipeline", [Timeout.make(timeout), Bulkhead.adaptive()])
  const results = await Effect.runPromise(
    Effect.forEach([11, 12, 13, 14, 15], (seed) => Simulation.run(pipeline, { ...scenario, seed }))
  )
  const figures = results.map((result) => (scenario.script === slowSpells ? result.total : last(result)))
  const { latency, workers } = scenario
  table.push([
    title,
    range(
      figures.map(({ offered, rejected }) => (100 * rejected) / offered),
      0
    ),
    range(
      figures.map(({ goodput }) => (100 * goodput) / capacityOf(workers, latency.median)),
      0
    ),
    range(
      figures.map((each) => each.latency!.p99 / unloadedP99(latency.median)),
      1
    )
  ])
}
printTable(table)
