import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { CircuitBreaker, RateLimiter } from "effect-resilience"
import { actualCosts } from "../support/actualCost.ts"
import { controls } from "../support/controls.ts"
import { endOf } from "../support/tools.ts"
import { describeRedis, freshName, storeOn, until, useServer } from "./support.ts"

describeRedis("With a store", () => {
  const server = useServer()

  controls(Effect.map(storeOn(server), (store) => ({ store, name: freshName() })))

  actualCosts(Effect.map(storeOn(server), (store) => ({ store, name: freshName() })))

  it.live("another process hears of a reset and of a break that was ordered", () =>
    Effect.gen(function* () {
      const name = freshName()
      const make = Effect.flatMap(storeOn(server), (store) =>
        Effect.all({
          limiter: RateLimiter.make({ name, store, limit: 1, window: "1 hour" }),
          breaker: CircuitBreaker.make({ name, store })
        })
      )
      const [a, b] = [yield* make, yield* make]
      yield* b.limiter.acquire()
      expect(yield* endOf(b.limiter.acquire())).toBe("RateLimiterRejected")
      yield* Effect.andThen(a.limiter.reset, a.breaker.openFor("1 hour"))
      yield* until(endOf(b.limiter.acquire()), "ok")
      yield* until(b.breaker.state, "Open")
    })
  )
})
