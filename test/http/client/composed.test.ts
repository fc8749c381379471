/** The client with the user's own strategies, around it and in it. */
import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { Caching, Retry } from "effect-resilience"
import { ResilientHttp } from "effect-resilience/http"
import { captureLogs, endOf, times } from "../../support/tools.ts"
import { clientWith, drop, endless, scripted, serve, until } from "../support.ts"

const api = "http://api.test"

it.effect("A cache around a call keeps nothing that was made from a 503", () =>
  Effect.gen(function* () {
    const { client } = scripted((_, index) => Effect.succeed({ status: [503, 200, 201][index]! }))
    const http = yield* ResilientHttp.make(client, { retry: false })
    const cache = yield* Caching.make({ ttl: "1 minute" })
    const status = Effect.map(http.get(api), (response) => response.status).pipe(cache.with({ key: "k" }))
    expect(yield* times(3, status)).toEqual([503, 200, 200])
  })
)

it.live("`discard` in a pipeline frees the connection of a response that is retried", () =>
  Effect.gen(function* () {
    const { seen, url } = yield* Effect.promise(() => serve(endless(503), 200))
    const { discard, isTransient } = ResilientHttp
    const http = yield* clientWith({ pipeline: Retry.make({ delay: 1, handleResult: isTransient, discard }) })
    expect((yield* http.get(url)).status).toBe(200)
    yield* until(() => expect(seen[0]!.closed).toBe(true))
  })
)

it.live("`retry.handle` replaces the rule for errors", () =>
  Effect.gen(function* () {
    const { seen, url } = yield* Effect.promise(() => serve(drop, 200))
    const never = yield* clientWith({ retry: { delay: 1, handle: () => false } })
    expect([yield* endOf(never.get(url)), seen.length]).toEqual(["HttpClientError", 1])
  })
)

it.effect.each([
  [{}, { "x-stainless-retry-count": "0" }, 1],
  [{}, { "x-stripe-client-user-agent": "{}" }, 1],
  [{}, {}, 0],
  [{ preset: "sdk" }, { "x-stainless-retry-count": "0" }, 0]
] as const)("A client with %j warns if it retries under an SDK (%#)", ([options, headers, warnings]) =>
  Effect.gen(function* () {
    const logs = captureLogs()
    const name = JSON.stringify([options, headers])
    const http = yield* ResilientHttp.make(scripted(() => Effect.succeed({})).client, { ...options, name })
    yield* Effect.provide(times(2, http.get(api, { headers })), logs.layer)
    expect(logs.lines.filter((line) => JSON.stringify(line).includes("under an SDK"))).toHaveLength(warnings)
  })
)
