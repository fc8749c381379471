/** Several stores, each on a connection of its own, stand for several processes. */
import { expect, it } from "@effect/vitest"
import { Clock, Deferred, Effect, Fiber, Schema } from "effect"
import { Backoff, Bulkhead, Caching, CircuitBreaker, Keyed, RateLimiter } from "effect-resilience"
import { PipelineConfig, Registry } from "effect-resilience/config"
import { boom, captureEvents, defectOf, endOf, millis, start, statusOf, times } from "../support/tools.ts"
import { client, describeRedis, freshName, scriptCalls, storeOn, until, useServer } from "./support.ts"

describeRedis("A fleet", () => {
  const server = useServer()

  const breakers = (count: number, options: CircuitBreaker.Options) =>
    Effect.suspend(() => {
      const name = freshName()
      return Effect.replicateEffect(
        Effect.flatMap(storeOn(server), (store) =>
          CircuitBreaker.make({ breakDuration: 60_000, ...options, name, store })
        ),
        count
      )
    })
  const states = (fleet: ReadonlyArray<CircuitBreaker.CircuitBreaker>) =>
    Effect.map(
      Effect.forEach(fleet, (breaker) => breaker.state),
      String
    )

  it.live("hears of a trip, a close and an isolation, without calling, and runs its hooks", () =>
    Effect.gen(function* () {
      const log: Array<string> = []
      const note = ({ to }: { to: string }) => log.push(to)
      const fleet = yield* breakers(3, { consecutiveFailures: 1, onOpened: note, onClosed: note })
      yield* endOf(fleet[0]!(boom))
      yield* until(states(fleet), "Open,Open,Open")
      yield* Effect.andThen(fleet[1]!.close, until(states(fleet), "Closed,Closed,Closed"))
      yield* Effect.andThen(fleet[2]!.isolate, until(states(fleet), "Isolated,Isolated,Isolated"))
      expect(log).toEqual(["Open", "Closed", "Isolated"].flatMap((state) => [state, state, state]))
    })
  )

  it.live("with no options opens for all, lets calls wait, and closes for all", () =>
    Effect.gen(function* () {
      const fleet = yield* breakers(2, { breakDuration: undefined })
      const caller = yield* start(Effect.forever(Effect.delay(endOf(fleet[0]!(boom)), 1)))
      yield* until(fleet[1]!.state, "Open")
      yield* Fiber.interrupt(caller)
      expect(yield* endOf(fleet[1]!(Effect.void))).toBe("ok")
      yield* until(states(fleet), "Closed,Closed")
    })
  )

  it.live("is not opened by one sick process, which opens only its own circuit, but is by most", () =>
    Effect.gen(function* () {
      const fleet = yield* breakers(3, { failureRatio: 0.2, minimumThroughput: 5 })
      for (const breaker of fleet.slice(1)) yield* times(5, breaker(Effect.void))
      yield* Effect.sleep(600)
      yield* times(1000, endOf(fleet[0]!(boom)))
      yield* Effect.sleep(1000)
      expect(yield* states(fleet)).toBe("Open,Closed,Closed")
      yield* times(2, endOf(fleet[1]!(boom)))
      yield* until(states(fleet), "Open,Open,Open")
    })
  )

  it.live.each([
    { failureRatio: 0.5, minimumThroughput: 6 },
    { consecutiveFailures: 6 },
    { failureRatio: 1, minimumThroughput: 6, slowCall: { after: 1, ratio: 1 } }
  ])("opens on calls that are too few in any one process: %j", (rule) =>
    Effect.gen(function* () {
      const fleet = yield* breakers(3, rule)
      const bad = "slowCall" in rule ? Effect.sleep(5) : boom
      for (const index of [0, 0, 1, 1, 2]) yield* endOf(fleet[index]!(bad))
      yield* Effect.sleep(700)
      expect(yield* states(fleet)).toBe("Closed,Closed,Closed")
      yield* endOf(fleet[2]!(bad))
      yield* until(states(fleet), "Open,Open,Open")
    })
  )

  it.live("counts probes and failed probes across its processes", () =>
    Effect.gen(function* () {
      const fleet = yield* breakers(3, {
        consecutiveFailures: 1,
        probes: 2,
        breakDuration: Backoff.delays([600, 700, 60_000])
      })
      yield* endOf(fleet[0]!(boom))
      yield* until(states(fleet), "Open,Open,Open")
      yield* Effect.sleep(800)
      const gate = yield* Deferred.make<void>()
      let running = 0
      const probe = Effect.andThen(
        Effect.sync(() => running++),
        Effect.andThen(Deferred.await(gate), boom)
      )
      const calls = (yield* Effect.forEach(fleet, (breaker) => times(30, start(breaker(probe))))).flat()
      yield* until(
        Effect.sync(() => running + calls.filter((call) => statusOf(call) !== "running").length),
        90
      )
      expect(running).toBe(2)
      yield* Effect.andThen(Deferred.succeed(gate, undefined), Fiber.awaitAll(calls))
      yield* until(endOf(fleet[2]!(boom)), "Boom")
      const error = yield* Effect.flip(fleet[2]!(Effect.void))
      expect([
        error._tag === "BrokenCircuit" && millis(error.retryAfter)! > 30_000,
        (yield* fleet[2]!.health).failedProbes
      ]).toEqual([true, 2])
    })
  )

  it.live("shares a keyed circuit, key by key", () =>
    Effect.gen(function* () {
      const name = freshName()
      const make = Effect.flatMap(storeOn(server), (store) =>
        Keyed.make(() => CircuitBreaker.make({ name, store, consecutiveFailures: 1, breakDuration: 60_000 }))
      )
      const [a, b] = [yield* make, yield* make]
      yield* endOf(a.with({ key: "bad" })(boom))
      yield* until(endOf(b.with({ key: "bad" })(Effect.interrupt)), "BrokenCircuit")
      expect(yield* endOf(b.with({ key: "good" })(Effect.void))).toBe("ok")
    })
  )

  it.live("is not confused by clocks that differ by 30 s", () =>
    Effect.gen(function* () {
      const live = yield* Clock.Clock
      const skew = 30_000
      const slow = Effect.provideService(Clock.Clock, {
        currentTimeMillisUnsafe: () => live.currentTimeMillisUnsafe() - skew,
        currentTimeMillis: Effect.map(live.currentTimeMillis, (time) => time - skew),
        currentTimeNanosUnsafe: () => live.currentTimeNanosUnsafe() - BigInt(skew * 1e6),
        currentTimeNanos: Effect.map(live.currentTimeNanos, (time) => time - BigInt(skew * 1e6)),
        monotonicTimeNanosUnsafe: () => live.monotonicTimeNanosUnsafe() + BigInt(skew * 1e6),
        monotonicTimeNanos: Effect.map(live.monotonicTimeNanos, (time) => time + BigInt(skew * 1e6)),
        sleep: (duration) => live.sleep(duration)
      })
      const name = freshName()
      const make = Effect.flatMap(storeOn(server), (store) =>
        Effect.all({
          bucket: RateLimiter.make({ name, store, algorithm: "tokenBucket", limit: 5, window: 120_000 }),
          breaker: CircuitBreaker.make({ name, store, consecutiveFailures: 1, breakDuration: 60_000 }),
          cache: Caching.make({ name, store, schema: Schema.Number, ttl: 20_000 })
        })
      )
      const [a, b] = [yield* slow(make), yield* make]
      const endings = yield* times(10, Effect.all([slow(endOf(a.bucket.acquire())), endOf(b.bucket.acquire())]))
      expect(endings.flat().filter((ending) => ending === "ok")).toHaveLength(5)

      yield* slow(a.cache.with({ key: "k" })(Effect.succeed(1)))
      expect(yield* b.cache.with({ key: "k" })(Effect.succeed(2))).toBe(1)

      yield* slow(endOf(a.breaker(boom)))
      yield* b.breaker.awaitState("Open")
      const left = (breaker: CircuitBreaker.CircuitBreaker) =>
        Effect.map(Effect.flip(breaker(Effect.void)), (error) =>
          error._tag === "BrokenCircuit" ? millis(error.retryAfter)! : NaN
        )
      expect(Math.abs((yield* slow(left(a.breaker))) - (yield* left(b.breaker)))).toBeLessThan(skew / 20)
    })
  )

  it.live(
    "asks Redis once for concurrent decisions, not at all for an exhausted key, and not for a closed circuit's calls",
    () =>
      Effect.gen(function* () {
        const calls = scriptCalls(yield* client(server))
        // In this mode a store has no share to learn, so every script is a call's.
        const store = yield* storeOn(server, { onOutage: "reject" })
        const limiter = yield* RateLimiter.make({ name: freshName(), store, limit: 100, window: 60_000 })
        yield* limiter.acquire()
        const before = yield* calls
        yield* Fiber.joinAll(yield* times(99, start(limiter.acquire())))
        expect(new Set(yield* times(100, endOf(limiter.acquire())))).toEqual(new Set(["RateLimiterRejected"]))
        expect((yield* calls) - before).toBe(1)
        const breaker = yield* CircuitBreaker.make({ name: freshName(), store })
        expect(Effect.runSync(times(100, endOf(breaker(Effect.void))))).toEqual(Array(100).fill("ok"))
      })
  )

  it.live("leaves a new holder's permit alone when an expired holder returns its own late", () =>
    Effect.gen(function* () {
      const name = freshName()
      const redis = yield* client(server)
      const make = Effect.flatMap(storeOn(server, { lease: "1 hour" }), (store) =>
        Bulkhead.make({ name, store, limit: 1 })
      )
      const [a, b] = [yield* make, yield* make]
      const inUse = Effect.map(b.stats, (stats) => stats.inUse)
      const expired = yield* Effect.tap(start(a(Effect.never)), until(inUse, 1))
      yield* Effect.sleep(600)
      const key = `effect-resilience:v1:bulkhead:{${name}}`
      const [lease] = yield* redis.send<Array<string>>("ZRANGEBYSCORE", key, "(0", "+inf")
      yield* redis.send("ZADD", key, "1", lease!)
      yield* Effect.tap(start(b(Effect.never)), until(inUse, 1))
      yield* Fiber.interrupt(expired)
      expect([yield* endOf(a(Effect.void)), yield* inUse]).toEqual(["BulkheadRejected", 1])
    })
  )

  it.live("takes an entry that no longer decodes for a miss", () =>
    Effect.gen(function* () {
      const shared = { name: freshName(), store: yield* storeOn(server), ttl: 60_000 }
      yield* (yield* Caching.make({ ...shared, schema: Schema.String })).with({ key: "k" })(Effect.succeed("old"))
      const numbers = (yield* Caching.make({ ...shared, schema: Schema.Number })).with({ key: "k" })
      expect([yield* numbers(Effect.succeed(1)), yield* numbers(Effect.succeed(2))]).toEqual([1, 1])
    })
  )

  it.live("shares what a configuration file asks for, and keeps it across a reload", () =>
    Effect.gen(function* () {
      const name = freshName()
      const config = (limit: number) =>
        PipelineConfig.parse(
          `pipelines:
  api:
    - circuitBreaker: { name: ${name}-circuit, store: redis }
    - bulkhead: { name: ${name}-pool, store: redis, limit: ${limit} }
    - rateLimiter: { name: ${name}, store: redis, limit: ${limit}, window: 1h }`,
          "yaml"
        )
      const make = Effect.gen(function* () {
        const registry = yield* Registry.make(yield* config(2), { attach: { redis: yield* storeOn(server) } })
        return { registry, call: endOf((yield* registry.get("api"))(Effect.void)) }
      })
      const [a, b] = [yield* make, yield* make]
      expect([yield* a.call, yield* b.call, yield* a.call]).toEqual(["ok", "ok", "RateLimiterRejected"])
      yield* a.registry.update(yield* config(3))
      expect([yield* a.call, yield* a.call]).toEqual(["ok", "RateLimiterRejected"])
    })
  )

  it.live("refuses what it cannot share", () =>
    Effect.gen(function* () {
      const store = yield* storeOn(server)
      const algorithm = { initial: () => 0, capacity: () => 1, available: () => 1, waitFor: () => 0, take: () => 0 }
      expect(yield* defectOf(() => Bulkhead.make({ store }))).toContain(
        "Bulkhead: name is missing, expected a name, which identifies the state"
      )
      expect(yield* defectOf(() => Caching.make({ name: "c", store, ttl: 1 }))).toContain("Caching: schema is missing")
      expect(yield* defectOf(() => RateLimiter.make({ name: "r", store, algorithm, limit: 1, window: 1 }))).toContain(
        "expected a built-in one"
      )
      expect(yield* defectOf(() => Effect.scoped(storeOn(server, { prefix: "{a}" })))).toContain(
        'RedisStore: prefix is "{a}", expected a text without braces'
      )
    })
  )

  it.live("serves a long queue in few round trips", () =>
    Effect.gen(function* () {
      const calls = scriptCalls(yield* client(server))
      const shared = { name: freshName(), store: yield* storeOn(server, { onOutage: "reject" }) }
      const limiter = yield* RateLimiter.make({ ...shared, limit: 1, window: 60_000, queueLimit: 300 })
      yield* limiter.acquire()
      const order: Array<number> = []
      const places = Array.from({ length: 300 }, (_, place) => place)
      const waiters = yield* Effect.forEach(places, (place) => start(limiter(Effect.sync(() => order.push(place)))))
      const before = yield* calls
      yield* Effect.andThen(limiter.update({ limit: 400 }), Fiber.joinAll(waiters))
      expect((yield* calls) - before).toBeLessThan(10)
      expect([order, (yield* limiter.stats).available]).toEqual([places, 99])
    })
  )

  it.live("is not opened by one sick process and a stray failure in another", () =>
    Effect.gen(function* () {
      const fleet = yield* breakers(2, { consecutiveFailures: 6 })
      yield* Effect.andThen(fleet[1]!(Effect.void), Effect.sleep(300))
      yield* Effect.andThen(times(6, endOf(fleet[0]!(boom))), endOf(fleet[1]!(boom)))
      yield* Effect.sleep(1000)
      expect(yield* states(fleet)).toBe("Open,Closed")
      yield* Effect.andThen(times(2, endOf(fleet[1]!(boom))), until(states(fleet), "Open,Open"))
    })
  )

  it.live("is not opened by the old figures of a sick process when calls stop", () =>
    Effect.gen(function* () {
      const fleet = yield* breakers(3, { failureRatio: 0.5, minimumThroughput: 5, samplingDuration: 1500 })
      for (const breaker of fleet.slice(1)) yield* breaker(Effect.void)
      yield* Effect.sleep(300)
      yield* Effect.andThen(times(5, endOf(fleet[0]!(boom))), Effect.sleep(3000))
      expect(yield* states(fleet)).toBe("Open,Closed,Closed")
    })
  )

  it.live("is not opened by a sick process that is the first to call after a close", () =>
    Effect.gen(function* () {
      const fleet = yield* breakers(3, { consecutiveFailures: 1 })
      for (const breaker of fleet.slice(1)) {
        yield* start(Effect.forever(Effect.andThen(endOf(breaker(Effect.void)), Effect.sleep(10))))
      }
      yield* Effect.andThen(fleet[0]!.isolate, until(states(fleet), "Isolated,Isolated,Isolated"))
      yield* Effect.andThen(fleet[0]!.close, endOf(fleet[0]!(boom)))
      yield* Effect.sleep(1500)
      expect(yield* states(fleet)).toBe("Open,Closed,Closed")
    })
  )

  it.live("announces a transition once, however often its breaker was reloaded", () =>
    Effect.gen(function* () {
      const { layer, tags } = captureEvents()
      const [name, store] = [freshName(), yield* storeOn(server)]
      const config = (probes: number) =>
        PipelineConfig.parse(
          `pipelines: { api: [circuitBreaker: { name: ${name}, store: redis, probes: ${probes} }] }`,
          "yaml"
        )
      const other = yield* CircuitBreaker.make({ name, store: yield* storeOn(server) })
      yield* Effect.gen(function* () {
        const registry = yield* Registry.make(yield* config(1), { attach: { redis: store } })
        for (const probes of [2, 3]) yield* registry.update(yield* config(probes))
        yield* Effect.andThen(other.isolate, Effect.sleep(600))
        yield* registry.update(yield* config(4))
        yield* until(endOf((yield* registry.get("api"))(Effect.void)), "IsolatedCircuit")
        yield* Effect.sleep(300)
      }).pipe(Effect.provide(layer))
      // One in each process.
      expect(tags().filter((tag) => tag === "CircuitOpened")).toHaveLength(2)
    })
  )

  it.live("does not flood Redis with questions about keys that were called once", () =>
    Effect.gen(function* () {
      const calls = scriptCalls(yield* client(server))
      const name = freshName()
      const make = Effect.flatMap(storeOn(server), (store) =>
        Keyed.make(() => CircuitBreaker.make({ name, store, consecutiveFailures: 1, breakDuration: 60_000 }))
      )
      const [many, other] = [yield* make, yield* make]
      const keys = 2000
      for (let key = 0; key < keys; key++) yield* endOf(many.with({ key: `${key}` })(Effect.interrupt))
      yield* Effect.sleep(1000)
      const [before, from] = [yield* calls, performance.now()]
      yield* Effect.sleep(1000)
      expect(((yield* calls) - before) / ((performance.now() - from) / 1000)).toBeLessThan(keys)
      yield* endOf(other.with({ key: "7" })(boom))
      yield* until(endOf(many.with({ key: "7" })(Effect.interrupt)), "BrokenCircuit")
    })
  )
})
