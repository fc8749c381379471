import { expect, it } from "@effect/vitest"
import { Duration, Effect, Schema } from "effect"
import { Backoff, Bulkhead, Caching, CircuitBreaker, RateLimiter } from "effect-resilience"
import { Pacing } from "effect-resilience/http"
import { actualCosts } from "../support/actualCost.ts"
import { controls } from "../support/controls.ts"
import { boom, defectOf, endOf } from "../support/tools.ts"
import { describeRedis, freshName, storeOn, until, useServer } from "./support.ts"

describeRedis("With a store", () => {
  const server = useServer()

  controls(Effect.map(storeOn(server), (store) => ({ store, name: freshName() })))

  actualCosts(Effect.map(storeOn(server), (store) => ({ store, name: freshName() })))

  it.live("each strategy needs a name, and a cache a schema", () =>
    Effect.gen(function* () {
      const store = yield* storeOn(server)
      const builds = {
        RateLimiter: () => RateLimiter.make({ store, limit: 1, window: 1 } as never),
        Bulkhead: () => Bulkhead.make({ store } as never),
        CircuitBreaker: () => CircuitBreaker.make({ store } as never),
        Caching: () => Caching.make({ store, ttl: 1, schema: Schema.Number } as never),
        Pacing: () => Pacing.make({ store } as never)
      }
      for (const [strategy, build] of Object.entries(builds))
        expect(yield* defectOf(build)).toContain(
          `${strategy}: name is missing, expected a name, which identifies the state`
        )
      expect(yield* defectOf(() => Caching.make({ store, name: "n", ttl: 1 } as never))).toContain(
        "Caching: schema is missing, expected a Schema"
      )
    })
  )

  it.live("a break that follows a Schedule grows with each failed probe, whichever process made it", () =>
    Effect.gen(function* () {
      const [name, breakDuration] = [freshName(), Backoff.delays([20, 30, "1 hour", "2 hours"])]
      const make = Effect.flatMap(storeOn(server), (store) =>
        CircuitBreaker.make({ name, store, consecutiveFailures: 1, breakDuration })
      )
      const [a, b] = [yield* make, yield* make]
      yield* endOf(a(boom))
      for (const prober of [b, a]) {
        yield* until(prober.state, "Open")
        yield* until(endOf(prober(boom)), "Boom")
      }
      yield* until(
        Effect.map(a.health, ({ retryAfter }) => Math.round(Duration.toHours(retryAfter))),
        1
      )
    })
  )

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
