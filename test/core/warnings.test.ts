/** Mistakes that show only while calls run. Each is logged once, and never for the sound program beside it. */
import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber, Layer } from "effect"
import { HttpClientRequest, HttpClientResponse, HttpServerRequest, HttpServerResponse } from "effect/http"
import { Caching, CircuitBreaker, Hedging, Keyed, Pipeline, RateLimiter, Telemetry, Throttle } from "effect-resilience"
import { HttpLimit, ResilientFetch, ResilientHttp } from "effect-resilience/http"
import { Guard } from "effect-resilience/promise"
import OpenAI from "openai"
import Stripe from "stripe"
import { scripted } from "../http/support.ts"
import { boom, captureLogs, start, tick, times } from "../support/tools.ts"

const logged = <A, E, R>(program: Effect.Effect<A, E, R>) => {
  const logs = captureLogs()
  return Effect.map(Effect.provide(program, logs.layer), () => logs.lines.map(({ message }) => message))
}

const once = (text: string) => [expect.stringContaining(text)]

describe("A breaker", () => {
  const failing = (options: { consecutiveFailures?: number; failureRatio?: number }, calls: number, gap: number) =>
    logged(
      Effect.flatMap(CircuitBreaker.make(options), (breaker) =>
        times(calls, Effect.andThen(Effect.exit(boom.pipe(breaker)), tick(gap)))
      )
    )

  it.effect("says when it gets too few calls ever to open", () =>
    Effect.gen(function* () {
      const ratio = { failureRatio: 0.1 }
      expect(yield* failing(ratio, 40, 2000)).toEqual(once("minimumThroughput of 100"))
      expect(yield* failing(ratio, 10, 60_000)).toEqual(once("minimumThroughput of 100"))
      expect(yield* failing(ratio, 9, 60_000)).toEqual([])
      expect(yield* failing(ratio, 120, 100)).toEqual([])
      expect(yield* failing({ consecutiveFailures: 50, failureRatio: 0.5 }, 40, 2000)).toEqual([])
    })
  )
})

describe("A cache", () => {
  const keeping = (value: unknown) =>
    logged(
      Effect.flatMap(Caching.make({ ttl: 1000 }), (cache) =>
        Effect.forEach(["a", "b"], (key) => cache.with({ key })(Effect.succeed(value)))
      )
    )

  it.effect("says when it holds what can be read only once", () =>
    Effect.gen(function* () {
      const ofEffect = HttpClientResponse.fromWeb(HttpClientRequest.get("/"), new Response("text"))
      for (const value of [new Response("text"), new ReadableStream(), ofEffect])
        expect(yield* keeping(value)).toEqual(once("only one caller can read"))
      for (const value of [{ status: 200 }, new Blob([]), null]) expect(yield* keeping(value)).toEqual([])
    })
  )

  it.effect("lets a load ask for its own key, also by way of another, and still shares it", () =>
    Effect.gen(function* () {
      const cache = yield* Caching.make({ ttl: 1000 })
      let loads = 0
      const work = Effect.delay(
        Effect.sync(() => ++loads),
        10
      )
      const nested = work.pipe(cache.with({ key: "a" }), cache.with({ key: "b" }), cache.with({ key: "a" }))
      const calls = yield* times(3, start(nested))
      yield* tick(10)
      expect(yield* Fiber.joinAll(calls)).toEqual([1, 1, 1])
      expect((yield* cache.stats).size).toBe(2)
    })
  )
})

const perKey = (limit: number) => Keyed.make(() => RateLimiter.make({ limit, window: 1000 }), { maxKeys: 2 })

it.effect("A Keyed says when it begins to forget keys, or keys begin to share an instance", () =>
  Effect.gen(function* () {
    const calling = (limit: number, keys: Array<number>) =>
      logged(Effect.flatMap(perKey(limit), (keyed) => Effect.forEach(keys, (key) => keyed.with({ key })(Effect.void))))
    expect(yield* calling(9, [1, 2, 3, 4])).toEqual(once("has 2 keys, so it forgets"))
    expect(yield* calling(1, [1, 2, 3])).toEqual(once("has 2 keys in use"))
    expect(yield* calling(9, [1, 2, 1, 2])).toEqual([])
  })
)

it.effect("The metrics say when they are full", () =>
  Effect.gen(function* () {
    const pipeline = yield* Pipeline.make("p", [])
    const calling = (count: number) =>
      Effect.forEach(Array.from({ length: count }), (_, id) =>
        pipeline.with({ operation: `user ${id}` })(Effect.void)
      ).pipe(Effect.provide(Layer.fresh(Telemetry.layer({ logs: false, metrics: { maxSeries: 20 } }))), logged)
    expect(yield* calling(40)).toEqual(once("20 label sets"))
    expect(yield* calling(5)).toEqual([])
  })
)

it.effect("HttpLimit says when clients have no address to tell them apart", () =>
  Effect.gen(function* () {
    const request = HttpServerRequest.fromWeb(new Request("http://localhost/"))
    const serving = (middleware: HttpLimit.Middleware) =>
      logged(
        times(2, middleware(Effect.succeed(HttpServerResponse.empty()))).pipe(
          Effect.provideService(HttpServerRequest.HttpServerRequest, request)
        )
      )
    expect(yield* serving(yield* HttpLimit.make(perKey(9)))).toEqual(once("Give it a `key`"))
    expect(yield* serving(yield* HttpLimit.make(perKey(9), { key: () => undefined }))).toEqual([])
    expect(yield* serving(yield* HttpLimit.make(RateLimiter.make({ limit: 9, window: 1000 })))).toEqual([])
  })
)

describe("An HTTP client", () => {
  type Fetch = ResilientFetch.ResilientFetch
  const callers = {
    OpenAI: (fetch: Fetch) => new OpenAI({ apiKey: "key", baseURL: "http://127.0.0.1:9", fetch }).models.retrieve("m"),
    Stripe: (fetch: Fetch) =>
      new Stripe("key", {
        host: "127.0.0.1",
        port: 9,
        protocol: "http",
        httpClient: Stripe.createFetchHttpClient(fetch)
      }).balance.retrieve()
  }
  const under = (caller: (fetch: Fetch) => Promise<unknown>, options: ResilientFetch.Options) =>
    logged(
      Effect.flatMap(Effect.context(), (context) => {
        const fetch = ResilientFetch.make({ ...options, context, fetch: async () => Response.json({}) })
        return times(
          2,
          Effect.promise(() => caller(fetch))
        )
      })
    )

  it.live("says when a breaker inside a Keyed takes a 503 for a success, and what to give it", () =>
    Effect.gen(function* () {
      const failing = (options: { handleResult?: () => boolean }) =>
        logged(
          Effect.gen(function* () {
            const pipeline = Pipeline.make("mine", [Keyed.make(() => CircuitBreaker.make(options))])
            const http = yield* ResilientHttp.make(scripted(() => Effect.succeed({ status: 503 })).client, { pipeline })
            yield* times(3, http.get("http://api.test"))
          })
        )
      expect(yield* failing({})).toEqual([expect.stringMatching(/in pipeline "mine" takes .* response.status >= 500/)])
      expect(yield* failing({ handleResult: () => true })).toEqual([])
    })
  )

  it.live.each(Object.entries(callers))("says when an SDK has it without a preset: %s", ([, caller]) =>
    Effect.gen(function* () {
      expect(yield* under(caller, {})).toEqual(once('{ preset: "sdk" }'))
      expect(yield* under(caller, { preset: "batch" })).toEqual([])
      expect(yield* under(caller, { retry: { maxRetries: 1 } })).toEqual([])
      expect(yield* under((fetch) => fetch("http://127.0.0.1:9"), {})).toEqual([])
    })
  )
})

it.live.each([
  ["hedging", Hedging.make()],
  ["adaptiveHedging", Hedging.adaptive()],
  ["throttle", Throttle.make()]
] as const)("A Guard warns that %s alone cannot see a 503", ([name, strategy]) =>
  Effect.gen(function* () {
    const logs = captureLogs()
    const guard = Guard.make(strategy, { context: yield* Layer.build(logs.layer) })
    yield* Effect.promise(() => guard.execute(() => new Response("", { status: 503 })))
    expect(logs.lines.map(({ message }) => message.split(",")[0])).toEqual([`"${name}" takes a failed response`])
  })
)
