/** What a strategy does in memory, it does on Redis. Redis keeps its own time, so these run on the live clock. */
import { describe, expect, it } from "@effect/vitest"
import { Deferred, Effect, Fiber, Schema, type Scope } from "effect"
import { Backoff, Bulkhead, Caching, CircuitBreaker, Keyed, RateLimiter, type Strategy } from "effect-resilience"
import type { RedisStore } from "effect-resilience/redis"
import { boom, endOf, millis, start, statusOf, times } from "../support/tools.ts"
import { until } from "./support.ts"

type Shared = Effect.Effect<{ name: string; store?: RedisStore.RedisStore }, never, Scope.Scope>

const algorithms = ["slidingWindow", "fixedWindow", "tokenBucket"] as const
/** So long that a fixed window does not end during a test. */
const ages = 1e12

const atOnce = (strategy: Strategy.Strategy<unknown>, count: number) =>
  Effect.map(
    Effect.replicateEffect(endOf(strategy(Effect.void)), count, { concurrency: "unbounded" }),
    (endings) => endings.filter((ending) => ending === "ok").length
  )

export const contract = (shared: Shared) => {
  describe.each(algorithms)("a %s limiter", (algorithm) => {
    it.live("admits exactly its limit of concurrent calls, in whole and fractional costs", () =>
      Effect.gen(function* () {
        const limiter = yield* RateLimiter.make({ ...(yield* shared), algorithm, limit: 700, window: ages })
        expect(yield* atOnce(limiter.with({ cost: 0.1 }), 10)).toBe(10)
        expect((yield* limiter.stats).available).toBeCloseTo(699, 3)
        expect(yield* atOnce(limiter, 1200)).toBe(699)
        expect(yield* endOf(limiter.acquire(0))).toBe("ok")
      })
    )

    it.live("refuses a cost that can never fit, at no charge", () =>
      Effect.gen(function* () {
        const limiter = yield* RateLimiter.make({
          ...(yield* shared),
          algorithm,
          limit: 10,
          window: ages,
          queueLimit: 99
        })
        const errors = yield* Effect.forEach([11, -1, NaN], (cost) => Effect.flip(limiter.acquire(cost)))
        expect(errors.map(({ reason, retryAfter }) => [reason, retryAfter])).toEqual([
          ["CostTooHigh", undefined],
          ["InvalidCost", undefined],
          ["InvalidCost", undefined]
        ])
        expect((yield* limiter.stats).available).toBe(10)
      })
    )

    it.live.each([1, 2.5])("admits a call of cost %d after its retryAfter, and not before", (cost) =>
      Effect.gen(function* () {
        const limiter = yield* RateLimiter.make({ ...(yield* shared), algorithm, limit: 3, window: 600 })
        // Redis's clock is known no better than the quickest round trip tells, so a wait can be too long by that much.
        let [before, quickestTrip] = [0, Infinity]
        const acquire = Effect.suspend(() => ((before = performance.now()), limiter.acquire(cost)))
        const refused = Effect.flip(
          Effect.forever(Effect.map(acquire, () => (quickestTrip = Math.min(quickestTrip, performance.now() - before))))
        )
        const wait = millis((yield* refused).retryAfter)!
        const due = performance.now() + wait
        yield* Effect.sleep(wait / 2)
        // The loop ends with the first try that is admitted, or with the first that began when it was due.
        let [began, ending] = [0, ""]
        while (ending !== "ok" && began < due) {
          began = performance.now()
          ending = yield* Effect.tap(endOf(limiter.acquire(cost)), Effect.yieldNow)
        }
        expect(ending).toBe("ok")
        expect(performance.now()).toBeGreaterThan(before + wait - quickestTrip - 1)
        expect(wait).toBeLessThanOrEqual(600)
      })
    )

    it.live("serves its queue in order, a heavy call in its turn, and not a cancelled one", () =>
      Effect.gen(function* () {
        const limiter = yield* RateLimiter.make({
          ...(yield* shared),
          algorithm,
          limit: 10,
          window: ages,
          queueLimit: 14
        })
        yield* limiter.acquire(9)
        const order: Array<string> = []
        const call = (name: string, cost: number) =>
          start(Effect.sync(() => order.push(name)).pipe(limiter.with({ cost })))
        const fibers = yield* Effect.all([call("heavy", 8), call("cancelled", 4), call("a", 1), call("b", 1)])
        expect(yield* Effect.flip(limiter.acquire())).toMatchObject({ reason: "QueueFull" })
        yield* Fiber.interrupt(fibers[1])
        expect([order, (yield* limiter.stats).queued]).toEqual([[], 10])
        yield* limiter.update({ limit: 19 })
        yield* Fiber.awaitAll(fibers)
        expect([order, yield* atOnce(limiter.with({ cost: 15 }), 1)]).toEqual([["heavy", "a", "b"], 0])
      })
    )

    it.live("paces its queue by the clock", () =>
      Effect.gen(function* () {
        const limiter = yield* RateLimiter.make({ ...(yield* shared), algorithm, limit: 2, window: 50, queueLimit: 8 })
        const from = performance.now()
        expect(yield* atOnce(limiter, 8)).toBe(8)
        expect(performance.now() - from).toBeGreaterThan(algorithm === "fixedWindow" ? 99 : 149)
      })
    )
  })

  it.live("a limiter rejects at once what its queue could not serve within maxWait", () =>
    Effect.gen(function* () {
      const limiter = yield* RateLimiter.make({
        ...(yield* shared),
        limit: 1,
        window: 60_000,
        queueLimit: 9,
        maxWait: 90_000
      })
      yield* limiter.acquire()
      const waiter = yield* start(limiter.acquire())
      const { reason, retryAfter } = yield* Effect.flip(limiter.acquire())
      expect([statusOf(waiter), reason, Math.ceil(millis(retryAfter)! / 60_000)]).toEqual(["running", "WaitTooLong", 2])
    })
  )

  it.live.each([false, true])("a limiter charges a refused call to none of its limits (reversed: %s)", (reversed) =>
    Effect.gen(function* () {
      const limits = [
        { limit: 2, window: ages },
        { limit: 10, window: ages },
        { algorithm: "fixedWindow", limit: 7, window: ages }
      ] as const
      const limiter = yield* RateLimiter.make({ ...(yield* shared), limits: reversed ? limits.toReversed() : limits })
      expect(yield* atOnce(limiter, 50)).toBe(2)
      expect((yield* limiter.stats).limits.map(({ available }) => available)).toEqual(reversed ? [5, 8, 0] : [0, 8, 5])
    })
  )

  it.live("a Keyed keeps keys apart, whatever is in them", () =>
    Effect.gen(function* () {
      const options = yield* shared
      const keyed = yield* Keyed.make(() => RateLimiter.make({ ...options, limit: 1, window: ages }))
      const keys = [
        "",
        "a",
        "a:b",
        "a%3Ab",
        "{a}",
        "}",
        "{}",
        "é",
        "e\u0301",
        "%E9",
        "\ud800",
        "\ud801",
        "\ufffd",
        "😀",
        "\u0100",
        "\u00100",
        "a b",
        "a\nb",
        Keyed.overflowKey
      ]
      for (const key of keys) expect([key, yield* atOnce(keyed.with({ key }), 2)]).toEqual([key, 1])
    })
  )

  it.live("a bulkhead admits its limit by cost, queues by priority, and gets every permit back", () =>
    Effect.gen(function* () {
      const bulkhead = yield* Bulkhead.make({ ...(yield* shared), limit: 2, queueLimit: 4 })
      const order: Array<string> = []
      const call = (name: string, options: Strategy.CallOptions) =>
        start(
          Effect.andThen(
            Effect.sync(() => order.push(name)),
            name === "holder" ? Effect.never : boom
          ).pipe(bulkhead.with(options))
        )
      const queued = Effect.map(bulkhead.stats, (stats) => stats.queued)
      const holder = yield* call("holder", { cost: 1.5 })
      yield* until(
        Effect.sync(() => order.length),
        1
      )
      const normal = yield* Effect.tap(call("normal", { cost: 2 }), until(queued, 2))
      const high = yield* Effect.tap(call("high", { cost: 2, priority: "high" }), until(queued, 4))
      expect(yield* Effect.flip(bulkhead(Effect.void))).toMatchObject({ reason: "QueueFull" })
      expect(yield* Effect.flip(bulkhead.with({ cost: 3 })(Effect.void))).toMatchObject({ reason: "CostTooHigh" })
      expect(yield* bulkhead.stats).toEqual({ limit: 2, inUse: 1.5, available: 0.5, queued: 4 })
      yield* Fiber.interrupt(holder)
      yield* Fiber.awaitAll([normal, high])
      expect([order, (yield* bulkhead.stats).inUse]).toEqual([["holder", "high", "normal"], 0])
    })
  )

  it.live("a bulkhead loses no permit to callers that are interrupted while they ask or wait", () =>
    Effect.gen(function* () {
      const bulkhead = yield* Bulkhead.make({ ...(yield* shared), limit: 1, queueLimit: 9, maxWait: 3 })
      for (let moment = 0; moment < 60; moment++) {
        const fibers = yield* times(3, start(bulkhead(Effect.yieldNow)))
        yield* times(moment, Effect.yieldNow)
        yield* Fiber.interruptAll(fibers)
      }
      yield* until(
        Effect.map(bulkhead.stats, ({ inUse, queued }) => inUse + queued),
        0
      )
      yield* bulkhead.update({ limit: 2 })
      expect(yield* endOf(bulkhead(bulkhead(Effect.void)))).toBe("ok")
    })
  )

  it.live("a breaker trips, admits exactly its probes, reopens for a longer break, and closes", () =>
    Effect.gen(function* () {
      const log: Array<string> = []
      const note = ({ to }: { to: string }) => log.push(to)
      const breaker = yield* CircuitBreaker.make({
        ...(yield* shared),
        failureRatio: 0.5,
        minimumThroughput: 3,
        probes: 2,
        breakDuration: Backoff.delays([400, 1500]),
        onOpened: note,
        onHalfOpened: note,
        onClosed: note
      })
      expect(yield* times(5, endOf(breaker(boom)))).toEqual(["Boom", "Boom", "Boom", "BrokenCircuit", "BrokenCircuit"])
      yield* until(endOf(breaker(boom)), "Boom")
      const error = yield* Effect.flip(breaker(Effect.void))
      expect(error._tag === "BrokenCircuit" && millis(error.retryAfter)).toSatisfy((wait) => wait > 400 && wait <= 1500)
      yield* until(endOf(breaker(Effect.interrupt)), "interrupt")
      yield* Effect.sleep(600)

      const gate = yield* Deferred.make<void>()
      let running = 0
      const calls = yield* times(
        100,
        start(
          breaker(
            Effect.andThen(
              Effect.sync(() => running++),
              Deferred.await(gate)
            )
          )
        )
      )
      yield* until(
        Effect.sync(() => running + calls.filter((call) => statusOf(call) !== "running").length),
        100
      )
      expect([running, yield* breaker.state]).toEqual([2, "HalfOpen"])
      yield* Deferred.succeed(gate, undefined)
      yield* Fiber.awaitAll(calls)
      expect([log, yield* endOf(breaker(Effect.void))]).toEqual([
        ["Open", "HalfOpen", "Open", "HalfOpen", "Closed"],
        "ok"
      ])
    })
  )

  it.live("a breaker frees the slot of a hung probe, and stays isolated until it is closed", () =>
    Effect.gen(function* () {
      const breaker = yield* CircuitBreaker.make({
        ...(yield* shared),
        consecutiveFailures: 1,
        breakDuration: 50,
        probeTimeout: 700
      })
      yield* Effect.andThen(endOf(breaker(boom)), Effect.sleep(400))
      yield* start(breaker(Effect.never))
      yield* breaker.awaitState("HalfOpen")
      yield* until(endOf(breaker(Effect.void)), "ok")
      yield* until(breaker.state, "Closed")
      yield* breaker.isolate
      expect(yield* endOf(breaker(Effect.void))).toBe("IsolatedCircuit")
      yield* breaker.close
      expect(yield* endOf(breaker(Effect.void))).toBe("ok")
    })
  )

  it.live("a cache keeps, expires, invalidates and clears values of any Schema", () =>
    Effect.gen(function* () {
      const schema = Schema.Struct({ n: Schema.BigInt, at: Schema.Date, text: Schema.String })
      const cache = yield* Caching.make({
        ...(yield* shared),
        schema,
        sliding: true,
        ttl: ({ text }) => (text.startsWith("brief") ? 50 : Infinity)
      })
      let loads = 0n
      const get = (key: string) =>
        Effect.sync(() => ({ n: ++loads, at: new Date(5), text: `${key} \n😀` })).pipe(cache.with({ key }))
      const numbers = (...keys: Array<string>) =>
        Effect.forEach(keys, (key) => Effect.map(get(key), ({ n }) => Number(n)))
      expect(yield* numbers("a", "b", "brief")).toEqual([1, 2, 3])
      expect(yield* get("a")).toEqual({ n: 1n, at: new Date(5), text: "a \n😀" })
      yield* Effect.andThen(Effect.sleep(80), cache.invalidate("a"))
      expect(yield* numbers("a", "b", "brief")).toEqual([4, 2, 5])
      yield* cache.clear
      expect(yield* numbers("a", "b", "a")).toEqual([6, 7, 6])
    })
  )

  it.live("a cache serves a stale value when its load fails", () =>
    Effect.gen(function* () {
      const cache = (yield* Caching.make({
        ...(yield* shared),
        schema: Schema.String,
        ttl: 20,
        staleIfError: 60_000
      })).with({ key: "k" })
      yield* Effect.andThen(cache(Effect.succeed("old")), Effect.sleep(50))
      expect([yield* cache(boom), yield* cache(Effect.succeed("new"))]).toEqual(["old", "new"])
    })
  )
}
