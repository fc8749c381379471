import { describe, expect, it } from "@effect/vitest"
import { Effect, Option, Stream } from "effect"
import { HttpClient, HttpClientResponse } from "effect/http"
import { CircuitBreaker, Pipeline, RateLimiter, Streams } from "effect-resilience"
import { ResilientFetch, ResilientHttp } from "effect-resilience/http"
import { Guard } from "effect-resilience/promise"
import { endOf } from "../../support/tools.ts"

const limiter = RateLimiter.make({ limit: 1000, window: "1 hour" })
const [up, down] = ["http://up.test/", "http://down.test/"]

const setUp = Effect.gen(function* () {
  const tokens = yield* limiter
  const base = HttpClient.make((request) => Effect.succeed(HttpClientResponse.fromWeb(request, new Response("text"))))
  const client = yield* ResilientHttp.make(base)
  const breaker = Option.getOrThrow(yield* client.breaker(down))
  yield* breaker.isolate
  const protect = tokens.with({ cost: 100 })
  const chargedFor = (work: Effect.Effect<unknown, unknown>) =>
    Effect.andThen(
      endOf(work),
      Effect.map(tokens.stats, ({ available }) => 1000 - available)
    )
  return { breaker, chargedFor, client, protect }
})

describe("A limiter refunds a call that one of our strategies refuses before anything is sent:", () => {
  it.effect("around an HTTP client, also where the rejection is wrapped", () =>
    Effect.gen(function* () {
      const { chargedFor, client, protect } = yield* setUp
      const text = Effect.flatMap(client.get(down), (response) => response.text)
      expect(yield* chargedFor(protect(text))).toBe(0)
      expect(yield* chargedFor(protect(Effect.mapError(text, (cause) => new Error("model", { cause }))))).toBe(0)
    })
  )

  it.effect("around a stream", () =>
    Effect.gen(function* () {
      const { breaker, chargedFor, client, protect } = yield* setUp
      const inner = Stream.make(1).pipe(Streams.protect(breaker))
      const body = HttpClientResponse.stream(client.get(down)).pipe(Streams.protect(yield* CircuitBreaker.make()))
      expect(yield* chargedFor(Stream.runDrain(inner.pipe(Streams.protect(protect))))).toBe(0)
      expect(yield* chargedFor(protect(Stream.runDrain(inner)))).toBe(0)
      expect(yield* chargedFor(Stream.runDrain(body.pipe(Streams.protect(protect))))).toBe(0)
    })
  )

  it("around ResilientFetch, under a Guard", async () => {
    const tokens = Effect.runSync(limiter)
    const fetch = ResilientFetch.make({ fetch: async () => new Response("text") })
    await Effect.runPromise((await fetch.breaker(down))!.isolate)
    const guard = Guard.make(tokens)
    const chargedFor = async (work: () => Promise<unknown>) => {
      await guard.executeAndCapture(work, { cost: 100 })
      return 1000 - Effect.runSync(tokens.stats).available
    }
    expect(await chargedFor(() => fetch(down))).toBe(0)
    expect(await chargedFor(() => fetch(up).then(() => fetch(down)))).toBe(100)
  })

  it.effect("but not one that has sent another request", () =>
    Effect.gen(function* () {
      const { chargedFor, client, protect } = yield* setUp
      expect(yield* chargedFor(protect(Effect.andThen(client.get(up), client.get(down))))).toBe(100)
      expect(
        yield* chargedFor(
          protect(Effect.catch(client.get(down), (error) => Effect.andThen(client.get(up), Effect.fail(error))))
        )
      ).toBe(200)
    })
  )
})

it.effect.each(["inside", "outside"])(
  "A part with a cost of its own keeps to it, %s one that is told the actual cost",
  (place) =>
    Effect.gen(function* () {
      const [tokens, requests] = [yield* limiter, yield* limiter]
      const parts = [tokens, requests.with({ cost: 1 })]
      const pipeline = yield* Pipeline.make("model", place === "inside" ? parts.toReversed() : parts)
      yield* Effect.succeed(700).pipe(pipeline.with({ cost: 100, actualCost: (used: number) => used }))
      expect([(yield* tokens.stats).available, (yield* requests.stats).available]).toEqual([300, 999])
    })
)
