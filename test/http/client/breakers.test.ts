/** The breaker that a client keeps for each origin. */
import { describe, expect, it } from "@effect/vitest"
import { Effect, Option } from "effect"
import { CircuitBreaker, Keyed } from "effect-resilience"
import { ResilientHttp } from "effect-resilience/http"
import { HttpClient } from "effect/http"
import { captureEvents, endOf, tick } from "../../support/tools.ts"
import { scripted } from "../support.ts"

it.effect("A Keyed forgets an origin whose breaker was only looked up", () =>
  Effect.gen(function* () {
    const keyed = yield* Keyed.make(() => CircuitBreaker.make(), { idleAfter: 10 })
    const http = yield* ResilientHttp.make(
      HttpClient.make(() => Effect.never),
      { circuitBreaker: keyed }
    )
    yield* http.breaker("http://api.test")
    const before = yield* keyed.size
    yield* tick(60_000)
    expect([before, yield* keyed.size]).toEqual([1, 0])
  })
)

it.effect("An origin's breaker that is isolated before any request reports under the client's name", () =>
  Effect.gen(function* () {
    const { events, layer } = captureEvents()
    const http = yield* ResilientHttp.make(
      HttpClient.make(() => Effect.never),
      { name: "shop" }
    )
    yield* Effect.provide(
      Effect.flatMap(http.breaker("http://api.test"), (found) => Option.getOrThrow(found).isolate),
      layer
    )
    expect(events.map(({ source }) => source.pipeline)).toEqual(["shop"])
  })
)

describe("A breaker", () => {
  it.effect("of an HTTP client is there for each origin, also before its first request", () =>
    Effect.gen(function* () {
      const http = yield* ResilientHttp.make(scripted(() => Effect.succeed({})).client)
      yield* Option.getOrThrow(yield* http.breaker("http://a.test/any/path")).isolate
      expect([yield* endOf(http.get("http://a.test")), yield* endOf(http.get("http://b.test"))]).toEqual([
        "IsolatedCircuit",
        "ok"
      ])
    })
  )
})
