import { assert, describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { Budget, Hedging, Pipeline, Retry } from "effect-resilience"
import { boom, captureEvents, endOf, tick, times } from "../../support/tools.ts"

describe("Budget", () => {
  it.effect("allows 10 extra attempts a second and a fifth of the first ones, over 10 s", () =>
    Effect.gen(function* () {
      const budget = yield* Budget.make()
      const retry = Retry.make({ delay: 0, budget })
      expect(yield* budget.available).toBe(100)
      let attempts = 0
      const endings = yield* times(1000, endOf(retry(Effect.suspend(() => (attempts++, boom)))))
      expect([attempts, new Set(endings), yield* budget.available]).toEqual([1300, new Set(["Boom"]), 0])
      yield* tick(9999)
      expect(yield* budget.available).toBe(0)
      yield* tick(1)
      expect(yield* budget.available).toBe(100)
    })
  )

  it.effect("counts a call once for a Retry and a Hedging that share it", () =>
    Effect.gen(function* () {
      const budget = yield* Budget.make({ ratio: 0.29, minPerSecond: 0, window: "1 minute" })
      const pipeline = yield* Pipeline.make("p", [Hedging.make({ budget }), Retry.make({ budget })])
      yield* times(100, pipeline(Effect.void))
      yield* tick(50_000)
      expect(yield* budget.available).toBe(29)
    })
  )

  it.effect("is not owed anything when first attempts age out before their retries", () =>
    Effect.gen(function* () {
      const budget = yield* Budget.make({ ratio: 0.5, minPerSecond: 0 })
      const retry = Retry.make({ delay: 0, budget })
      yield* Effect.all([times(10, retry(Effect.void)), tick(5000), endOf(retry(boom)), tick(5000)])
      expect(yield* budget.available).toBe(0)
    })
  )

  it.effect("says when it has stopped a retry", () =>
    Effect.gen(function* () {
      const { events, layer, tags } = captureEvents()
      const budget = yield* Budget.make({ ratio: 0, minPerSecond: 0.1 })
      yield* boom.pipe(Retry.make({ delay: 0, budget }), Effect.flip, Effect.provide(layer))
      expect([tags(), events.at(-1)]).toMatchObject([
        ["Retry", "BudgetSpent", "RetryExhausted"],
        { reason: "BudgetSpent" }
      ])
    })
  )

  it.effect("counts a call once when a Hedging and a Retry share it in a pipe", () =>
    Effect.gen(function* () {
      const sent = (compose: "pipe" | "pipeline") =>
        Effect.gen(function* () {
          const budget = yield* Budget.make({ ratio: 0.2, minPerSecond: 0 })
          const [hedging, retry] = [Hedging.make({ budget }), Retry.make({ budget, delay: 0 })]
          const pipeline = yield* Pipeline.make("p", [hedging, retry])
          let attempts = 0
          const work = Effect.suspend(() => (attempts++, boom))
          yield* times(100, Effect.exit(compose === "pipe" ? work.pipe(hedging, retry) : pipeline(work)))
          return attempts
        })
      assert.deepStrictEqual([yield* sent("pipeline"), yield* sent("pipe")], [120, 120])
    })
  )
})
