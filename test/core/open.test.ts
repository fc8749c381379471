import { describe, expect, it } from "@effect/vitest"
import { Context, Effect, Exit, Fiber, Queue, Scope, Stream } from "effect"
import { HttpEffect, HttpServerResponse } from "effect/http"
import { Bulkhead, Fallback, RateLimiter, Retry, Streams } from "effect-resilience"
import { Boom, defectOf, endOf, start, tick, timed } from "../support/tools.ts"

const endless = Stream.concat(Stream.make(1, 2), Stream.never)

describe("Streams.open", () => {
  it("lets an endpoint answer 429 in place of a stream", async () => {
    const open = Streams.open(Effect.runSync(RateLimiter.make({ limit: 1, window: "1 hour" })))
    const handler = HttpEffect.toWebHandler(
      open(Stream.concat(Stream.make("a"), Stream.make("b"))).pipe(
        Effect.map((events) => HttpServerResponse.stream(Stream.encodeText(events))),
        Effect.catchTag("RateLimiterRejected", () => Effect.succeed(HttpServerResponse.empty({ status: 429 })))
      )
    )
    const get = () => handler(new Request("http://localhost/"))
    expect([await (await get()).text(), (await get()).status]).toEqual(["ab", 429])
  })

  it.effect("succeeds when the first item has come, and fails with what comes in its place", () =>
    Effect.gen(function* () {
      const open = Streams.open(Retry.make({ maxRetries: 0 }))
      expect(yield* timed(open(Stream.fromEffect(Effect.sleep(70))))).toMatchObject({ ending: "ok", millis: 70 })
      expect(yield* endOf(open(Stream.fail(new Boom({}))))).toBe("Boom")
      expect(yield* Stream.runCollect(yield* open(Stream.empty))).toEqual([])
    })
  )

  it.effect("holds a permit until the reader leaves, or the Scope of an unread stream closes", () =>
    Effect.gen(function* () {
      const bulkhead = yield* Bulkhead.make({ limit: 2 })
      const inUse = Effect.map(bulkhead.stats, (stats) => stats.inUse)
      const scope = yield* Scope.make()
      const read = yield* Streams.open(bulkhead)(endless)
      yield* Scope.provide(Streams.open(bulkhead)(endless), scope)
      expect(yield* inUse).toBe(2)
      expect([yield* Stream.runCollect(Stream.take(read, 2)), yield* inUse]).toEqual([[1, 2], 1])
      yield* Scope.close(scope, Exit.void)
      expect(yield* inUse).toBe(0)
    })
  )

  it.effect("gives its permit back when the opening is interrupted", () =>
    Effect.gen(function* () {
      const bulkhead = yield* Bulkhead.make({ limit: 1 })
      const opening = yield* start(Streams.open(bulkhead)(Stream.never))
      expect((yield* bulkhead.stats).inUse).toBe(1)
      yield* Fiber.interrupt(opening)
      expect((yield* bulkhead.stats).inUse).toBe(0)
    })
  )

  it.effect("keeps a producer that the source has forked, after the fiber that opened it has ended", () =>
    Effect.gen(function* () {
      const source = Stream.unwrap(
        Effect.gen(function* () {
          const queue = yield* Queue.unbounded<number>()
          yield* Effect.forkChild(Effect.forever(Effect.andThen(Queue.offer(queue, 1), Effect.sleep(10))))
          return Stream.fromQueue(queue)
        })
      )
      const stream = yield* Fiber.join(yield* start(Streams.open(Retry.make())(source)))
      const reading = yield* start(Stream.runCollect(Stream.take(stream, 3)))
      yield* tick(20)
      expect(yield* Fiber.join(reading)).toEqual([1, 1, 1])
    })
  )

  it.effect("resumes with the services that it was opened with", () =>
    Effect.gen(function* () {
      class Next extends Context.Service<Next, number>()("Next") {}
      const open = Streams.open(Retry.make({ delay: 0 }), { resume: (_: number) => Stream.fromEffect(Next) })
      const cut = Stream.concat(Stream.make(1), Stream.fail(new Boom({})))
      const stream: Stream.Stream<number, Boom> = yield* Effect.provideService(open(cut), Next, 2)
      expect(yield* Stream.runCollect(stream)).toEqual([1, 2])
    })
  )

  it.effect("gives a fallback's stream, and dies when it is read twice", () =>
    Effect.gen(function* () {
      const fallback = Fallback.make({ action: () => Effect.succeed(Stream.make(8, 9)) })
      const stream = yield* Streams.open(fallback)(Stream.fail(new Boom({})))
      expect([yield* Stream.runCollect(stream), yield* endOf(Stream.runDrain(stream))]).toEqual([[8, 9], "die"])
      expect(yield* defectOf(() => Streams.open(fallback, { idle: 0 }))).toContain("Streams.open")
    })
  )
})
