import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber } from "effect"
import { Bulkhead } from "effect-resilience"
import { start } from "../../support/tools.ts"

describe("Bulkhead", () => {
  it.effect("drains 50,000 synchronous waiters in order, without overflowing the stack", () =>
    Effect.gen(function* () {
      const bulkhead = yield* Bulkhead.make({ limit: 1, queueLimit: Infinity })
      const holder = yield* start(bulkhead(Effect.never))
      let next = 0
      const fibers = yield* Effect.forEach(Array.from({ length: 50_000 }), (_, i) =>
        start(bulkhead(Effect.sync(() => next++ === i)))
      )
      yield* Fiber.interrupt(holder)
      expect(new Set(yield* Fiber.joinAll(fibers))).toEqual(new Set([true]))
    })
  )
})
