import { describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { Bulkhead, CircuitBreaker, Keyed, Pipeline, RateLimiter } from "effect-resilience"
import { boom, endOf, start, tick } from "../../support/tools.ts"

describe("Keyed", () => {
  it.effect("drops 100,000 idle keys, and keeps the exhausted, the open and the busy", () =>
    Effect.gen(function* () {
      const parts = [
        RateLimiter.make({ algorithm: "tokenBucket", limit: 100, window: 1e7 }),
        CircuitBreaker.make({ consecutiveFailures: 1, breakDuration: 1e7 }),
        Bulkhead.make({ limit: 100 })
      ] as const
      const keyed = yield* Keyed.make(() => Pipeline.make("each", parts), { maxKeys: 200_000 })
      yield* keyed.with({ key: "exhausted", cost: 100 })(Effect.void)
      yield* endOf(keyed.with({ key: "open" })(boom))
      yield* start(keyed.with({ key: "busy", cost: 0 })(Effect.never))
      for (let key = 0; key < 100_000; key++) yield* keyed.with({ key })(Effect.void)
      yield* tick(299_999)
      expect(yield* keyed.size).toBe(100_003)
      yield* tick(1)
      expect(yield* keyed.size).toBe(3)
      expect([
        yield* endOf(keyed.with({ key: "exhausted", cost: 10 })(Effect.void)),
        yield* endOf(keyed.with({ key: "open" })(Effect.void))
      ]).toEqual(["RateLimiterRejected", "BrokenCircuit"])
    })
  )
})
