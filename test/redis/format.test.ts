/** The stored format, version 1. A later release must still read what these tests plant. */
import { expect, it } from "@effect/vitest"
import { Effect, Schema } from "effect"
import { Bulkhead, Caching, CircuitBreaker, Keyed, RateLimiter } from "effect-resilience"
import { boom, endOf, millis, start, times } from "../support/tools.ts"
import { client, describeRedis, freshName, storeOn, until, useServer } from "./support.ts"

const algorithms = ["slidingWindow", "fixedWindow", "tokenBucket"] as const

describeRedis("The keys", () => {
  const server = useServer()

  it.live("are named as documented, and all expire but an isolation", () =>
    Effect.gen(function* () {
      const [redis, store] = [yield* client(server), yield* storeOn(server, { prefix: "shop" })]
      const shared = { name: "a:{é}", store }
      yield* (yield* Keyed.make(() => RateLimiter.make({ ...shared, limit: 9, window: 60_000 }))).with({ key: "k€" })(
        Effect.void
      )
      yield* (yield* Caching.make({ ...shared, schema: Schema.Number, ttl: Infinity })).with({ key: "x y" })(
        Effect.succeed(1)
      )
      yield* endOf((yield* CircuitBreaker.make({ ...shared, consecutiveFailures: 1 }))(boom))
      yield* (yield* CircuitBreaker.make({ name: "off", store })).isolate
      const bulkhead = yield* Bulkhead.make(shared)
      yield* Effect.andThen(
        start(bulkhead(Effect.never)),
        until(
          Effect.map(bulkhead.stats, ({ inUse }) => inUse),
          1
        )
      )
      const keys = (yield* redis.send<Array<string>>("KEYS", "shop:*"))
        .filter((key) => key !== "shop:v1:ping:{ping}")
        .toSorted()
      expect(
        yield* Effect.forEach(keys, (key) => Effect.map(redis.send<number>("PTTL", key), (left) => [key, left > 0]))
      ).toEqual([
        ["shop:v1:bulkhead:{a%3A%7B%E9%7D}", true],
        ["shop:v1:cache:{a%3A%7B%E9%7D}", true],
        ["shop:v1:cache:{a%3A%7B%E9%7D}:x%20y", true],
        ["shop:v1:circuit:{a%3A%7B%E9%7D}", true],
        ["shop:v1:circuit:{off}", false],
        ["shop:v1:limiter:{a%3A%7B%E9%7D:k%u20AC}", true],
        ["shop:v1:processes:{bulkhead:a%3A%7B%E9%7D}", true],
        ["shop:v1:processes:{limiter:a%3A%7B%E9%7D}", true]
      ])
    })
  )

  it.live("of version 1 are read", () =>
    Effect.gen(function* () {
      const [redis, store] = [yield* client(server), yield* storeOn(server, { prefix: "old" })]
      const [now, hour, ages] = [Date.now(), 3_600_000, 1e12]
      const states = [
        `slidingWindow:${hour}:0`,
        `${now}000 ${now}000 1 11 ${now - 2 * hour}000 9 ${now - 5000}000 2`,
        `fixedWindow:${ages}:0`,
        `${Math.floor(now / ages) * ages}000 4`,
        `tokenBucket:${ages}:0`,
        `${now}000 5.5`
      ]
      yield* redis.send("HSET", "old:v1:limiter:{n}", ...states)
      yield* redis.send(
        "ZADD",
        "old:v1:bulkhead:{n}",
        "-3500000",
        "used",
        `${now + hour}`,
        "2500000:p-1",
        "1",
        "1000000:p-2"
      )
      yield* redis.send(
        "HSET",
        "old:v1:circuit:{n}",
        "state",
        "Open",
        "epoch",
        "17",
        "until",
        `${now + hour}`,
        "failedProbes",
        "3"
      )
      yield* redis.send("MSET", "old:v1:cache:{n}", "42", "old:v1:cache:{n}:k", `42 ${now + hour} ${hour} {"a":[1]}`)

      const limiter = yield* RateLimiter.make({
        name: "n",
        store,
        limits: algorithms.map((algorithm, i) => ({ algorithm, limit: 10, window: i === 0 ? hour : ages }))
      })
      expect((yield* limiter.stats).limits.map(({ available }) => available.toFixed(2))).toEqual([
        "7.00",
        "6.00",
        "4.50"
      ])
      expect((yield* (yield* Bulkhead.make({ name: "n", store })).stats).inUse).toBe(2.5)
      const breaker = yield* CircuitBreaker.make({ name: "n", store })
      yield* breaker.awaitState("Open")
      const error = yield* Effect.flip(breaker(Effect.void))
      expect([
        error._tag === "BrokenCircuit" && Math.round(millis(error.retryAfter)! / hour),
        (yield* breaker.health).failedProbes
      ]).toEqual([1, 3])
      const cache = yield* Caching.make({
        name: "n",
        store,
        ttl: 1,
        schema: Schema.Struct({ a: Schema.Array(Schema.Number) })
      })
      expect(yield* cache.with({ key: "k" })(Effect.succeed({ a: [] }))).toEqual({ a: [1] })
    })
  )

  it.live.each(algorithms.flatMap((algorithm) => [1, 3].map((cost) => ({ algorithm, cost }))))(
    "of a $algorithm limiter run out after a first cost of $cost, however often it refuses",
    ({ algorithm, cost }) =>
      Effect.gen(function* () {
        const [redis, store, name] = [yield* client(server), yield* storeOn(server), freshName()]
        const left = redis.send<number>("PTTL", `effect-resilience:v1:limiter:{${name}}`)
        // A new instance knows nothing, so each of its refusals is Redis's own.
        const acquire = (cost: number) =>
          Effect.flatMap(RateLimiter.make({ name, store, algorithm, limit: 3, window: 300 }), (limiter) =>
            endOf(limiter.acquire(cost))
          )
        yield* acquire(cost)
        expect(yield* left).toSatisfy((millis) => millis !== -1 && millis <= 600)
        yield* until(acquire(3), "ok")
        expect(yield* left).toSatisfy((millis) => millis !== -1 && millis <= 600)
        yield* until(left, -2)
      })
  )

  it.live("get a lifetime if they were planted without one, and are replaced if they are of another type", () =>
    Effect.gen(function* () {
      const [redis, store] = [yield* client(server), yield* storeOn(server, { prefix: "odd", onOutage: "reject" })]
      yield* redis.send(
        "HSET",
        "odd:v1:limiter:{stuck}",
        "slidingWindow:60000:0",
        `${Date.now()}000 ${Date.now()}000 1 0`
      )
      const stuck = yield* RateLimiter.make({ name: "stuck", store, limit: 1, window: 60_000 })
      expect([
        yield* endOf(stuck.acquire()),
        (yield* redis.send<number>("PTTL", "odd:v1:limiter:{stuck}")) > 0
      ]).toEqual(["RateLimiterRejected", true])

      for (const kind of ["limiter", "bulkhead", "circuit"]) yield* redis.send("SET", `odd:v1:${kind}:{n}`, "99")
      const shared = { name: "n", store }
      const [limiter, bulkhead, breaker] = yield* Effect.all([
        RateLimiter.make({ ...shared, limit: 1, window: 60_000 }),
        Bulkhead.make(shared),
        CircuitBreaker.make(shared)
      ])
      yield* breaker.close
      expect(yield* times(2, endOf(Effect.void.pipe(limiter, bulkhead, breaker)))).toEqual([
        "ok",
        "RateLimiterRejected"
      ])
    })
  )
})
