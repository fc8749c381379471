import { describe, expect, it } from "@effect/vitest"
import { Clock, Effect, Random } from "effect"
import { Keyed, RateLimiter } from "effect-resilience"
import { Registry } from "effect-resilience/config"
import { endOf, millis, start, tick } from "../../support/tools.ts"

const minute = 60_000
const tokens = { limit: 1000, window: minute }
const actualCost = (used: number) => used

const spend = (limiter: RateLimiter.RateLimiter, used: number) =>
  endOf(Effect.succeed(used).pipe(limiter.with({ actualCost })))
const left = (limiter: RateLimiter.RateLimiter) => Effect.map(limiter.stats, ({ available }) => available)
const waitFor = (limiter: RateLimiter.RateLimiter, cost = 1) =>
  Effect.map(Effect.flip(limiter.acquire(cost)), ({ retryAfter }) => millis(retryAfter)!)

describe.each(["slidingWindow", "fixedWindow"] as const)("A %s in debt", (algorithm) => {
  const make = RateLimiter.make({ ...tokens, algorithm })

  it.effect.each([5000, 999, 600, 1700])("keeps to its limit over an hour of calls that cost %d", (cost) =>
    Effect.gen(function* () {
      const limiter = yield* make
      let used = 0
      for (let time = 0; time < 60 * minute; time += 10_000) {
        if ((yield* spend(limiter, cost)) === "ok") used += cost
        yield* tick(10_000)
      }
      expect(used).toBeGreaterThan(59_000)
      expect(used).toBeLessThan(60_000 + cost)
    })
  )

  it.effect("says when each cost fits again, and has the rest of the last window to give", () =>
    Effect.gen(function* () {
      const limiter = yield* make
      yield* spend(limiter, 4500)
      expect([yield* waitFor(limiter, 500), yield* waitFor(limiter, 501)]).toEqual([4 * minute, 5 * minute])
      expect(millis((yield* limiter.stats).limits[0]!.resetAfter)).toBe(5 * minute)
      yield* tick(4 * minute - 1)
      expect([yield* left(limiter), yield* waitFor(limiter)]).toEqual([0, 1])
      yield* tick(1)
      expect(yield* left(limiter)).toBe(500)
    })
  )

  it.effect("has an exact retryAfter after any history", () =>
    Effect.gen(function* () {
      const limiter = yield* make
      for (let round = 0; round < 300; round++) {
        while ((yield* spend(limiter, yield* Random.nextIntBetween(1, round % 3 === 0 ? 9000 : 400))) === "ok")
          yield* tick(yield* Random.nextIntBetween(0, 9000))
        const cost = yield* Random.nextIntBetween(1, 1000)
        yield* tick((yield* waitFor(limiter, cost)) - 1)
        expect(yield* waitFor(limiter, cost)).toBe(1)
        yield* tick(1)
        expect(yield* endOf(limiter.acquire(cost))).toBe("ok")
      }
    }).pipe(Random.withSeed(1))
  )

  it.effect("serves its queue when the debt is paid, and rejects at once who cannot wait that long", () =>
    Effect.gen(function* () {
      const limiter = yield* RateLimiter.make({ ...tokens, algorithm, maxWait: 5 * minute })
      yield* spend(limiter, 5000)
      const first = yield* start(Effect.andThen(limiter.acquire(1000), Clock.currentTimeMillis))
      expect(yield* waitFor(limiter)).toBe(6 * minute)
      yield* tick(10 * minute)
      expect(first.pollUnsafe()).toMatchObject({ value: 5 * minute })
    })
  )

  it.effect("owes less after a refund, and nothing after a reset", () =>
    Effect.gen(function* () {
      const limiter = yield* make
      yield* Effect.as(spend(limiter, 2500), 100).pipe(limiter.with({ cost: 800, actualCost }))
      yield* tick(2 * minute)
      expect(yield* left(limiter)).toBe(400)
      yield* Effect.andThen(spend(limiter, 9000), limiter.reset)
      expect(yield* left(limiter)).toBe(1000)
    })
  )

  it.effect("pays the past at the old limit, and the rest at the new one", () =>
    Effect.gen(function* () {
      const limiter = yield* make
      yield* Effect.andThen(spend(limiter, 5000), tick(2 * minute))
      yield* limiter.update({ limit: 500 })
      expect(yield* waitFor(limiter)).toBe(5 * minute)
      yield* limiter.update({ limit: 3200 })
      expect(yield* left(limiter)).toBe(200)
      yield* tick(minute)
      expect(yield* left(limiter)).toBe(3200)
    })
  )

  it.effect("is not what a lower limit makes of it", () =>
    Effect.gen(function* () {
      const limiter = yield* make
      yield* Effect.andThen(limiter.acquire(1000), limiter.update({ limit: 10 }))
      expect(yield* waitFor(limiter, 10)).toBe(minute)
    })
  )

  it.effect.each([
    { used: 1000, wait: 1000 },
    { used: 1500, wait: 6000 }
  ])("owes $used less the old limit after a reload to another window", ({ used, wait }) =>
    Effect.gen(function* () {
      const config = (limit: object) => ({ pipelines: { p: [{ rateLimiter: { algorithm, ...limit } }] } }) as never
      const registry = yield* Registry.make(config({ limit: 1000, window: "1 minute" }))
      const pipeline = yield* registry.get("p")
      yield* Effect.succeed(used).pipe(pipeline.with({ actualCost }))
      yield* registry.update(config({ limit: 100, window: "1 second" }))
      yield* tick(wait - 1)
      expect(yield* endOf(pipeline(Effect.void))).toBe("RateLimiterRejected")
      yield* tick(1)
      expect(yield* endOf(pipeline(Effect.void))).toBe("ok")
    })
  )

  it.effect("is kept by a Keyed until it has paid", () =>
    Effect.gen(function* () {
      const keyed = yield* Keyed.make(() => make, { idleAfter: 1 })
      yield* Effect.succeed(5000).pipe(keyed.with({ key: "a", actualCost }))
      yield* tick(5 * minute - 1)
      expect(yield* keyed.size).toBe(1)
      yield* tick(minute)
      expect(yield* keyed.size).toBe(0)
    })
  )

  it.effect("tells the wait for a debt of a billion windows", () =>
    Effect.gen(function* () {
      const limiter = yield* RateLimiter.make({ algorithm, limit: 1, window: 1 })
      yield* spend(limiter, 1e9)
      expect(yield* waitFor(limiter)).toBe(1e9)
    })
  )
})
