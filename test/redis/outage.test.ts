import { expect, it } from "@effect/vitest"
import { Effect, Fiber, Schema } from "effect"
import { Redis } from "effect/persistence"
import { Bulkhead, Caching, CircuitBreaker, RateLimiter, type Strategy } from "effect-resilience"
import { RedisStore } from "effect-resilience/redis"
import { boom, captureEvents, endOf, start, statusOf, times } from "../support/tools.ts"
import { client, describeRedis, freshName, proxyTo, storeOn, until, useServer } from "./support.ts"

const ages = 1e12
const timeout = 1000
const atOnce = (strategy: Strategy.Strategy<unknown>, count: number, work: Effect.Effect<unknown> = Effect.void) =>
  Effect.map(Effect.replicateEffect(endOf(strategy(work)), count, { concurrency: "unbounded" }), (endings) => {
    const counts: Record<string, number> = {}
    for (const ending of endings) counts[ending] = (counts[ending] ?? 0) + 1
    return counts
  })

describeRedis("In an outage", () => {
  const server = useServer()

  it.live("nothing is lost to flushed scripts, flushed data or a restart, and each call is charged once", () =>
    Effect.gen(function* () {
      const [redis, store] = [yield* client(server), yield* storeOn(server, { onOutage: "reject" })]
      const limiter = yield* RateLimiter.make({ name: freshName(), store, limit: 100, window: ages })
      const restart = Effect.andThen(
        Effect.promise(() => server.stop().then(() => server.start())),
        until(endOf(limiter.stats), "ok")
      )
      const left: Array<number> = []
      for (const upset of [Effect.void, redis.send("SCRIPT", "FLUSH"), redis.send("FLUSHALL"), restart]) {
        yield* upset
        expect(yield* atOnce(limiter, 20)).toEqual({ ok: 20 })
        left.push((yield* limiter.stats).available)
      }
      expect(left).toEqual([80, 60, 80, 80])
    })
  )

  const modes = [
    {
      onOutage: "local",
      limited: { ok: 5, RateLimiterRejected: 15 },
      crowded: { ok: 2, BulkheadRejected: 18 },
      broken: "BrokenCircuit"
    },
    { onOutage: "allow", limited: { ok: 20 }, crowded: { ok: 20 }, broken: "Boom" },
    {
      onOutage: "reject",
      limited: { StoreUnavailable: 20 },
      crowded: { StoreUnavailable: 20 },
      broken: "StoreUnavailable"
    }
  ] as const

  it.live.each(modes.flatMap((mode) => (["refuse", "swallow", "pause"] as const).map((fault) => ({ ...mode, fault }))))(
    "calls follow $onOutage when the server seems to $fault, and none is charged late",
    ({ broken, crowded, fault, limited, onOutage }) =>
      Effect.gen(function* () {
        const { layer, tags } = captureEvents()
        const proxy = yield* proxyTo(server)
        const store = yield* storeOn(proxy, { timeout, onOutage, localShare: 0.5 })
        const shared = { name: freshName(), store }
        const limiter = yield* RateLimiter.make({ ...shared, limit: 10, window: ages })
        const bulkhead = yield* Bulkhead.make({ ...shared, limit: 4 })
        yield* Effect.gen(function* () {
          yield* limiter.acquire()
          if (fault === "pause") server.signal("SIGSTOP")
          else proxy.set(fault)
          // Redis stays silent until these have ended, so it is the store's timeout that ends them.
          expect(yield* atOnce(limiter, 20)).toEqual(limited)
          expect([yield* store.available, statusOf(yield* start(limiter.acquire()))]).toEqual([
            false,
            { local: "RateLimiterRejected", allow: "ok", reject: "StoreUnavailable" }[onOutage]
          ])
          expect(yield* atOnce(bulkhead, 20, Effect.sleep(5))).toEqual(crowded)
          const breaker = yield* CircuitBreaker.make({ ...shared, consecutiveFailures: 1 })
          expect((yield* times(2, endOf(breaker(boom))))[1]).toBe(broken)
          expect([yield* endOf(limiter.stats), yield* endOf(bulkhead.stats)]).toEqual(
            Array(2).fill(onOutage === "reject" ? "StoreUnavailable" : "ok")
          )
          yield* Effect.sleep(timeout / 2)
          server.signal("SIGCONT")
          proxy.set("pass")
          yield* until(store.available, true)
        }).pipe(Effect.provide(layer), Effect.ensuring(Effect.sync(() => server.signal("SIGCONT"))))
        expect(yield* atOnce(limiter, 20)).toEqual({ ok: 9, RateLimiterRejected: 11 })
        expect(tags().filter((tag) => tag.startsWith("Store"))).toEqual(["StoreDown", "StoreRecovered"])
      })
  )

  it.live("a store can be built, and waiters go on locally", () =>
    Effect.gen(function* () {
      const proxy = yield* proxyTo(server)
      const redis = yield* client(proxy)
      const name = freshName()
      const bulkhead = yield* Bulkhead.make({
        name,
        store: yield* storeOn(proxy, { timeout }),
        limit: 1,
        queueLimit: 2
      })
      const elsewhere = yield* Bulkhead.make({ name, store: yield* storeOn(server), limit: 1 })
      yield* Effect.andThen(
        start(elsewhere(Effect.never)),
        until(
          Effect.map(bulkhead.stats, ({ inUse }) => inUse),
          1
        )
      )
      const waiters = yield* times(2, start(bulkhead(Effect.void)))
      yield* until(
        Effect.map(bulkhead.stats, ({ queued }) => queued),
        2
      )
      proxy.set("swallow")
      yield* Fiber.joinAll(waiters)
      const late = yield* Effect.provideService(RedisStore.make({ timeout: 50 }), Redis.Redis, redis)
      expect(yield* late.available).toBe(false)
      proxy.set("pass")
      yield* until(late.available, true)
    })
  )

  it.live("a process hears later of a trip that it missed, and tells later of its own isolation", () =>
    Effect.gen(function* () {
      const proxy = yield* proxyTo(server)
      const [options, store] = [
        { name: freshName(), consecutiveFailures: 1, breakDuration: 60_000 },
        yield* storeOn(proxy, { timeout })
      ]
      const [cutOff, other] = [
        yield* CircuitBreaker.make({ ...options, store }),
        yield* CircuitBreaker.make({ ...options, store: yield* storeOn(server) })
      ]
      const cut = Effect.andThen(
        Effect.sync(() => proxy.set("refuse")),
        until(store.available, false)
      )
      yield* Effect.andThen(cut, endOf(other(boom)))
      expect(yield* cutOff.state).toBe("Closed")
      proxy.set("pass")
      yield* cutOff.awaitState("Open")
      yield* Effect.andThen(cut, cutOff.isolate)
      expect([yield* cutOff.state, yield* other.state]).toEqual(["Isolated", "Open"])
      proxy.set("pass")
      yield* other.awaitState("Isolated")
      expect(yield* cutOff.state).toBe("Isolated")
    })
  )

  it.live("a reset reaches Redis when it is back, and only once", () =>
    Effect.gen(function* () {
      const proxy = yield* proxyTo(server)
      const store = yield* storeOn(proxy, { timeout })
      const options = { name: freshName(), algorithm: "fixedWindow", limit: 5, window: "1 hour" } as const
      const cutOff = yield* RateLimiter.make({ ...options, store })
      const other = yield* RateLimiter.make({ ...options, store: yield* storeOn(server) })
      const left = Effect.map(other.stats, ({ available }) => available)
      expect(yield* atOnce(cutOff, 5)).toEqual({ ok: 5 })
      proxy.set("refuse")
      yield* Effect.andThen(until(store.available, false), cutOff.reset)
      expect(yield* left).toBe(0)
      proxy.set("pass")
      yield* until(left, 5)
      yield* Effect.andThen(atOnce(other, 2), Effect.sleep(600))
      expect(yield* left).toBe(3)
    })
  )

  it.live("a cache goes on in memory, and says that it could not invalidate", () =>
    Effect.gen(function* () {
      const proxy = yield* proxyTo(server)
      const store = yield* storeOn(proxy, { timeout })
      const cache = yield* Caching.make({ name: freshName(), store, schema: Schema.Number, ttl: 60_000 })
      let loads = 0
      const get = Effect.sync(() => ++loads).pipe(cache.with({ key: "k" }))
      yield* get
      proxy.set("refuse")
      expect([yield* get, yield* get, yield* endOf(cache.invalidate("k")), yield* get]).toEqual([
        2,
        2,
        "StoreUnavailable",
        3
      ])
      proxy.set("pass")
      yield* until(store.available, true)
      expect(yield* get).toBe(1)
    })
  )

  it.live("a holder's lease comes back after a restart, and a closed store has returned its own", () =>
    Effect.gen(function* () {
      const name = freshName()
      const make = Effect.flatMap(storeOn(server, { lease: 1000, onOutage: "reject" }), (store) =>
        Bulkhead.make({ name, store })
      )
      const watcher = yield* make
      const inUse = Effect.orElseSucceed(
        Effect.map(watcher.stats, (stats) => stats.inUse),
        () => NaN
      )
      const restarted = Effect.andThen(
        Effect.promise(() => server.stop().then(() => server.start())),
        until(inUse, 1)
      )
      yield* Effect.scoped(Effect.flatMap(make, (holder) => holder(restarted)))
      expect(yield* inUse).toBe(0)
    })
  )

  /** A store whose way to Redis can be cut and mended. */
  const cuttable = (options: RedisStore.Options<"local"> = {}) =>
    Effect.gen(function* () {
      const proxy = yield* proxyTo(server)
      const store = yield* storeOn(proxy, { timeout, lease: "1 hour", ...options })
      const bystander = yield* Bulkhead.make({ name: freshName(), store })
      const set = (mode: "pass" | "refuse") =>
        Effect.andThen(
          Effect.sync(() => proxy.set(mode)),
          until(Effect.andThen(bystander.stats, store.available), mode === "pass")
        )
      return { store, cut: set("refuse"), mend: set("pass") }
    })

  it.live("a lease or a probe slot that ends is given back afterwards", () =>
    Effect.gen(function* () {
      const { cut, mend, store } = yield* cuttable()
      const shared = { name: freshName(), store }
      const bulkhead = yield* Bulkhead.make({ ...shared, limit: 1 })
      yield* Effect.andThen(bulkhead(cut), mend)
      expect(yield* endOf(bulkhead(Effect.void))).toBe("ok")

      const rule = { consecutiveFailures: 1, breakDuration: 50, probeTimeout: ages }
      const breaker = yield* CircuitBreaker.make({ ...shared, ...rule })
      yield* Effect.andThen(endOf(breaker(boom)), Effect.sleep(400))
      yield* Effect.andThen(endOf(breaker(Effect.andThen(cut, Effect.interrupt))), mend)
      yield* until(endOf(breaker(Effect.void)), "ok")
    })
  )

  it.live("a bulkhead counts the calls that are running when it begins, and when it ends", () =>
    Effect.gen(function* () {
      const { cut, mend, store } = yield* cuttable({ localShare: 1 })
      const options = { name: freshName(), limit: 2 }
      const bulkhead = yield* Bulkhead.make({ ...options, store })
      const other = yield* Bulkhead.make({ ...options, store: yield* storeOn(server) })
      const inUse = Effect.map(other.stats, (stats) => stats.inUse)
      const before = yield* Effect.tap(start(bulkhead(Effect.never)), until(inUse, 1))
      yield* Effect.andThen(bulkhead.stats, cut)
      const during = yield* start(bulkhead(Effect.never))
      expect([statusOf(during), yield* endOf(bulkhead(Effect.void))]).toEqual(["running", "BulkheadRejected"])
      yield* mend
      expect([yield* endOf(bulkhead(Effect.void)), yield* inUse]).toEqual(["BulkheadRejected", 2])
      yield* Effect.andThen(Fiber.interruptAll([before, during]), until(inUse, 0))
    })
  )

  it.live.each(["slidingWindow", "fixedWindow", "tokenBucket"] as const)(
    "a %s limiter admits no more than was last known to be left",
    (algorithm) =>
      Effect.gen(function* () {
        const { cut, store } = yield* cuttable()
        const limiter = yield* RateLimiter.make({ name: freshName(), store, algorithm, limit: 10, window: ages })
        yield* Effect.andThen(limiter.acquire(8), cut)
        expect((yield* limiter.stats).limits.map(({ available }) => Math.round(available))).toEqual([2])
        expect(yield* atOnce(limiter, 20)).toEqual({ ok: 2, RateLimiterRejected: 18 })
        yield* limiter.update({ limit: 13 })
        expect(yield* atOnce(limiter, 20)).toEqual({ ok: 3, RateLimiterRejected: 17 })
      })
  )

  it.live("an isolation outlasts the loss of Redis's data", () =>
    Effect.gen(function* () {
      const name = freshName()
      const make = Effect.flatMap(storeOn(server), (store) => CircuitBreaker.make({ name, store }))
      const breaker = yield* make
      yield* Effect.andThen(breaker.isolate, (yield* client(server)).send("FLUSHALL"))
      yield* until((yield* make).state, "Isolated")
      expect(yield* breaker.state).toBe("Isolated")
    })
  )
})
