/** The overload scenarios in simulation, as the worst of five seeds at two scales: `npm run bench:simulated`. */
import { Effect } from "effect"
import { Bulkhead, Pipeline, type Strategy, Timeout } from "effect-resilience"
import { Simulation } from "effect-resilience/testing"
import { casesFor } from "../examples/overload/scenarios.ts"
import { workloads } from "../examples/overload/workloads.ts"
import { controllers } from "./controllers.ts"
import { printTable } from "./harness.ts"

const seeds = [11, 12, 13, 14, 15]
const scales = [
  { workers: 10, median: 50, spread: 0.25 },
  { workers: 200, median: 200, spread: 0.25 }
]

const rows = new Map<string, Array<string>>()
const peerRows = new Map<string, Array<string>>()
const percent = (share: number) => `${(100 * share).toFixed(share < 0.01 ? 2 : 1)}%`
const factor = (ratio: number) => `${ratio.toFixed(2)}×`

for (const { workers, ...latency } of scales) {
  const { capacity, cases } = casesFor(workers, latency)
  const unloadedP99 = latency.median * Math.exp(2.326 * latency.spread)

  /** Runs a case, and gives a way to add a row with the naive figure and our worst one. */
  const run = async ({ naive, ours, scenario }: (typeof cases)[keyof typeof cases], withPeers = false) => {
    const results = (pipeline: Effect.Effect<Strategy.Strategy<unknown>>, some: Array<number>) =>
      Effect.runPromise(Effect.forEach(some, (seed) => Simulation.run(pipeline, { ...scenario, seed })))
    const [[before], after] = [await results(naive[1], seeds.slice(0, 1)), await results(ours[1], seeds)]
    const peers: Array<Array<Simulation.Result>> = []
    for (const controller of withPeers ? Object.values(controllers) : [])
      peers.push(await results(Pipeline.make("peer", [Timeout.make("1 second"), controller]), seeds))
    return (
      name: string,
      worst: typeof Math.max,
      show: typeof percent,
      figure: (result: Simulation.Result) => number
    ) => {
      const cell = (some: Array<Simulation.Result>) => show(worst(...some.map(figure)))
      rows.set(name, [...(rows.get(name) ?? []), cell([before!]), cell(after)])
      if (withPeers) peerRows.set(name, [...(peerRows.get(name) ?? []), ...peers.map(cell)])
    }
  }

  const outage = await run(cases.outage)
  outage("Total outage: requests for each call", Math.max, factor, ({ total }) => total.sent / total.offered)

  const overload = await run(cases.overload, true)
  for (const [when, phase, share] of [
    ["first 10 s", 0, 1],
    ["settled", 1, 1],
    ["halved", 3, 0.5],
    ["returned", 5, 1]
  ] as const) {
    overload(`Overload, ${when}: goodput`, Math.min, percent, ({ phases }) => phases[phase]!.goodput / capacity / share)
    overload(`Overload, ${when}: p99`, Math.max, factor, ({ phases }) => phases[phase]!.latency!.p99 / unloadedP99)
  }

  const halfLoad = await run(cases.halfLoad, true)
  halfLoad("Half of capacity: rejected", Math.max, percent, ({ total }) => total.rejected / total.offered)

  const critical = await run(cases.critical, true)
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

printTable([
  ["Scenario", ...scales.flatMap(({ workers }) => Object.keys(controllers).map((name) => `${name}, ${workers}`))],
  ...[...peerRows].map(([name, cells]) => [name, ...cells])
])

const table = [["Workload", "Figure", "Bound", "Ours", "Timeout alone", ...Object.keys(controllers)]]
for (const [title, { bounds, scenario, strategy, timeout = 2000 }] of Object.entries(workloads)) {
  const run = (...parts: Array<Effect.Effect<Strategy.Strategy<unknown>>>) => {
    const pipeline = Pipeline.make("pipeline", [Timeout.make(timeout), ...parts])
    return Effect.runPromise(Effect.forEach(seeds, (seed) => Simulation.run(pipeline, { ...scenario, seed })))
  }
  const without = await run()
  const columns = [await run(strategy ?? Bulkhead.adaptive()), without]
  if (strategy === undefined) for (const controller of Object.values(controllers)) columns.push(await run(controller))
  for (const [row, { atLeast, atMost, figure, name, unit }] of bounds.entries()) {
    const show = (value: number) =>
      Number.isNaN(value) ? "–" : unit === "%" ? percent(value) : `${value.toFixed(2)}${unit}`
    const worst = atMost === undefined ? Math.min : Math.max
    const cells = table[0]!.slice(3).map((_, column) => {
      const figures = columns[column]?.map((result, i) => figure(result, without[i]!))
      return figures === undefined ? "" : show(worst(...figures))
    })
    table.push([
      row === 0 ? title : "",
      name,
      atMost === undefined ? `≥ ${show(atLeast!)}` : `≤ ${show(atMost)}`,
      ...cells
    ])
  }
}
printTable(table)
