/** `version1.json` holds what a process of the first release wrote, and commands that it sent, exactly as they were. */
import { expect, it } from "@effect/vitest"
import { Effect, Schema } from "effect"
import { Bulkhead, Caching, CircuitBreaker, RateLimiter } from "effect-resilience"
import { endOf } from "../support/tools.ts"
import { client, describeRedis, storeOn, until, useServer } from "./support.ts"
import released from "./version1.json" with { type: "json" }

describeRedis("The first release", () => {
  const server = useServer()

  it.live("has its state read whole, and shares a limit and a circuit with this one", () =>
    Effect.gen(function* () {
      const [redis, store] = [yield* client(server), yield* storeOn(server, { prefix: "old" })]
      const old = ([name, ...args]: Array<string>) => redis.send<Array<unknown>>(name!, ...args)
      yield* Effect.forEach(released.state, old)
      const limits = (["slidingWindow", "fixedWindow", "tokenBucket"] as const).map((algorithm) => ({
        algorithm,
        limit: 10,
        window: 1e12
      }))
      const limiter = yield* RateLimiter.make({ name: "n", store, limits })
      const [open, off] = yield* Effect.forEach(["open", "off"], (name) => CircuitBreaker.make({ name, store }))
      const cache = yield* Caching.make({
        name: "n",
        store,
        ttl: 1,
        staleWhileRevalidate: Infinity,
        schema: Schema.Struct({ at: Schema.Date })
      })
      expect((yield* limiter.stats).limits.map(({ available }) => Math.floor(available))).toEqual([7, 7, 7])
      expect((yield* (yield* Bulkhead.make({ name: "n", store })).stats).inUse).toBe(2.5)
      yield* Effect.all([open!.awaitState("Open"), off!.awaitState("Isolated")])
      expect(yield* cache.with({ key: "k" })(Effect.never)).toEqual({ at: new Date(5) })

      const take = Effect.map(old(released.commands.take), (reply) => reply[1])
      expect([yield* take, yield* endOf(limiter.acquire(5)), yield* take, yield* take]).toEqual(["1", "ok", "1", "0"])
      expect(yield* endOf(limiter.acquire())).toBe("RateLimiterRejected")
      yield* Effect.andThen(old(released.commands.close), until(open!.state, "Closed"))
      yield* open!.openFor("1 hour")
      expect((yield* old(released.commands.read))[1]).toBe("Open")
    })
  )
})
