/** Servers that state no limit: some have one, and some only fail. */
import { describe, expect, it } from "vitest"
import { nginx, unreliable } from "./servers.ts"
import { type Result, simulate } from "./simulate.ts"

const seeds = [1, 2, 3, 4, 5]
const roundTrip = [20, 80] as const

const mean = ({ times }: Result) => times.reduce((sum, each) => sum + each) / times.length
const p99 = ({ times }: Result) => times[Math.floor(0.99 * times.length)]!

describe.each(["interactive", "batch"] as const)("Under %s, chance is not taken for a limit:", (preset) => {
  it.for([
    ["1% of 503s", unreliable(0.01), 1.5],
    ["15% of 503s", unreliable(0.15), 1.5],
    ["30% of 503s", unreliable(0.3), 2],
    ["a rolling deploy", unreliable(0.25, 503, true), 1.5]
  ] as const)("%s at 20 calls a second", async ([, model, bound]) => {
    for (const seed of seeds) {
      const ours = await simulate(model, { arrivals: 0.2 }, preset, seed, 1000)
      const plain = await simulate(model, { arrivals: 0.2 }, "plain", seed, 1000)
      expect(mean(ours) / mean(plain)).toBeLessThan(bound)
      expect(p99(ours) / p99(plain)).toBeLessThan(bound)
    }
  })
})

describe.each(seeds)("A limit is not taken for chance, on seed %i:", (seed) => {
  it.for([429, 503])("nginx at 100 a second with %i, 50 calls at a time", async (status) => {
    const run = (preset: "interactive" | "batch") =>
      simulate(nginx(100, 20, status), { callers: 50, roundTrip }, preset, seed, 1000)
    const batch = await run("batch")
    expect((await run("interactive")).completed).toBeGreaterThanOrEqual(980)
    expect(batch.completed).toBe(1000)
    expect(batch.refusals).toBeLessThan(400)
    expect(batch.millis).toBeLessThan(1.25 * 9800)
  })

  it.for([
    [10, 20, 10, roundTrip],
    [10, 20, 10, [1, 2]],
    [10, 0, 10, roundTrip],
    [2, 5, 20, [100, 400]]
  ] as const)(
    "nginx at %i a second with 503, a burst of %i, %i calls at a time",
    async ([rate, burst, callers, trip]) => {
      const { completed } = await simulate(
        nginx(rate, burst, 503),
        { callers, roundTrip: trip },
        "interactive",
        seed,
        300
      )
      expect(completed).toBeGreaterThanOrEqual(297)
    }
  )
})
