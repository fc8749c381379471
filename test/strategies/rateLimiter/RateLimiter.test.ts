import { assert, describe, expect, it } from "@effect/vitest"
import { Clock, Duration, Effect, Fiber } from "effect"
import { RateLimiter, Retry, Timeout } from "effect-resilience"
import {
  captureEvents,
  defectOf,
  endOf,
  millis,
  pendingSleeps,
  settle,
  start,
  statusOf,
  tick,
  timed,
  times
} from "../../support/tools.ts"

type Limiter = RateLimiter.RateLimiter
const algorithms = ["slidingWindow", "fixedWindow", "tokenBucket"] as const

const offer = (limiter: Limiter, count: number) =>
  Effect.map(times(count, endOf(limiter.acquire())), (endings) => endings.filter((ending) => ending === "ok").length)

const refusal = (limiter: Limiter, cost = 1) =>
  Effect.map(Effect.flip(limiter.acquire(cost)), ({ reason, retryAfter }) => [reason, millis(retryAfter)])

/** Starts calls, and logs how and when each one ends. */
const caller = (limiter: Limiter) => {
  const log: Array<string> = []
  const call = (name: string, cost = 1) =>
    Effect.match(limiter.acquire(cost), { onSuccess: () => "", onFailure: ({ reason }) => ` ${reason}` }).pipe(
      Effect.flatMap((how) => Effect.map(Clock.currentTimeMillis, (time) => log.push(`${name}${how} ${time}`))),
      start
    )
  return { log, call }
}

describe("RateLimiter", () => {
  it.effect.each([
    ["slidingWindow", 0],
    ["fixedWindow", 4],
    ["tokenBucket", 0]
  ] as const)("at the window's boundary, of 4 at 999 ms and 4 at 1001 ms: %j", ([algorithm, second]) =>
    Effect.gen(function* () {
      const limiter = yield* RateLimiter.make({ algorithm, limit: 4, window: 1000 })
      yield* tick(999)
      expect(yield* offer(limiter, 5)).toBe(4)
      yield* tick(2)
      expect(yield* offer(limiter, 5)).toBe(second)
      yield* tick(1500)
      expect(yield* offer(limiter, 5)).toBe(4)
    })
  )

  it.effect("gives a sliding window's permit back at most one segment late", () =>
    Effect.gen(function* () {
      const limiter = yield* RateLimiter.make({ limit: 3, window: 1000, segments: 4 })
      for (const pause of [249, 1, 0]) yield* Effect.andThen(limiter.acquire(), tick(pause))
      expect(yield* Effect.forEach([1, 2, 3], (cost) => refusal(limiter, cost))).toEqual(
        [999, 999, 1000].map((wait) => ["LimitReached", wait])
      )
    })
  )

  it.effect("refills a bucket evenly up to its burst, so that a burst of 1 spaces calls", () =>
    Effect.gen(function* () {
      const bucket = yield* RateLimiter.make({ algorithm: "tokenBucket", limit: 10, window: 1000, burst: 20 })
      expect(yield* offer(bucket, 30)).toBe(20)
      yield* tick(350)
      expect((yield* bucket.stats).available).toBeCloseTo(3.5)
      const { call, log } = caller(
        yield* RateLimiter.make({ algorithm: "tokenBucket", limit: 4, window: 1000, burst: 1, queueLimit: 9 })
      )
      for (const name of "abc") yield* call(name)
      yield* tick(5000)
      expect(log).toEqual(["a 350", "b 600", "c 850"])
    })
  )

  it.effect.each(algorithms.flatMap((algorithm) => [1, 3, 0.7].map((cost) => ({ algorithm, cost }))))(
    "reports an exact wait: $algorithm, cost $cost",
    ({ algorithm, cost }) =>
      Effect.gen(function* () {
        const seen: Array<number | undefined> = []
        const limiter = yield* RateLimiter.make({
          algorithm,
          limit: 3,
          window: 1000,
          onRejected: ({ retryAfter }) => seen.push(millis(retryAfter))
        })
        yield* limiter.acquire(3)
        yield* tick(17)
        const wait = algorithm === "tokenBucket" ? Math.ceil((cost * 1000) / 3) - 17 : 983
        expect(yield* refusal(limiter, cost)).toEqual(["LimitReached", wait])
        yield* tick(wait - 1)
        expect(yield* refusal(limiter, cost)).toEqual(["LimitReached", 1])
        yield* tick(1)
        expect([yield* endOf(limiter.acquire(cost)), seen]).toEqual(["ok", [wait, 1]])
      })
  )

  it.effect.each(algorithms)("refuses a cost that can never fit, at once and at no charge: %s", (algorithm) =>
    Effect.gen(function* () {
      const limiter = yield* RateLimiter.make({ algorithm, limit: 10, window: 1000, queueLimit: 100 })
      expect(yield* Effect.forEach([11, Infinity, -1, NaN], (cost) => refusal(limiter, cost))).toEqual([
        ["CostTooHigh", undefined],
        ["CostTooHigh", undefined],
        ["InvalidCost", undefined],
        ["InvalidCost", undefined]
      ])
      expect(yield* limiter.stats).toMatchObject({ available: 10, queued: 0 })
    })
  )

  it.effect.each(algorithms)("lets tenths add up to the limit, and a cost of zero pass: %s", (algorithm) =>
    Effect.gen(function* () {
      const limiter = yield* RateLimiter.make({ algorithm, limit: 0.3, window: 1e9, queueLimit: 0.3 })
      yield* times(3, limiter.acquire(0.1))
      const waiting = yield* times(4, start(limiter.acquire(0.1)))
      expect(waiting.map(statusOf)).toEqual(["running", "running", "running", "RateLimiterRejected"])
      expect(yield* endOf(limiter.acquire(0))).toBe("ok")
    })
  )

  it.effect.each([false, true])("charges a refused call to none of several limits (reversed: %s)", (reversed) =>
    Effect.gen(function* () {
      const limits = [
        { limit: 2, window: 1000 },
        { limit: 10, window: 60_000 }
      ]
      const limiter = yield* RateLimiter.make({ limits: reversed ? limits.toReversed() : limits })
      expect(yield* offer(limiter, 50)).toBe(2)
      expect(yield* times(6, Effect.andThen(tick(1000), offer(limiter, 2)))).toEqual([2, 2, 2, 2, 0, 0])
      expect(yield* Effect.forEach([1, 3], (cost) => refusal(limiter, cost))).toEqual([
        ["LimitReached", 58_000],
        ["CostTooHigh", undefined]
      ])
    })
  )

  it.effect("shows each limit in its statistics", () =>
    Effect.gen(function* () {
      const limiter = yield* RateLimiter.make({
        limits: [
          { limit: 9, window: 1000 },
          { algorithm: "tokenBucket", limit: 5, window: 10_000 },
          { algorithm: "fixedWindow", limit: 7, window: 3000 }
        ]
      })
      yield* limiter.acquire(2)
      yield* tick(1000)
      const entry = (limit: number, window: number, available: number, resetAfter: number) => ({
        limit,
        window: Duration.millis(window),
        available,
        resetAfter: Duration.millis(resetAfter)
      })
      expect(yield* limiter.stats).toEqual({
        available: 3.5,
        queued: 0,
        limits: [entry(9, 1000, 9, 0), entry(5, 10_000, 3.5, 3000), entry(7, 3000, 5, 2000)]
      })
    })
  )

  it.effect("runs an algorithm of the user's own, with its queue", () =>
    Effect.gen(function* () {
      const cooldown: RateLimiter.Algorithm<number> = {
        initial: (_, now) => now,
        capacity: () => Infinity,
        available: (freeAt, _, now) => (freeAt <= now ? 1 : 0),
        waitFor: (freeAt, _, now) => Math.max(0, freeAt - now),
        take: (_, { window }, now, cost) => now + window * cost
      }
      const { call, log } = caller(
        yield* RateLimiter.make({ algorithm: cooldown, limit: 1, window: 10, burst: 1, queueLimit: 9 })
      )
      yield* Effect.all([call("a", 3), call("b", 2), call("c")])
      yield* tick(100)
      expect(log).toEqual(["a 0", "b 30", "c 50"])
    })
  )

  it.effect("reports a rejection, which a Retry waits out exactly", () =>
    Effect.gen(function* () {
      const { events, layer } = captureEvents()
      const limiter = yield* RateLimiter.make({ name: "quota", limit: 1, window: 5000 })
      yield* limiter.acquire()
      expect(
        yield* timed(Effect.void.pipe(limiter, Retry.make({ jitter: "none" }), Effect.provide(layer)))
      ).toMatchObject({
        ending: "ok",
        millis: 5000
      })
      expect(events[0]).toMatchObject({
        _tag: "RateLimited",
        source: { strategy: "quota" },
        reason: "LimitReached",
        retryAfter: Duration.seconds(5)
      })
    })
  )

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

describe("RateLimiter's queue", () => {
  it.effect.each(algorithms)("serves a heavy call in its turn amid light ones: %s", (algorithm) =>
    Effect.gen(function* () {
      const { call, log } = caller(yield* RateLimiter.make({ algorithm, limit: 10, window: 1000, queueLimit: 100 }))
      yield* Effect.all([call("first", 5), call("heavy", 8)])
      yield* times(20, Effect.andThen(call("light"), tick(100)))
      expect(log.slice(0, 2)).toEqual(["first 0", algorithm === "tokenBucket" ? "heavy 300" : "heavy 1000"])
    })
  )

  it.effect("gives a cancelled waiter's place and turn away at once", () =>
    Effect.gen(function* () {
      const limiter = yield* RateLimiter.make({ algorithm: "tokenBucket", limit: 4, window: 4000, queueLimit: 4 })
      const { call, log } = caller(limiter)
      yield* limiter.acquire(3)
      const a = yield* call("a", 3)
      yield* call("b")
      expect(yield* refusal(limiter)).toEqual(["QueueFull", 4000])
      yield* Fiber.interrupt(a)
      const c = yield* call("c", 3)
      expect([log, (yield* limiter.stats).queued]).toEqual([["b 0"], 3])
      yield* Fiber.interrupt(c)
      expect(yield* pendingSleeps).toBe(0)
    })
  )

  it.effect("serves the newest first if told to, and evicts the oldest", () =>
    Effect.gen(function* () {
      const { call, log } = caller(
        yield* RateLimiter.make({ limit: 2, window: 1000, queueLimit: 3, queueOrder: "newestFirst" })
      )
      yield* Effect.all([call("a"), call("b", 2), call("c"), call("d"), call("e", 2)])
      yield* tick(5000)
      expect(log).toEqual(["a 0", "c 0", "b Evicted 0", "e 1000", "d 2000"])
    })
  )

  it.effect("rejects at once a call that cannot be served within maxWait, and serves one that just can", () =>
    Effect.gen(function* () {
      const limiter = yield* RateLimiter.make({ limit: 1, window: 1000, queueLimit: 10, maxWait: 2000 })
      const { call, log } = caller(limiter)
      for (const name of "abcd") yield* call(name)
      expect(yield* refusal(limiter)).toEqual(["WaitTooLong", 3000])
      yield* tick(5000)
      expect([log, yield* pendingSleeps]).toEqual([["a 0", "d WaitTooLong 0", "b 1000", "c 2000"], 0])
    })
  )

  it.effect("rejects a waiter that was overtaken until its maxWait", () =>
    Effect.gen(function* () {
      const limiter = yield* RateLimiter.make({
        limit: 1,
        window: 1000,
        queueLimit: 2,
        maxWait: 1500,
        queueOrder: "newestFirst"
      })
      const { call, log } = caller(limiter)
      for (const name of "abc") yield* call(name)
      expect(yield* refusal(limiter, 2)).toEqual(["CostTooHigh", undefined])
      yield* tick(5000)
      expect(log).toEqual(["a 0", "c 1000", "b WaitTooLong 1500"])
    })
  )

  it.effect.each([
    [1000, "RateLimiterRejected", 0],
    [1001, "ok", 1000]
  ] as const)("rejects at once a call that its timeout would end first: %j", ([timeout, ending, millis]) =>
    Effect.gen(function* () {
      const limiter = yield* RateLimiter.make({ limit: 1, window: 1000, queueLimit: 10 })
      yield* limiter.acquire()
      expect(yield* timed(limiter.acquire().pipe(Timeout.make(timeout)))).toMatchObject({ ending, millis })
    })
  )

  it.effect("never rejects early on a forecast that cancellations in a long queue have outdated", () =>
    Effect.gen(function* () {
      const limiter = yield* RateLimiter.make({ limit: 1, window: 10, queueLimit: 1000, maxWait: 5000 })
      const fibers = yield* times(501, start(limiter.acquire()))
      expect(yield* refusal(limiter)).toEqual(["WaitTooLong", 5010])
      yield* Fiber.interrupt(fibers[7]!)
      const later = yield* times(20, start(limiter.acquire()))
      expect(statusOf(later[19]!)).toBe("RateLimiterRejected")
      yield* tick(5000)
      expect(later.map(statusOf)).toEqual(["ok", ...Array(19).fill("RateLimiterRejected")])
    })
  )

  it.effect("does not count a waiter that its timeout will end in another call's retryAfter", () =>
    Effect.gen(function* () {
      const limiter = yield* RateLimiter.make({ limit: 1, window: 100, queueLimit: 2, queueOrder: "newestFirst" })
      yield* limiter.acquire()
      yield* start(limiter.acquire().pipe(Timeout.make(150)))
      yield* start(limiter.acquire())
      expect(yield* Effect.flip(limiter.acquire().pipe(Timeout.make(1)))).toMatchObject({
        retryAfter: Duration.millis(200)
      })
    })
  )

  it.live("serves its queue on the live clock, never early", () =>
    Effect.gen(function* () {
      const limiter = yield* RateLimiter.make({ limit: 2, window: 20, queueLimit: 10 })
      const from = performance.now()
      const at = yield* Effect.all(
        Array.from({ length: 8 }, () => limiter(Effect.sync(() => performance.now() - from))),
        { concurrency: "unbounded" }
      )
      for (const [index, time] of at.entries()) expect(time).toBeGreaterThan(Math.floor(index / 2) * 20 - 0.01)
    })
  )
})

describe("RateLimiter.update", () => {
  it.effect.each(algorithms)("keeps what is used, serves who now fits, and rejects who never will: %s", (algorithm) =>
    Effect.gen(function* () {
      const limiter = yield* RateLimiter.make({ algorithm, limit: 4, window: 1000, queueLimit: 10 })
      const { call, log } = caller(limiter)
      yield* Effect.all([call("a", 4), call("b", 2), call("c", 4)])
      yield* limiter.update({ limit: 7 })
      expect([log, (yield* limiter.stats).available]).toEqual([["a 0", "b 0"], 1])
      yield* limiter.update({ limit: 3 })
      expect([log[2], (yield* limiter.stats).available]).toEqual(["c CostTooHigh 0", 0])
    })
  )

  it.effect("keeps a burst that an update gave, and lets a cost of zero pass a limit that is overdrawn", () =>
    Effect.gen(function* () {
      const limiter = yield* RateLimiter.make({ algorithm: "tokenBucket", limit: 4, window: 1000 })
      yield* limiter.acquire(4)
      yield* limiter.update({ burst: 2 })
      yield* limiter.update({ limit: 9 })
      expect([yield* endOf(limiter.acquire(0)), yield* refusal(limiter, 3)]).toEqual(["ok", ["CostTooHigh", undefined]])
    })
  )

  it.effect("refills the past at the old rate, keeps a burst of its own, and picks a limit by index", () =>
    Effect.gen(function* () {
      const limiter = yield* RateLimiter.make({
        limits: [
          { limit: 99, window: 1000 },
          { algorithm: "tokenBucket", limit: 1, window: 1000, burst: 10 }
        ]
      })
      yield* limiter.acquire(10)
      yield* tick(2000)
      yield* limiter.update({ index: 1, limit: 100 })
      expect((yield* limiter.stats).available).toBe(2)
      yield* limiter.update({ index: 1, burst: 12 })
      expect((yield* limiter.stats).limits).toMatchObject([{ limit: 99 }, { limit: 100, available: 4 }])
      expect(yield* defectOf(() => limiter.update({ index: 2 }))).toContain(
        "RateLimiter.update: index is 2, expected below 2"
      )
      expect(yield* defectOf(() => limiter.update({ index: 0.5 }))).toContain("expected an integer from 0")
      expect(yield* defectOf(() => limiter.update({ limit: NaN }))).toContain("RateLimiter.update: limit is NaN")
    })
  )
})
