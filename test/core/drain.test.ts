import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber, Stream } from "effect"
import { Bulkhead, CircuitBreaker, Hedging, Keyed, Pipeline, RateLimiter, Retry, Streams } from "effect-resilience"
import { Registry } from "effect-resilience/config"
import { boom, defectOf, endOf, pendingSleeps, settle, start, statusOf, tick, times } from "../support/tools.ts"

const counted = <A, E>(work: Effect.Effect<A, E>) => {
  const seen = { runs: 0 }
  return { seen, work: Effect.suspend(() => (seen.runs++, work)) }
}

describe("Pipeline.drain", () => {
  it.effect.each([
    { queue: Bulkhead.make({ limit: 1, queueLimit: 9 }), tag: "BulkheadRejected" },
    { queue: Keyed.make(() => Bulkhead.adaptive({ max: 1, queueLimit: 9 })), tag: "BulkheadRejected" },
    { queue: RateLimiter.make({ limit: 1, window: 50, queueLimit: 9 }), tag: "RateLimiterRejected" }
  ])("rejects those who wait with $tag, and ends with the last call", ({ queue, tag }) =>
    Effect.gen(function* () {
      const pipeline = yield* Pipeline.make("p", [queue, Retry.make()])
      const { seen, work } = counted(Effect.sleep(100))
      const calls = yield* times(4, start(pipeline(work)))
      const drain = yield* start(Pipeline.drain(pipeline))
      yield* settle
      expect([...calls.map(statusOf), yield* endOf(pipeline(work))]).toEqual(["running", tag, tag, tag, tag])
      yield* tick(99)
      expect(statusOf(drain)).toBe("running")
      yield* tick(1)
      expect([statusOf(drain), statusOf(calls[0]!), seen.runs]).toEqual(["ok", "ok", 1])
    })
  )

  it.effect("ends a backoff with the last failure, and a wait for an open circuit", () =>
    Effect.gen(function* () {
      const breaker = yield* CircuitBreaker.make({ maxWait: Infinity })
      const pipeline = yield* Pipeline.make("p", [breaker, Retry.make({ delay: 1000 })])
      const { seen, work } = counted(boom)
      const backingOff = yield* start(pipeline(work))
      const waiting = yield* Effect.andThen(breaker.openFor(5000), start(pipeline(work)))
      yield* Pipeline.drain(pipeline)
      yield* settle
      expect([statusOf(backingOff), statusOf(waiting), seen.runs, yield* pendingSleeps]).toEqual([
        "Boom",
        "BrokenCircuit",
        1,
        0
      ])
    })
  )

  it.effect("never answers with a result that has been released", () =>
    Effect.gen(function* () {
      const released: Array<unknown> = []
      const retry = Retry.make({ delay: 1000, handleResult: () => true, discard: (result) => released.push(result) })
      const pipeline = yield* Pipeline.make("p", [retry])
      let results = 0
      const call = yield* start(pipeline(Effect.sync(() => ++results)))
      yield* Pipeline.drain(pipeline)
      expect([yield* Fiber.join(call), released]).toEqual([2, [1]])
    })
  )

  it.effect("starts no hedge, and leaves the work's own calls and another pipeline's waiters alone", () =>
    Effect.gen(function* () {
      const shared = yield* Bulkhead.make({ limit: 1, queueLimit: 9 })
      const [drained, other] = [
        yield* Pipeline.make("a", [shared, Hedging.make({ delay: 10 })]),
        yield* Pipeline.make("b", [shared])
      ]
      const { seen, work } = counted(boom)
      yield* start(drained(work.pipe(Retry.make({ delay: 20, backoff: "constant", jitter: "none" }))))
      const waiting = yield* start(other(Effect.void))
      const drain = yield* start(Pipeline.drain(drained))
      yield* tick(60)
      expect([seen.runs, statusOf(drain), statusOf(waiting)]).toEqual([4, "ok", "ok"])
    })
  )

  it.effect("waits for a stream to end", () =>
    Effect.gen(function* () {
      const pipeline = yield* Pipeline.make("p", [])
      yield* start(
        Stream.runDrain(
          Stream.concat(Stream.make(1), Stream.fromEffect(Effect.sleep(10))).pipe(Streams.protect(pipeline))
        )
      )
      const drain = yield* Effect.andThen(tick(1), start(Pipeline.drain(pipeline)))
      expect(statusOf(drain)).toBe("running")
      yield* tick(10)
      expect(statusOf(drain)).toBe("ok")
    })
  )

  it.effect("takes a service's protect", () => {
    class Service extends Pipeline.Service<Service>()("drained", [Retry.make()]) {}
    const call = Effect.andThen(Pipeline.drain(Service.protect), endOf(Service.protect(boom)))
    return Effect.map(Effect.provide(call, Service.layer), (end) => expect(end).toBe("Boom"))
  })

  it.effect("holds for a configured pipeline through a reload", () =>
    Effect.gen(function* () {
      const pipeline = Registry.protect("p")
      const before = yield* start(pipeline(Effect.sleep(10)))
      yield* (yield* Registry.Registry).update({ pipelines: { p: [{ retry: { maxRetries: 9 } }] } })
      const drain = yield* start(Pipeline.drain(pipeline))
      expect([yield* endOf(pipeline(boom)), statusOf(drain)]).toEqual(["Boom", "running"])
      yield* tick(10)
      expect([statusOf(before), statusOf(drain)]).toEqual(["ok", "ok"])
    }).pipe(Effect.provide(Registry.layer({ pipelines: { p: ["retry"] } })))
  )

  it.effect("refuses a lone strategy", () =>
    Effect.map(
      defectOf(() => Pipeline.drain(Retry.make())),
      (message) => expect(message).toContain("expected a pipeline")
    )
  )
})
