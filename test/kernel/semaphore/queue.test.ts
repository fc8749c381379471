/** The queue that limiters and bulkheads share. */
import { assert, describe, expect, it } from "@effect/vitest"
import { Deferred, Effect, Fiber } from "effect"
import { Bulkhead, Pipeline, RateLimiter, Timeout } from "effect-resilience"
import { defectOf, reasonOf, settle, start, tick, timed, times } from "../../support/tools.ts"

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

describe("maxWait alone", () => {
  it.effect("makes a call wait, whatever it costs, in a queue of 10,000", () =>
    Effect.gen(function* () {
      const limiter = yield* RateLimiter.make({ limit: 50_000, window: 1000, maxWait: 5000 })
      yield* limiter.acquire(50_000)
      expect(yield* timed(limiter.acquire(50_000))).toMatchObject({ ending: "ok", millis: 1000 })
      const bulkhead = yield* Bulkhead.make({ limit: 1, maxWait: 5000 })
      yield* times(10_001, start(bulkhead(Effect.never)))
      expect(yield* Effect.flip(bulkhead(Effect.void))).toMatchObject({ reason: "QueueFull" })
    })
  )
})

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
