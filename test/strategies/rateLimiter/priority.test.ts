import { describe, expect, it } from "@effect/vitest"
import { Clock, Effect, Fiber } from "effect"
import { RateLimiter, type Strategy } from "effect-resilience"
import { millis, start, tick, times } from "../../support/tools.ts"

/** A spent limiter of one permit a second. A call gives the time at which it ran, or its rejection. */
const spent = (queue: RateLimiter.CommonOptions) =>
  Effect.gen(function* () {
    const limiter = yield* RateLimiter.make({ limit: 1, window: 1000, algorithm: "tokenBucket", ...queue })
    yield* limiter.acquire()
    return (priority: Strategy.Priority) =>
      limiter
        .with({ priority })(Clock.currentTimeMillis)
        .pipe(
          Effect.catch(({ reason, retryAfter }) => Effect.succeed(`${reason} ${millis(retryAfter)}`)),
          start
        )
  })

const outcomes = <A>(calls: ReadonlyArray<Fiber.Fiber<A>>) => Effect.andThen(tick(60_000), Fiber.joinAll(calls))

describe("A rate limiter's queue", () => {
  it.effect("serves a higher priority first, and equals in their order", () =>
    Effect.gen(function* () {
      const call = yield* spent({ queueLimit: 10 })
      const calls = yield* Effect.forEach(["low", "normal", "critical", "normal", "high"] as const, call)
      expect(yield* outcomes(calls)).toEqual([5000, 3000, 1000, 4000, 2000])
    })
  )

  it.effect("evicts a lower priority when it is full", () =>
    Effect.gen(function* () {
      const call = yield* spent({ queueLimit: 2 })
      const calls = yield* Effect.forEach(["low", "low", "high", "low"] as const, call)
      expect(yield* outcomes(calls)).toEqual([2000, "Evicted 3000", 1000, "QueueFull 3000"])
    })
  )

  it.effect("judges a call's wait by the waiters who are ahead of it", () =>
    Effect.gen(function* () {
      const call = yield* spent({ maxWait: 2500 })
      const calls = yield* Effect.forEach(["low", "low", "low", "high", "normal", "high", "high"] as const, call)
      const [, , third, ...higher] = yield* outcomes(calls)
      expect([third, ...higher]).toEqual(["WaitTooLong 3000", 1000, "WaitTooLong 500", 2000, "WaitTooLong 3000"])
    })
  )

  it.effect("has a place for a higher priority among the most waiters that maxWait allows", () =>
    Effect.gen(function* () {
      const call = yield* spent({ maxWait: "1 day" })
      const last = (yield* times(10_000, call("low"))).at(-1)!
      const [critical, evicted] = yield* outcomes([yield* call("critical"), last])
      expect([critical, evicted]).toEqual([1000, expect.stringMatching(/^Evicted/)])
    })
  )
})
