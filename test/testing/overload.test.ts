/** What the overload strategies promise with their default options, each beside the naive alternative. */
import { describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { Simulation } from "effect-resilience/testing"
import { type Case, casesFor } from "../../examples/overload/scenarios.ts"

const runs = [
  { workers: 10, median: 50, spread: 0.25, seed: 1 },
  { workers: 10, median: 50, spread: 0.25, seed: 2 },
  { workers: 10, median: 20, spread: 0.3, seed: 3 },
  { workers: 200, median: 200, spread: 0.25, seed: 1 },
  { workers: 200, median: 200, spread: 0.25, seed: 2 },
  { workers: 200, median: 250, spread: 0.1, seed: 3 }
]

describe.each(runs)(
  "With $workers workers, $median ms a call and seed $seed,",
  { timeout: 240_000 },
  ({ seed, workers, ...latency }) => {
    const { capacity, cases } = casesFor(workers, latency)
    const unloadedP99 = latency.median * Math.exp(2.326 * latency.spread)

    /** The naive pipeline shows its fault early, so it may run for less long. */
    const compare = ({ naive, ours, scenario }: Case, naiveFor?: number) =>
      Effect.all({
        naive: Simulation.run(naive[1], { ...scenario, seed, ...(naiveFor && { duration: naiveFor, script: [] }) }),
        ours: Simulation.run(ours[1], { ...scenario, seed })
      })

    it.live("a budget holds an outage's load to 1.25 times the offered load, not 4", () =>
      Effect.gen(function* () {
        const { naive, ours } = yield* compare(cases.outage, 3000)
        expect(naive.total.sent / naive.total.offered).toBe(4)
        expect(ours.total.sent / ours.total.offered).toBeLessThanOrEqual(1.25)
      })
    )

    it.live(
      "an adaptive bulkhead keeps goodput and latency at three times capacity, and within 10 s of each change",
      () =>
        Effect.gen(function* () {
          const { naive, ours } = yield* compare(cases.overload, 5000)
          expect(naive.timeline.at(-1)!.goodput).toBe(0)
          for (const [phase, share] of [
            [1, 1],
            [3, 0.5],
            [5, 1]
          ] as const) {
            expect(ours.phases[phase]!.goodput / (capacity * share)).toBeGreaterThanOrEqual(0.9)
            expect(ours.phases[phase]!.latency!.p99 / unloadedP99).toBeLessThanOrEqual(3)
          }
        })
    )

    it.live("an adaptive bulkhead rejects under 0.1% at half of capacity, from a cold start", () =>
      Effect.gen(function* () {
        const { naive, ours } = yield* compare(cases.halfLoad, 10_000)
        expect(naive.total.rejected / naive.total.offered).toBeGreaterThan(0.02)
        expect(ours.total.rejected / ours.total.offered).toBeLessThan(0.001)
      })
    )

    it.live("99% of critical calls succeed at three times capacity, from a cold start", () =>
      Effect.gen(function* () {
        const { naive, ours } = yield* compare(cases.critical, 5000)
        const share = ({ total: { byPriority } }: Simulation.Result) =>
          byPriority.critical.succeeded / byPriority.critical.offered
        expect(share(naive)).toBeLessThan(0.5)
        expect(share(ours)).toBeGreaterThanOrEqual(0.99)
      })
    )

    it.live("adaptive hedging cuts a slow tail's p99 tenfold, for at most 10% more load", () =>
      Effect.gen(function* () {
        const { naive, ours } = yield* compare(cases.tail)
        expect(naive.total.latency!.p99 / ours.total.latency!.p99).toBeGreaterThanOrEqual(10)
        expect(ours.total.sent / naive.total.sent).toBeLessThanOrEqual(1.1)
      })
    )

    it.live("a throttle sends at most 2.5 times what is accepted, and everything within a minute of recovery", () =>
      Effect.gen(function* () {
        const { naive, ours } = yield* compare(cases.refusal, 10_000)
        const [refusing, , recovered] = ours.phases
        expect(naive.total.sent / naive.total.accepted).toBeGreaterThan(9)
        expect(refusing!.sent / refusing!.accepted).toBeLessThanOrEqual(2.5)
        expect(recovered!.succeeded).toBe(recovered!.offered)
      })
    )
  }
)
