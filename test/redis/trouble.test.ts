import { connect, createServer } from "node:net"
import { expect, it } from "@effect/vitest"
import { Deferred, Effect, Fiber, Schema } from "effect"
import { HttpEffect, HttpServerResponse } from "effect/http"
import { Redis } from "effect/persistence"
import { Bulkhead, Caching, CircuitBreaker, Keyed, RateLimiter } from "effect-resilience"
import { Registry } from "effect-resilience/config"
import { HttpLimit } from "effect-resilience/http"
import { RedisStore } from "effect-resilience/redis"
import { Redis as IoRedis } from "ioredis"
import { createClient, RESP_TYPES } from "redis"
import { boom, captureEvents, endOf, start, times } from "../support/tools.ts"
import { listen, Server } from "./server.ts"
import { client, describeRedis, freshName, scriptCalls, storeOn, until, useServer } from "./support.ts"

const hourly = { limit: 1, window: "1 hour" } as const

const storeOf = <Mode extends RedisStore.OnOutage = "local">(
  made: IoRedis | { destroy(): void; sendCommand(...args: Array<never>): unknown },
  options: RedisStore.Options<Mode> = {}
) =>
  Effect.acquireRelease(
    Effect.sync(() => RedisStore.fromClient(made, { timeout: 10_000, ...options })),
    (store) =>
      Effect.promise(() => store.close().then(() => (made instanceof IoRedis ? made.disconnect() : made.destroy())))
  )

const clients = {
  ioredis: (port: number) => new IoRedis({ host: "127.0.0.1", port }),
  "ioredis with stringNumbers": (port: number) => new IoRedis({ host: "127.0.0.1", port, stringNumbers: true }),
  "ioredis with no offline queue": (port: number) =>
    new IoRedis({ host: "127.0.0.1", port, enableOfflineQueue: false }),
  "node-redis": (port: number) => createClient({ socket: { host: "127.0.0.1", port } }),
  "node-redis with bytes": (port: number) =>
    createClient({
      socket: { host: "127.0.0.1", port },
      commandOptions: { typeMapping: { [RESP_TYPES.BLOB_STRING]: Buffer } }
    })
}

describeRedis("A store", () => {
  const server = useServer()
  const spend = (name: string) =>
    Effect.flatMap(storeOn(server), (store) =>
      Effect.flatMap(RateLimiter.make({ name, store, ...hourly }), (made) => made.acquire())
    )

  it.live("admits none of a flood for users whose limit is spent, though its backlog outlasts the timeout", () =>
    Effect.gen(function* () {
      const name = freshName()
      const flood = (store: RedisStore.RedisStore) =>
        Effect.flatMap(
          Keyed.make(() => RateLimiter.make({ name, store, ...hourly })),
          (keyed) =>
            Effect.forEach(Array(8000).keys(), (key) => endOf(keyed.with({ key })(Effect.void)), {
              concurrency: "unbounded"
            })
        )
      expect(new Set(yield* flood(yield* storeOn(server)))).toEqual(new Set(["ok"]))
      const store = yield* storeOn(server, { timeout: 400 })
      // However fast the machine is, the loop is held for longer than the timeout while the first are under way.
      setImmediate(() => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1000))
      expect(new Set(yield* flood(store))).toEqual(new Set(["RateLimiterRejected"]))
    })
  )

  it.live.each(Object.entries(clients))(
    "on %s makes the first calls wait for a slow connection, and reads every reply",
    ([, make]) =>
      Effect.gen(function* () {
        const name = freshName()
        yield* spend(name)
        const proxy = createServer((near) => {
          near.on("error", () => {})
          setTimeout(() => near.pipe(connect(server.port, "127.0.0.1").on("error", () => {})).pipe(near), 700)
        })
        yield* Effect.addFinalizer(() => Effect.sync(() => proxy.close()))
        const shared = {
          name,
          store: yield* storeOf(make(yield* Effect.promise(() => listen(proxy))), { timeout: 500 })
        }
        const limiter = yield* RateLimiter.make({ ...shared, ...hourly })
        expect(new Set(yield* Effect.replicateEffect(endOf(limiter.acquire()), 20, { concurrency: 20 }))).toEqual(
          new Set(["RateLimiterRejected"])
        )
        const cache = (yield* Caching.make({ ...shared, schema: Schema.String, ttl: "1 hour" })).with({ key: 1 })
        const [bulkhead, breaker] = [yield* Bulkhead.make(shared), yield* CircuitBreaker.make(shared)]
        expect([
          yield* cache(Effect.succeed("é")).pipe(bulkhead, breaker),
          yield* cache(Effect.succeed("new"))
        ]).toEqual(["é", "é"])
        expect(yield* shared.store.available).toBe(true)
      })
  )

  it.live.each([clients.ioredis, clients["node-redis"]])("starts while Redis is down, and recovers (%#)", (make) =>
    Effect.gen(function* () {
      const late = new Server()
      yield* Effect.acquireRelease(
        Effect.promise(() => late.start().then(() => late.stop())),
        () => Effect.promise(() => late.stop())
      )
      const store = yield* storeOf(make(late.port), { timeout: 500 })
      const limiter = yield* RateLimiter.make({ name: "n", store, ...hourly })
      expect([yield* endOf(limiter.acquire()), yield* store.available]).toEqual(["ok", false])
      yield* Effect.promise(() => late.start())
      yield* until(store.available, true)
    })
  )

  it.live("takes a reply that cannot be read for an error", () =>
    Effect.gen(function* () {
      const odd = { sendCommand: async () => [1, ["yes", {}]], destroy: () => {} }
      const bulkhead = yield* Bulkhead.make({ name: "n", store: yield* storeOf(odd, { onOutage: "reject" }) })
      const { events, layer } = captureEvents()
      expect(yield* Effect.provide(endOf(bulkhead(Effect.void)), layer)).toBe("StoreUnavailable")
      expect(events.flatMap((event) => ("cause" in event ? String(event.cause) : []))).toEqual([
        expect.stringContaining("cannot be read")
      ])
    })
  )

  it.live("names the right that its ACL lacks, and deletes nothing", () =>
    Effect.gen(function* () {
      const [name, { events, layer }] = [freshName(), captureEvents()]
      yield* spend(name)
      server.cli("ACL", "SETUSER", "limited", "on", ">secret", "~*", "+@all", "-hget")
      const store = yield* storeOf(
        new IoRedis({ host: "127.0.0.1", port: server.port, username: "limited", password: "secret" })
      )
      const limiter = yield* RateLimiter.make({ name, store, ...hourly })
      expect(yield* Effect.provide(times(3, endOf(limiter.acquire())), layer)).toEqual([
        "ok",
        "RateLimiterRejected",
        "RateLimiterRejected"
      ])
      expect(events.flatMap((event) => (event._tag === "StoreDown" ? String(event.cause) : []))).toEqual([
        expect.stringContaining("(HGET)")
      ])
      expect([server.cli("EXISTS", `effect-resilience:v1:limiter:{${name}}`), yield* store.available]).toEqual([
        "1",
        false
      ])
    })
  )

  it.live("needs no more rights than the manual lists", () =>
    Effect.gen(function* () {
      const manual = yield* Effect.promise(async () =>
        (await import("node:fs/promises")).readFile("docs/redis.md", "utf8")
      )
      server.cli(.../```text\n(ACL SETUSER[^`]*)```/.exec(manual)![1]!.trim().split(/\s+/))
      const made = new IoRedis({
        host: "127.0.0.1",
        port: server.port,
        username: "resilience",
        password: "password",
        enableReadyCheck: false
      })
      const shared = { name: freshName(), store: yield* storeOf(made, { onOutage: "reject" }) }
      const breaker = yield* CircuitBreaker.make({ ...shared, probes: 2, probeFailures: 1 })
      const cache = yield* Caching.make({ ...shared, schema: Schema.Number, ttl: 1000 })
      const [limiter, bulkhead] = [
        yield* RateLimiter.make({ ...shared, limit: 9, window: 1000 }),
        yield* Bulkhead.make(shared)
      ]
      yield* Effect.andThen(breaker.openFor(1), Effect.sleep(20))
      const call = (work: Effect.Effect<number, unknown>) =>
        endOf(work.pipe(breaker, limiter, bulkhead, cache.with({ key: 1 })))
      expect([yield* call(boom), yield* call(Effect.succeed(1))]).toEqual(["Boom", "ok"])
      yield* Effect.all([cache.invalidate(1), cache.clear, limiter.reset, bulkhead.stats])
      expect(yield* shared.store.available).toBe(true)
    })
  )

  it.live("goes on reading and deleting while Redis is out of memory", () =>
    Effect.gen(function* () {
      const store = yield* storeOn(server)
      const cache = yield* Caching.make({ name: freshName(), store, schema: Schema.Number, ttl: "1 hour" })
      const get = (key: string, value: number) => cache.with({ key })(Effect.succeed(value))
      yield* get("kept", 1)
      yield* Effect.acquireUseRelease(
        Effect.sync(() => server.cli("CONFIG", "SET", "maxmemory", "1")),
        () =>
          Effect.gen(function* () {
            expect([yield* get("other", 2), yield* get("kept", 3), yield* store.available]).toEqual([2, 1, false])
            expect(yield* Effect.andThen(cache.invalidate("kept"), get("kept", 4))).toBe(4)
          }),
        () => Effect.sync(() => server.cli("CONFIG", "SET", "maxmemory", "0"))
      )
      yield* until(store.available, true)
    })
  )

  it.live("admits in an outage only what it last knew was free in a bulkhead", () =>
    Effect.gen(function* () {
      const [name, redis] = [freshName(), yield* client(server)]
      let down = false
      const send: typeof redis.send = (...command) =>
        down ? Effect.fail(new Redis.RedisError({ cause: "gone" })) : redis.send(...command)
      const store = yield* Effect.provideService(RedisStore.make({ timeout: 10_000, lease: 60_000 }), Redis.Redis, {
        ...redis,
        send
      })
      const [ours, theirs] = [
        yield* Bulkhead.make({ name, store, limit: 5 }),
        yield* Bulkhead.make({ name, store: yield* storeOn(server), limit: 5 })
      ]
      yield* times(4, start(theirs(Effect.never)))
      yield* until(
        Effect.map(ours.stats, ({ inUse }) => inUse),
        4
      )
      down = true
      const ends = yield* Effect.replicateEffect(endOf(ours(Effect.sleep(100))), 3, { concurrency: 3 })
      expect(ends.toSorted()).toEqual(["BulkheadRejected", "BulkheadRejected", "ok"])
    })
  )

  it.live("restores an isolation that an older snapshot has lifted", () =>
    Effect.gen(function* () {
      const name = freshName()
      const key = `effect-resilience:v1:circuit:{${name}}`
      const breaker = yield* CircuitBreaker.make({ name, store: yield* storeOn(server) })
      yield* breaker.close
      server.cli("COPY", key, "snapshot")
      yield* breaker.isolate
      server.cli("RENAME", "snapshot", key)
      yield* until(
        Effect.sync(() => server.cli("HGET", key, "state")),
        "Isolated"
      )
      expect(yield* breaker.state).toBe("Isolated")
    })
  )

  it.live("keeps a bucket's key until a raised burst has refilled", () =>
    Effect.gen(function* () {
      const name = freshName()
      const limiter = yield* RateLimiter.make({
        name,
        store: yield* storeOn(server),
        algorithm: "tokenBucket",
        limit: 2,
        window: 1000
      })
      yield* Effect.all([limiter.acquire(), limiter.update({ burst: 100 }), limiter.acquire(99)])
      expect(Number(server.cli("PTTL", `effect-resilience:v1:limiter:{${name}}`))).toBeGreaterThan(30_000)
    })
  )

  it.live("says why it is down after its Scope has closed", () =>
    Effect.gen(function* () {
      const { events, layer } = captureEvents()
      const limiter = yield* RateLimiter.make({
        name: freshName(),
        store: yield* Effect.scoped(storeOn(server)),
        limit: 9,
        window: 1000
      })
      yield* Effect.provide(times(2, limiter.acquire()), layer)
      expect(events).toMatchObject([{ _tag: "StoreDown", cause: { message: "The store's Scope has closed" } }])
    })
  )

  it.live("does not keep a value that would come back as another", () =>
    Effect.gen(function* () {
      const cache = yield* Caching.make({
        name: freshName(),
        store: yield* storeOn(server),
        schema: Schema.Any,
        ttl: "1 hour"
      })
      const twice = (key: number, value: unknown) =>
        Effect.andThen(cache.with({ key })(Effect.succeed(value)), cache.with({ key })(Effect.succeed("again")))
      expect([yield* twice(1, { at: new Date(0) }), yield* twice(2, { a: [1, null] })]).toEqual([
        "again",
        { a: [1, null] }
      ])
    })
  )

  const caches = (count: number) =>
    Effect.suspend(() => {
      const options = { name: freshName(), schema: Schema.String, ttl: "1 hour" } as const
      return times(
        count,
        Effect.flatMap(storeOn(server), (store) => Caching.make({ ...options, store }))
      )
    })

  it.live.each(["invalidate", "clear"] as const)("drops another process's load that %s has overtaken", (how) =>
    Effect.gen(function* () {
      const [a, b] = yield* caches(2)
      const [begun, done] = [yield* Deferred.make<void>(), yield* Deferred.make<string>()]
      const load = yield* start(
        a!.with({ key: "k" })(Effect.andThen(Deferred.succeed(begun, undefined), Deferred.await(done)))
      )
      yield* Effect.andThen(Deferred.await(begun), how === "clear" ? b!.clear : b!.invalidate("k"))
      yield* b!.with({ key: "other" })(Effect.succeed("other"))
      yield* Effect.andThen(Deferred.succeed(done, "old"), Fiber.join(load))
      expect(yield* b!.with({ key: "k" })(Effect.succeed("new"))).toBe("new")
    })
  )

  it.live.each(["invalidate", "clear"] as const)("lets no call join a load that %s elsewhere has overtaken", (how) =>
    Effect.gen(function* () {
      const [a, b] = yield* caches(2)
      const begun = yield* Deferred.make<void>()
      yield* start(a!.with({ key: "k" })(Effect.andThen(Deferred.succeed(begun, undefined), Effect.never)))
      yield* Effect.andThen(Deferred.await(begun), how === "clear" ? b!.clear : b!.invalidate("k"))
      expect(yield* a!.with({ key: "k" })(Effect.succeed("new"))).toBe("new")
    })
  )

  it.live("does not queue the processes one behind another when the load that they waited for fails", () =>
    Effect.gen(function* () {
      const [first, ...others] = yield* caches(4)
      const [begun, failing] = [yield* Deferred.make<void>(), yield* Deferred.make<never, unknown>()]
      yield* start(
        first!.with({ key: "k" })(Effect.andThen(Deferred.succeed(begun, undefined), Deferred.await(failing)))
      )
      yield* Deferred.await(begun)
      let loading = 0
      const hanging = Effect.andThen(
        Effect.sync(() => loading++),
        Effect.never
      )
      for (const cache of others) yield* start(cache.with({ key: "k" })(hanging))
      const loads = server.cli("KEYS", `*{${first!.name}}:k:loads`)
      yield* until(
        Effect.sync(() => server.cli("HGET", loads, "waited")),
        "yes"
      )
      yield* Deferred.fail(failing, boom)
      yield* until(
        Effect.sync(() => server.cli("HGET", loads, "waited")),
        "vain"
      )
      yield* until(
        Effect.sync(() => loading),
        3
      )
    })
  )

  it.live("has one process load a key that several miss, and the others wait no longer than a bound", () =>
    Effect.gen(function* () {
      const all = yield* caches(3)
      let loads = 0
      const load = Effect.suspend(() => Effect.as(Effect.sleep(100), `load ${++loads}`))
      expect(yield* Effect.forEach(all, (cache) => cache.with({ key: 1 })(load), { concurrency: 3 })).toEqual(
        Array(3).fill("load 1")
      )
      const begun = yield* Deferred.make<void>()
      yield* start(all[0]!.with({ key: 2 })(Effect.andThen(Deferred.succeed(begun, undefined), Effect.never)))
      expect(yield* Effect.andThen(Deferred.await(begun), all[1]!.with({ key: 2 })(load))).toBe("load 2")
    })
  )
})

describeRedis("The work that a store gives Redis", () => {
  const server = useServer()
  const scriptsDuring = <A, E, R>(effect: Effect.Effect<A, E, R>) =>
    Effect.gen(function* () {
      const redis = yield* client(server)
      const before = yield* scriptCalls(redis)
      yield* effect
      return (yield* scriptCalls(redis)) - before
    })

  it.live("is one script for a request through HttpLimit", () =>
    Effect.gen(function* () {
      // In this mode a store has no share to learn, so every script is a call's.
      const store = yield* storeOn(server, { onOutage: "reject" })
      const limit = yield* HttpLimit.make(
        Keyed.make(() => RateLimiter.make({ name: freshName(), store, limit: 99, window: "1 hour" }))
      )
      const handler = HttpEffect.toWebHandler(limit(Effect.succeed(HttpServerResponse.empty())))
      const states: Array<unknown> = []
      const request = Effect.promise(async () =>
        states.push((await handler(new Request("http://a.test"))).headers.get("ratelimit"))
      )
      expect([yield* scriptsDuring(times(10, request)), states.at(-1)]).toEqual([10, expect.stringContaining("r=89")])
    })
  )

  it.live("is none for a breaker that a Keyed or a reload has dropped", () =>
    Effect.gen(function* () {
      const store = yield* storeOn(server)
      const keyed = yield* Keyed.make(() => CircuitBreaker.make({ name: "keyed", store }), { idleAfter: 1 })
      const registry = yield* Registry.make(
        { pipelines: { p: [{ circuitBreaker: { name: "file", store: "redis" } }] } },
        { attach: { redis: store } }
      )
      yield* Effect.void.pipe(keyed, yield* registry.get("p"))
      yield* Effect.all([Effect.sleep(10), keyed.size, registry.update({ pipelines: { p: [] } }), Effect.sleep(500)])
      expect(yield* scriptsDuring(Effect.sleep(1000))).toBe(0)
    })
  )
})
