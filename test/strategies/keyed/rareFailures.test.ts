import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { CircuitBreaker, Keyed } from "effect-resilience"
import { boom, endOf, tick, times } from "../../support/tools.ts"

it.effect.each([{ consecutiveFailures: 3 }, { samplingCount: 3, failureRatio: 1 }])(
  "A keyed breaker with %j opens for a key that fails every ten minutes, and is dropped in the end",
  (rule) =>
    Effect.gen(function* () {
      const keyed = yield* Keyed.make(() => CircuitBreaker.make({ ...rule, breakDuration: "1 hour" }))
      const others = Effect.andThen(tick(600_000), keyed.with({ key: "healthy" })(Effect.void))
      yield* endOf(keyed.with({ key: "once" })(boom))
      const seen = yield* times(4, Effect.andThen(others, endOf(keyed.with({ key: "sick" })(boom))))
      expect(seen).toEqual(["Boom", "Boom", "Boom", "BrokenCircuit"])
      yield* tick(15 * 86_400_000)
      expect(yield* keyed.size).toBe(0)
    })
)
