import { describe, expect, it } from "@effect/vitest"
import { Duration, Effect, Pull, Random, Schedule } from "effect"
import { Backoff } from "effect-resilience"
import { defectOf, withRandom } from "../../support/tools.ts"

const delaysOf = (schedule: Schedule.Schedule<unknown>, count: number) =>
  Effect.gen(function* () {
    const step = yield* Schedule.toStep(schedule)
    const delays: Array<number> = []
    const next = Effect.suspend(() =>
      Effect.map(step(0, undefined), ([, delay]) => delays.push(Duration.toMillis(delay)))
    )
    yield* Pull.catchDone(Effect.replicateEffect(next, count), () => Effect.void)
    return delays
  })

const first = (count: number, options: Backoff.Options) =>
  delaysOf(Backoff.schedule({ maxRetries: Infinity, ...options }), count)

const backoffs = ["exponential", "linear", "constant"] as const
const jitters = ["none", "proportional", "full", "decorrelated"] as const
const highest = 1 - Number.EPSILON / 2

describe("Backoff", () => {
  it.effect("grows as b, (n + 1)·b and factorⁿ·b", () =>
    Effect.gen(function* () {
      const plain = { delay: 1000, jitter: "none" } as const
      expect(yield* first(4, { ...plain, backoff: "constant" })).toEqual([1000, 1000, 1000, 1000])
      expect(yield* first(4, { ...plain, backoff: "linear" })).toEqual([1000, 2000, 3000, 4000])
      expect(yield* first(7, plain)).toEqual([1000, 2000, 4000, 8000, 16_000, 30_000, 30_000])
      expect(yield* first(3, { ...plain, factor: 3 })).toEqual([1000, 3000, 9000])
    })
  )

  it.effect.each([
    [0, 2250],
    [0.4, 2850],
    [0.6, 3150]
  ] as const)("multiplies by 0.75 + 0.5r with proportional jitter: %j", ([random, expected]) =>
    Effect.gen(function* () {
      expect((yield* first(3, { delay: 1000, backoff: "linear" }).pipe(withRandom(random)))[2]).toBeCloseTo(expected, 6)
    })
  )

  it.effect("follows Polly's decorrelated curve", () =>
    Effect.gen(function* () {
      const delays = yield* first(4, { delay: 1000, jitter: "decorrelated" }).pipe(withRandom(0.5))
      expect(delays.map((delay) => delay.toFixed(2))).toEqual(["897.40", "1093.00", "2035.75", "4045.98"])
    })
  )

  it.effect("multiplies the capped delay by r with full jitter", () =>
    Effect.gen(function* () {
      expect(yield* first(3, { delay: 1000, maxDelay: 3000, jitter: "full" }).pipe(withRandom(0.25))).toEqual([
        250, 500, 750
      ])
    })
  )

  it.effect("ends after three delays from 200 ms by default", () =>
    Effect.gen(function* () {
      expect(yield* delaysOf(Backoff.schedule({ jitter: "none" }), 9)).toEqual([200, 400, 800])
      expect(yield* delaysOf(Backoff.schedule({ maxRetries: 0 }), 9)).toEqual([])
    })
  )

  it.effect.each(backoffs.flatMap((backoff) => jitters.map((jitter) => ({ backoff, jitter }))))(
    "stays finite and within the cap for 5,000 attempts: $backoff, $jitter",
    (options) =>
      Effect.gen(function* () {
        const delays = yield* first(5000, { ...options, delay: 1000 }).pipe(Random.withSeed(1))
        expect(delays.filter((delay) => delay >= 0 && delay <= 30_000)).toHaveLength(5000)
        const late = delays.slice(-100).reduce((sum, delay) => sum + delay) / 100
        expect(late).toBeGreaterThan(options.backoff === "constant" ? 400 : 12_000)
        expect(new Set(yield* first(5000, { ...options, delay: 0 }))).toEqual(new Set([0]))
      })
  )

  it.effect.each(jitters)("keeps %s jitter within its bounds at the lowest and highest draw", (jitter) =>
    Effect.gen(function* () {
      let flip = 0
      for (const random of [0, highest, () => (flip++ % 2 === 0 ? highest : 0)]) {
        const delays = yield* first(1100, { delay: 1, maxDelay: 50, jitter }).pipe(withRandom(random))
        expect(delays.filter((delay) => delay >= 0 && delay <= 50)).toHaveLength(1100)
      }
    })
  )

  it.effect.each(["proportional", "decorrelated"] as const)("spreads %s delays over the cap's last quarter", (jitter) =>
    Effect.gen(function* () {
      const delays = (yield* first(1050, { delay: 1000, jitter }).pipe(Random.withSeed(2))).slice(50)
      expect(new Set(delays).size).toBe(1000)
      expect(Math.round(Math.min(...delays) / 100)).toBe(225)
      expect(Math.round(Math.max(...delays) / 100)).toBe(300)
      expect(Math.max(...delays)).toBeLessThan(30_000)
    })
  )

  it.effect("gives a fixed list, afresh for each use", () =>
    Effect.gen(function* () {
      const schedule = Backoff.delays([5, "2 seconds", Duration.zero])
      expect(yield* delaysOf(schedule, 9)).toEqual([5, 2000, 0])
      expect(yield* delaysOf(schedule, 9)).toEqual([5, 2000, 0])
      expect(yield* delaysOf(Backoff.delays([]), 9)).toEqual([])
    })
  )

  it.effect("refuses bad options", () =>
    Effect.gen(function* () {
      expect(yield* defectOf(() => Backoff.delays([1, -1]))).toContain(
        "Backoff.delays: delays.1 is -1, expected a duration from 0"
      )
      expect(yield* defectOf(() => Backoff.schedule({ factor: 0.5 }))).toContain(
        "Backoff.schedule: factor is 0.5, expected a number from 1"
      )
    })
  )
})
