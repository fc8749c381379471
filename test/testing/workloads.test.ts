/** The overload strategies on workloads where they could do more harm than good. */
import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { Bulkhead, Pipeline, Timeout } from "effect-resilience"
import { Simulation } from "effect-resilience/testing"
import { workloads } from "../../examples/overload/workloads.ts"

const runs = Object.entries(workloads).flatMap(([title, workload]) =>
  (workload.seeds ?? [12]).map((seed) => [title, seed, workload] as const)
)

it.live.each(runs)("%s (seed %i)", ([, seed, { bounds, scenario, strategy = Bulkhead.adaptive(), timeout = 2000 }]) =>
  Effect.gen(function* () {
    const seeded = { ...scenario, seed }
    const result = yield* Simulation.run(Pipeline.make("ours", [Timeout.make(timeout), strategy]), seeded)
    const without = bounds.some((bound) => bound.needsWithout)
      ? yield* Simulation.run(Timeout.make(timeout), seeded)
      : result
    for (const { atLeast = 0, atMost = Infinity, figure, name } of bounds)
      expect(figure(result, without), name).toSatisfy((value) => value >= atLeast && value <= atMost)
  })
)

const small = { duration: 2000, rate: 50, workers: 10, latency: { median: 20 } }

it.live("A report states the scenario, and labels its phases as text", () =>
  Effect.gen(function* () {
    const result = yield* Simulation.run(Timeout.make(1000), {
      ...small,
      script: [{ at: 1000, delay: 300, label: "<Far>" }]
    })
    expect(result.phases.map(({ label, latency }) => [label, latency!.p50 > 300])).toEqual([
      [undefined, false],
      ["<Far>", true]
    ])
    const page = Simulation.report({ title: "Delay", results: { result } })
    expect(page).toContain("workers: 10")
    expect(page).toMatch(/Far[^<]*<\/b>, 1 s to 2 s. delay: 300/)
    expect(page).not.toContain("<Far>")
  })
)

it.live.each([
  [{ mix: { unknown: 0.5 } }, "names that are in operations"],
  [{ keys: { a: 0.6, b: 0.6 } }, "add up to at most 1"],
  [{ thrashing: { halfAt: 10 } }, "more than workers"],
  [{ clients: 2 }, "builds a new one each time"]
] as const)("A simulation refuses %j", ([more, message]) =>
  Effect.gen(function* () {
    const built = yield* Bulkhead.make()
    const defect = yield* Effect.catchDefect(Simulation.run(built, { ...small, ...more }), Effect.succeed)
    expect(String(defect)).toContain(message)
  })
)
