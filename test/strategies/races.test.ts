/** What happens when two things happen at nearly the same time, or a user's code misbehaves at a bad moment. */
import { assert, describe, it } from "@effect/vitest"
import { Effect, Fiber } from "effect"
import {
  Budget,
  Bulkhead,
  Caching,
  Hedging,
  Keyed,
  Pipeline,
  RateLimiter,
  Retry,
  Strategy,
  Timeout
} from "effect-resilience"
import { boom, endOf, millis, settle, start, statusOf, tick, timed, times } from "../support/tools.ts"

describe("A queue", () => {
  it.effect("starts no queued work when all callers are interrupted together", () =>
    Effect.gen(function* () {
      const bulkhead = yield* Bulkhead.make({ limit: 1, queueLimit: 10 })
      let started = 0
      const call = bulkhead(Effect.suspend(() => (started++, Effect.never)))
      const batch = yield* start(Effect.replicateEffect(call, 5, { concurrency: "unbounded" }))
      yield* settle
      yield* Fiber.interrupt(batch)
      assert.strictEqual(started, 1)
    })
  )

  it.live("starts no queued work whose timeout has already passed", () =>
    Effect.gen(function* () {
      const pipeline = yield* Pipeline.make("p", [Bulkhead.make({ limit: 1, queueLimit: 10 }), Timeout.make(30)])
      let started = 0
      const call = Effect.exit(pipeline(Effect.suspend(() => (started++, Effect.never))))
      const batch = yield* start(Effect.replicateEffect(call, 5, { concurrency: "unbounded" }))
      // The event loop is busy until all five deadlines are past.
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 60)
      yield* Fiber.join(batch)
      assert.strictEqual(started, 1)
    })
  )
})

describe("RateLimiter", () => {
  it.effect("keeps a fixed window's limit when it was made at a fractional time", () =>
    Effect.gen(function* () {
      yield* tick(24.1)
      const limiter = yield* RateLimiter.make({ algorithm: "fixedWindow", limit: 2, window: 1000, queueLimit: 100 })
      const calls = yield* times(50, start(limiter.acquire()))
      yield* tick(1000)
      yield* settle
      assert.strictEqual(calls.filter((call) => statusOf(call) === "ok").length, 4)
    })
  )

  it.effect("lets a waiter end when a user's algorithm throws at its turn", () =>
    Effect.gen(function* () {
      const algorithm: RateLimiter.Algorithm<number> = {
        initial: (_, now) => now + 10,
        capacity: () => 1,
        available: () => 0,
        waitFor: (opensAt, _, now) => Math.max(0, opensAt - now),
        take: () => assert.fail("broken")
      }
      const limiter = yield* RateLimiter.make({ algorithm, limit: 1, window: 10, queueLimit: 1 })
      const call = yield* start(limiter.acquire())
      yield* Effect.exit(tick(1000))
      assert.strictEqual(statusOf(call), "die")
    })
  )

  it.effect("keeps an explicit burst through updates of the limit", () =>
    Effect.gen(function* () {
      const limiter = yield* RateLimiter.make({ algorithm: "tokenBucket", limit: 100, window: 1000, burst: 1 })
      yield* limiter.update({ limit: 1 })
      yield* limiter.update({ limit: 100 })
      assert.strictEqual((yield* limiter.stats).available, 1)
    })
  )

  it.effect("reports an exact retryAfter after waiters have left a long queue", () =>
    Effect.gen(function* () {
      const limiter = yield* RateLimiter.make({ limit: 1, window: 1000, queueLimit: 1000, maxWait: "1 hour" })
      const calls = yield* times(301, start(limiter.acquire()))
      yield* Fiber.interruptAll(calls.slice(201))
      const late = yield* Effect.flip(Timeout.make(500)(limiter.acquire()))
      assert.strictEqual(late._tag === "RateLimiterRejected" && millis(late.retryAfter), 201_000)
    })
  )
})

describe("Caching", () => {
  it.effect("serves a stale value on error although another key was invalidated", () =>
    Effect.gen(function* () {
      const cache = yield* Caching.make({ ttl: 100, staleIfError: "1 hour" })
      yield* cache.with({ key: "a" })(Effect.succeed("old"))
      yield* tick(200)
      const call = yield* start(cache.with({ key: "a" })(Effect.delay(boom, 10)))
      yield* cache.invalidate("b")
      yield* tick(10)
      assert.strictEqual(statusOf(call), "ok")
    })
  )

  const slowStore = (delays: { get?: Array<number>; set?: Array<number> }): Caching.Store<string, never> => {
    const entries = new Map<string, Caching.Entry<string>>()
    const after = (delay: number | undefined) => (delay === undefined ? Effect.void : Effect.sleep(delay))
    return {
      get: (key) => Effect.as(after(delays.get?.shift()), entries.get(key)),
      set: (key, entry) => Effect.map(after(delays.set?.shift()), () => void entries.set(key, entry)),
      remove: (key) => Effect.sync(() => void entries.delete(key)),
      clear: Effect.sync(() => entries.clear())
    }
  }

  it.effect("keeps a newer value when the write of a cancelled load lands late", () =>
    Effect.gen(function* () {
      const cache = (yield* Caching.make({ ttl: "1 hour", store: slowStore({ set: [100] }) })).with({ key: "k" })
      yield* Fiber.interrupt(yield* start(cache(Effect.succeed("old"))))
      const newer = yield* start(cache(Effect.succeed("new")))
      yield* tick(100)
      assert.strictEqual(yield* Fiber.join(newer), "new")
      assert.strictEqual(yield* cache(Effect.succeed("third")), "new")
    })
  )

  it.effect("shares one load among misses that began together", () =>
    Effect.gen(function* () {
      const cache = yield* Caching.make({ ttl: "1 hour", store: slowStore({ get: [10, 20, 30] }) })
      let loads = 0
      yield* times(
        3,
        start(
          cache.with({ key: "k" })(
            Effect.delay(
              Effect.sync(() => String(++loads)),
              5
            )
          )
        )
      )
      yield* tick(100)
      assert.strictEqual(loads, 1)
    })
  )
})

describe("Budget", () => {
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

describe("Keyed", () => {
  it.effect("grants no fresh budget by eviction", () =>
    Effect.gen(function* () {
      const retry = Effect.map(Budget.make({ ratio: 0, minPerSecond: 0.2 }), (budget) =>
        Retry.make({ budget, delay: 0 })
      )
      const keyed = yield* Keyed.make(() => retry, { maxKeys: 1 })
      let attempts = 0
      const call = Effect.exit(keyed.with({ key: "a" })(Effect.suspend(() => (attempts++, boom))))
      yield* call
      yield* keyed.with({ key: "b" })(Effect.void)
      attempts = 0
      yield* call
      assert.strictEqual(attempts, 1)
    })
  )

  it.effect("releases what a dropped instance acquired", () =>
    Effect.gen(function* () {
      let open = 0
      const instance = Effect.acquireRelease(
        Effect.sync(() => (open++, Retry.make())),
        () => Effect.sync(() => open--)
      )
      const keyed = yield* Keyed.make(() => instance, { maxKeys: 2 })
      for (let key = 0; key < 100; key++) yield* keyed.with({ key })(Effect.void)
      yield* settle
      assert.strictEqual(open, yield* keyed.size)
    })
  )

  it.effect("survives one instance whose atRest throws", () =>
    Effect.gen(function* () {
      const atRest = (key: string) => key !== "bad" || assert.fail("broken")
      const make = (key: string) => Strategy.make({ kind: "own", atRest: () => atRest(key), run: (work) => work })
      const keyed = yield* Keyed.make(make, { idleAfter: 10 })
      yield* keyed.with({ key: "bad" })(Effect.void)
      yield* tick(20)
      assert.strictEqual((yield* times(5, endOf(keyed.with({ key: "good" })(Effect.void)))).at(-1), "ok")
    })
  )

  it.effect("uses the overflow instance only when none is at rest", () =>
    Effect.gen(function* () {
      const built: Array<string> = []
      const make = (key: string) => (built.push(key), RateLimiter.make({ limit: 1, window: "1 hour" }))
      const keyed = yield* Keyed.make(make, { maxKeys: 100 })
      for (let key = 0; key < 100; key++) yield* keyed.with({ key, cost: key < 40 ? 1 : 0 })(Effect.void)
      yield* keyed.with({ key: "new" })(Effect.void)
      assert.strictEqual(built.at(-1), "new")
    })
  )
})

describe("Hedging", () => {
  it.effect("sends no further hedge once an attempt has succeeded", () =>
    Effect.gen(function* () {
      let started = 0
      const work = Effect.suspend(() => (started++ === 0 ? Effect.delay(Effect.succeed(200), 60) : Effect.succeed(503)))
      const hedged = work.pipe(
        Hedging.make({ maxHedges: 2, delay: 50, handleResult: (n) => n === 503, discard: () => Effect.sleep(100) })
      )
      const call = yield* start(hedged)
      yield* tick(60)
      const untilSuccess = started
      yield* tick(1000)
      assert.deepStrictEqual([yield* Fiber.join(call), started], [200, untilSuccess])
    })
  )
})

describe("Retry", () => {
  it.effect("returns the real outcome, or retries in time, when onRetry or discard is slow", () =>
    Effect.gen(function* () {
      const retry = Retry.make({ delay: 600, backoff: "constant", jitter: "none", onRetry: () => Effect.sleep(500) })
      assert.strictEqual((yield* timed(boom.pipe(retry, Timeout.make(1000)))).ending, "Boom")
    })
  )
})
