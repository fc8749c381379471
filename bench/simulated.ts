/** The overload scenarios in simulation, as the worst of five seeds at two scales: `npm run bench:simulated`. */
import { Effect } from "effect"
import { Simulation } from "effect-resilience/testing"
import { casesFor } from "../examples/overload/scenarios.ts"
import { printTable } from "./harness.ts"

const seeds = [11, 12, 13, 14, 15]
const scales = [
  { workers: 10, median: 50, spread: 0.25 },
  { workers: 200, median: 200, spread: 0.25 }
]

const rows = new Map<string, Array<string>>()
const percent = (share: number) => `${(100 * share).toFixed(share < 0.01 ? 2 : 1)}%`
const factor = (ratio: number) => `${ratio.toFixed(2)}×`

for (const { workers, ...latency } of scales) {
  const { capacity, cases } = casesFor(workers, latency)
  const unloadedP99 = latency.median * Math.exp(2.326 * latency.spread)

  /** Runs a case, and gives a way to add a row with the naive figure and our worst one. */
  const run = async ({ naive, ours, scenario }: (typeof cases)[keyof typeof cases]) => {
    const results = (pipeline: (typeof naive | typeof ours)[1], some: Array<number>) =>
      Effect.runPromise(Effect.forEach(some, (seed) => Simulation.run(pipeline, { ...scenario, seed })))
    const [[before], after] = [await results(naive[1], seeds.slice(0, 1)), await results(ours[1], seeds)]
    return (
      name: string,
      worst: typeof Math.max,
      show: typeof percent,
      figure: (result: Simulation.Result) => number
    ) => rows.set(name, [...(rows.get(name) ?? []), show(figure(before!)), show(worst(...after.map(figure)))])
  }

  const outage = await run(cases.outage)
  outage("Total outage: requests for each call", Math.max, factor, ({ total }) => total.sent / total.offered)

  const overload = await run(cases.overload)
  for (const [when, phase, share] of [
    ["first 10 s", 0, 1],
    ["settled", 1, 1],
    ["halved", 3, 0.5],
    ["returned", 5, 1]
  ] as const) {
    overload(`Overload, ${when}: goodput`, Math.min, percent, ({ phases }) => phases[phase]!.goodput / capacity / share)
    overload(`Overload, ${when}: p99`, Math.max, factor, ({ phases }) => phases[phase]!.latency!.p99 / unloadedP99)
  }

  const halfLoad = await run(cases.halfLoad)
  halfLoad("Half of capacity: rejected", Math.max, percent, ({ total }) => total.rejected / total.offered)

  const critical = await run(cases.critical)
  critical(
    "Overload: critical calls that succeed",
    Math.min,
    percent,
    ({ total: { byPriority } }) => byPriority.critical.succeeded / byPriority.critical.offered
  )

  const tail = await run(cases.tail)
  tail("Slow tail: p99 against the median", Math.max, factor, ({ total }) => total.latency!.p99 / latency.median)
  tail("Slow tail: requests for each call", Math.max, factor, ({ total }) => total.sent / total.offered)

  const refusal = await run(cases.refusal)
  refusal("Refusals: sent for each accepted", Math.max, factor, ({ phases }) => phases[0]!.sent / phases[0]!.accepted)
  refusal("A minute after recovery: sent", Math.min, percent, ({ phases }) => phases[2]!.sent / phases[2]!.offered)
}

printTable([
  ["Scenario", "10 workers, naive", "ours", "200 workers, naive", "ours"],
  ...[...rows].map(([name, cells]) => [name, ...cells])
])
