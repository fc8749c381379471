/** Permits that come back when a call cost less than it was charged. */
import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber } from "effect"
import { RateLimiter } from "effect-resilience"
import { captureLogs, settle, start, statusOf, tick } from "../../support/tools.ts"

const limiter = (limit = 1) => RateLimiter.make({ limit, window: "1 hour" })

describe("RateLimiter", () => {
  it.effect.each<[() => unknown, string | undefined]>([
    [() => -1, "actualCost gave -1,"],
    [() => Infinity, "actualCost gave Infinity,"],
    [() => "3", "actualCost gave a value of type string,"],
    [() => JSON.parse("{"), "actualCost threw SyntaxError,"],
    [() => undefined, undefined]
  ])("keeps the estimate and says why: %#", ([actualCost, warning]) =>
    Effect.gen(function* () {
      const [ten, logs] = [yield* limiter(10), captureLogs()]
      yield* ten
        .with({ cost: 2, actualCost: actualCost as never })(Effect.void)
        .pipe(Effect.provide(logs.layer))
      expect((yield* ten.stats).available).toBe(8)
      expect(logs.lines.map(({ message }) => message)).toEqual(warning ? [expect.stringContaining(warning)] : [])
    })
  )

  it.effect("serves its queue at a reset, and takes no refund for permits from before it", () =>
    Effect.gen(function* () {
      const two = yield* RateLimiter.make({ limit: 2, window: "1 hour", queueLimit: 2 })
      const slow = yield* start(two.with({ cost: 2, actualCost: () => 0 })(Effect.sleep(100)))
      const waiting = yield* start(two.acquire(2))
      yield* Effect.andThen(tick(10), two.reset)
      yield* settle
      expect(statusOf(waiting)).toBe("ok")
      yield* Effect.andThen(tick(100), Fiber.join(slow))
      expect((yield* two.stats).available).toBe(0)
    })
  )
})

describe("A refund", () => {
  const refunded = (limiter: RateLimiter.RateLimiter, after: number) =>
    start(limiter.with({ cost: 4, actualCost: () => 1 })(Effect.sleep(after)))
  const available = (limiter: RateLimiter.RateLimiter) => Effect.map(limiter.stats, (stats) => stats.available)

  it.effect("goes to the segment of a sliding window that was charged", () =>
    Effect.gen(function* () {
      const sliding = yield* RateLimiter.make({ limit: 20, window: 1000 })
      yield* Effect.andThen(sliding.acquire(5), tick(200))
      yield* Effect.andThen(refunded(sliding, 500), tick(200))
      yield* Effect.andThen(sliding.acquire(6), tick(200))
      yield* sliding.acquire(2)
      expect(
        yield* Effect.forEach([0, 100, 350, 200, 200, 200], (wait) => Effect.andThen(tick(wait), available(sliding)))
      ).toEqual([3, 6, 11, 12, 18, 20])
    })
  )

  it.effect.each(["fixedWindow", "slidingWindow", "tokenBucket"] as const)(
    "for a window that is over frees nothing in the next: %s",
    (algorithm) =>
      Effect.gen(function* () {
        const each = yield* RateLimiter.make({ algorithm, limit: 10, window: 1000 })
        yield* Effect.andThen(tick(900), refunded(each, algorithm === "fixedWindow" ? 200 : 1200))
        yield* tick(algorithm === "fixedWindow" ? 199 : 1199)
        yield* Effect.andThen(each.acquire(10), tick(1))
        expect(Math.floor(yield* available(each))).toBe(0)
      })
  )
})
