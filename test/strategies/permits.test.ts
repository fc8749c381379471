/** Permits, queues and refunds, as only an unusual call meets them. */
import { describe, expect, it } from "@effect/vitest"
import { Deferred, Effect, Fiber, Stream } from "effect"
import { Bulkhead, Caching, Hedging, Keyed, Pipeline, RateLimiter, Streams, Throttle, Timeout } from "effect-resilience"
import {
  captureLogs,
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
} from "../support/tools.ts"

const reasonOf = <A>(call: Effect.Effect<A, { readonly reason: string }>) =>
  Effect.match(call, { onSuccess: () => "ok", onFailure: ({ reason }) => reason })
const limiter = (limit = 1) => RateLimiter.make({ limit, window: "1 hour" })

describe("RateLimiter", () => {
  it.effect.each<[() => unknown, string | undefined]>([
    [() => -1, "actualCost gave -1,"],
    [() => Infinity, "actualCost gave Infinity,"],
    [() => "3", "actualCost gave a value of type string,"],
    [() => JSON.parse("{"), "actualCost threw SyntaxError,"],
    [() => undefined, undefined]
  ])("keeps the estimate and says why: %#", ([actualCost, warning]) =>
    Effect.gen(function* () {
      const [ten, logs] = [yield* limiter(10), captureLogs()]
      yield* ten
        .with({ cost: 2, actualCost: actualCost as never })(Effect.void)
        .pipe(Effect.provide(logs.layer))
      expect((yield* ten.stats).available).toBe(8)
      expect(logs.lines.map(({ message }) => message)).toEqual(warning ? [expect.stringContaining(warning)] : [])
    })
  )

  it.effect("serves its queue at a reset, and takes no refund for permits from before it", () =>
    Effect.gen(function* () {
      const two = yield* RateLimiter.make({ limit: 2, window: "1 hour", queueLimit: 2 })
      const slow = yield* start(two.with({ cost: 2, actualCost: () => 0 })(Effect.sleep(100)))
      const waiting = yield* start(two.acquire(2))
      yield* Effect.andThen(tick(10), two.reset)
      yield* settle
      expect(statusOf(waiting)).toBe("ok")
      yield* Effect.andThen(tick(100), Fiber.join(slow))
      expect((yield* two.stats).available).toBe(0)
    })
  )
})

describe("An adaptive bulkhead", () => {
  it.effect.each([
    [-1, "InvalidCost"],
    [11, "CostTooHigh"],
    [0, "ok"]
  ] as const)("judges the cost in %j, also when it is fair and full", ([cost, reason]) =>
    Effect.gen(function* () {
      const bulkhead = yield* Bulkhead.adaptive({ max: 10, fair: true })
      yield* times(10, start(bulkhead(Effect.never)))
      expect(yield* reasonOf(bulkhead.with({ cost, key: "a" })(Effect.void))).toBe(reason)
    })
  )

  it.effect("counts a flowing stream towards max alone, until it ends", () =>
    Effect.gen(function* () {
      const bulkhead = yield* Bulkhead.adaptive({ initial: 1, max: 2 })
      const read = start(Stream.concat(Stream.make(1), Stream.never).pipe(Streams.protect(bulkhead), Stream.runDrain))
      const readers = yield* times(
        2,
        Effect.tap(read, () => settle)
      )
      expect([(yield* bulkhead.stats).inUse, yield* reasonOf(bulkhead(Effect.void))]).toEqual([2, "LimitReached"])
      yield* Fiber.interruptAll(readers)
      expect([(yield* bulkhead.stats).inUse, yield* reasonOf(bulkhead(Effect.void))]).toEqual([0, "ok"])
      yield* start(bulkhead(Effect.never))
      expect(yield* reasonOf(bulkhead(Effect.void))).toBe("LimitReached")
    })
  )

  it.effect("lets a call wait for half of the time that it has left", () =>
    Effect.gen(function* () {
      const bulkhead = yield* Bulkhead.adaptive({ max: 1 })
      yield* Effect.andThen(tick(60_000), start(bulkhead(Effect.never)))
      expect(yield* timed(Effect.void.pipe(bulkhead, Timeout.make(1000)))).toMatchObject({
        ending: "BulkheadRejected",
        millis: 500
      })
    })
  )

  it.effect("is dropped by a Keyed when it is idle", () =>
    Effect.gen(function* () {
      const keyed = yield* Keyed.make(() => Bulkhead.adaptive(), { idleAfter: 10 })
      expect(yield* keyed(Effect.void).pipe(Effect.andThen(tick(20)), Effect.andThen(keyed.size))).toBe(0)
    })
  )
})

describe("A refund", () => {
  const refunded = (limiter: RateLimiter.RateLimiter, after: number) =>
    start(limiter.with({ cost: 4, actualCost: () => 1 })(Effect.sleep(after)))
  const available = (limiter: RateLimiter.RateLimiter) => Effect.map(limiter.stats, (stats) => stats.available)

  it.effect("goes to the segment of a sliding window that was charged", () =>
    Effect.gen(function* () {
      const sliding = yield* RateLimiter.make({ limit: 20, window: 1000 })
      yield* Effect.andThen(sliding.acquire(5), tick(200))
      yield* Effect.andThen(refunded(sliding, 500), tick(200))
      yield* Effect.andThen(sliding.acquire(6), tick(200))
      yield* sliding.acquire(2)
      expect(
        yield* Effect.forEach([0, 100, 350, 200, 200, 200], (wait) => Effect.andThen(tick(wait), available(sliding)))
      ).toEqual([3, 6, 11, 12, 18, 20])
    })
  )

  it.effect.each(["fixedWindow", "slidingWindow", "tokenBucket"] as const)(
    "for a window that is over frees nothing in the next: %s",
    (algorithm) =>
      Effect.gen(function* () {
        const each = yield* RateLimiter.make({ algorithm, limit: 10, window: 1000 })
        yield* Effect.andThen(tick(900), refunded(each, algorithm === "fixedWindow" ? 200 : 1200))
        yield* tick(algorithm === "fixedWindow" ? 199 : 1199)
        yield* Effect.andThen(each.acquire(10), tick(1))
        expect(Math.floor(yield* available(each))).toBe(0)
      })
  )
})

it.effect("maxWait lets calls wait only if it is above zero, and a queueLimit beside it still counts", () =>
  Effect.gen(function* () {
    const secondOf = (options: { maxWait: number; queueLimit?: number }) =>
      Effect.gen(function* () {
        const bulkhead = yield* Bulkhead.make({ limit: 1, ...options })
        yield* start(bulkhead(Effect.sleep(10)))
        const call = yield* start(reasonOf(bulkhead(Effect.void)))
        return yield* Effect.andThen(tick(10), Fiber.join(call))
      })
    expect(
      yield* Effect.forEach([{ maxWait: Infinity }, { maxWait: 0 }, { maxWait: 50, queueLimit: 0 }], secondOf)
    ).toEqual(["ok", "LimitReached", "LimitReached"])
    expect(yield* defectOf(() => Bulkhead.make({ maxWait: -1 }))).toContain("maxWait is -1")
  })
)

it.effect("A long queue of calls that end at once lets other fibers run in between", () =>
  Effect.gen(function* () {
    const bulkhead = yield* Bulkhead.make({ limit: 1, queueLimit: 100 })
    const gate = yield* Deferred.make<void>()
    let done = 0
    yield* start(bulkhead(Deferred.await(gate)))
    yield* times(100, start(bulkhead(Effect.sync(() => done++))))
    yield* Deferred.succeed(gate, undefined)
    expect(done).toBe(32)
    yield* settle
    expect(done).toBe(100)
  })
)

it.effect("A fresh cache has spent no time, and a cost of 0 is free unless an actual cost is to come", () =>
  Effect.gen(function* () {
    expect(millis((yield* (yield* Caching.make({ ttl: 1 })).stats).meanHitTime)).toBe(0)
    const pipeline = yield* Pipeline.make("p", [Timeout.make(10), limiter()])
    expect(yield* times(3, endOf(pipeline.with({ cost: 0 })(Effect.void)))).toEqual(["ok", "ok", "ok"])
    const one = yield* limiter()
    expect(yield* times(3, endOf(Effect.void.pipe(Timeout.make(10), one.with({ cost: 0 }))))).toEqual([
      "ok",
      "ok",
      "ok"
    ])
    expect(yield* endOf(Effect.die("bug").pipe(Timeout.make(10), one))).toBe("die")
  })
)

it.effect("A throttle takes a defect for a refusal, and a hedge leaves no timer behind", () =>
  Effect.gen(function* () {
    const throttle = yield* Throttle.make()
    yield* times(40, endOf(throttle(Effect.die("bug"))))
    expect(yield* throttle.probability).toBeGreaterThan(0.9)
    yield* timed(Effect.sleep(5).pipe(Hedging.make({ delay: "1 hour" })))
    expect(yield* pendingSleeps).toBe(0)
  })
)
