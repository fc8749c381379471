/** What a limit must not change for a handler that is an Effect. */
import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber, Queue, Stream } from "effect"
import { HttpEffect, HttpServerResponse } from "effect/http"
import { Bulkhead, Pipeline, Retry } from "effect-resilience"
import { HttpLimit } from "effect-resilience/http"
import { settle, start, tick } from "../../support/tools.ts"

const trusting = { trust: () => true }

/** Sends one request, from a caller who waits for 100 ms. */
const send = (app: Parameters<typeof HttpEffect.toWebHandler>[0]) =>
  Effect.gen(function* () {
    const handler = HttpEffect.toWebHandlerWith(yield* Effect.context())(app as Effect.Effect<never>)
    const request = new Request("http://localhost/", { headers: { "resilience-timeout": "100" } })
    return yield* start(Effect.promise(() => handler(request)))
  })

describe("A handler behind HttpLimit", () => {
  it.effect.each([
    ["is interrupted at its caller's deadline", Effect.interruptible, 503],
    ["is answered for all the same if it cannot be interrupted", Effect.uninterruptible, 201]
  ] as const)("%s", ([, region, status]) =>
    Effect.gen(function* () {
      const limit = yield* HttpLimit.make(Bulkhead.make({ limit: 1 }), trusting)
      const write = Effect.as(Effect.sleep(300), HttpServerResponse.empty({ status: 201 }))
      const response = yield* send(region(limit(write)))
      yield* tick(300)
      expect((yield* Fiber.join(response)).status).toBe(status)
    })
  )

  it.effect("can feed its body from a fiber that it has forked, beyond the deadline", () =>
    Effect.gen(function* () {
      const handler = Effect.gen(function* () {
        const queue = yield* Queue.unbounded<string>()
        yield* Effect.forkChild(Effect.delay(Queue.offer(queue, "late"), 500))
        return HttpServerResponse.stream(Stream.encodeText(Stream.take(Stream.fromQueue(queue), 1)))
      })
      const limit = yield* HttpLimit.make(Bulkhead.make({ limit: 1 }), trusting)
      const response = yield* Fiber.join(yield* send(limit(handler)))
      yield* Effect.andThen(settle, tick(500))
      expect(yield* Effect.promise(() => response.text())).toBe("late")
    })
  )

  it.effect("does not wait for the permit of its own first attempt", () =>
    Effect.gen(function* () {
      const answers = [500, 200]
      const retry = Retry.make({ delay: 0, handleResult: ({ status }: { status: number }) => status === 500 })
      const limit = yield* HttpLimit.make(Pipeline.make("p", [Bulkhead.make({ limit: 1 }), retry]))
      const response = yield* send(limit(Effect.sync(() => HttpServerResponse.empty({ status: answers.shift()! }))))
      expect((yield* Fiber.join(response)).status).toBe(200)
    })
  )
})
