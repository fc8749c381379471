import { expect, it } from "@effect/vitest"
import { ConfigProvider, Effect } from "effect"
import { FetchHttpClient, HttpClient } from "effect/http"
import { PipelineConfig, Registry } from "effect-resilience/config"
import { ResilientFetch, ResilientHttp } from "effect-resilience/http"
import { listen } from "../http/support.ts"
import { captureLogs, defectOf } from "../support/tools.ts"
import { metrics, samples } from "../telemetry/support.ts"
import { problemsOf } from "./support.ts"

const yaml = (text: string) => PipelineConfig.parse(text, "yaml")

const serving = (status: number, headers = {}) =>
  Effect.promise(async () => {
    const seen = { requests: 0 }
    const { url } = await listen((_, response) => (seen.requests++, response.writeHead(status, headers).end()))
    const get = (fetch: ResilientFetch.ResilientFetch) =>
      Effect.promise(() =>
        fetch(url).then(
          (response) => response.status,
          (error: { _tag: string }) => error._tag
        )
      )
    return { seen, url, get }
  })

it.live("A client from a file has its preset and parts, and keeps its state through a reload", () =>
  Effect.gen(function* () {
    const file = (more: string) =>
      yaml(`http:\n  api: { pacing: off, circuitBreaker: { consecutiveFailures: 5, breakDuration: 1h }, ${more} }`)
    const registry = yield* Registry.make(yield* file("retry: { maxRetries: 1, delay: 0 }, totalTimeout: false"))
    const fetch = ResilientFetch.make({ configured: yield* registry.http("api") })
    const { get, seen } = yield* serving(503)
    expect([yield* get(fetch), seen.requests]).toEqual([503, 2])
    yield* registry.update(yield* file("retry: { maxRetries: 9, delay: 0 }"))
    expect([yield* get(fetch), seen.requests, yield* get(fetch)]).toEqual([503, 5, "BrokenCircuit"])
    yield* registry.update(yield* file("preset: sdk"))
    expect([yield* get(fetch), seen.requests]).toEqual([503, 5])
  })
)

it.live("A reload keeps a server's quota and the client's own limit, under their new options", () =>
  Effect.gen(function* () {
    const config = (limit: number, maxWait: string) => ({
      pipelines: {},
      http: { api: { rateLimiter: { limit, window: "1h" }, pacing: { maxWait } } }
    })
    const registry = yield* Registry.make(config(2, "1s"))
    const fetch = ResilientFetch.make({ configured: registry.http("api") })
    const [spent, free] = [yield* serving(200, { ratelimit: '"all";r=0;t=3000' }), yield* serving(200)]
    yield* Effect.all([spent.get(fetch), free.get(fetch)])
    yield* registry.update(config(3, "2s"))
    expect(yield* Effect.all([spent.get(fetch), free.get(fetch), free.get(fetch)])).toEqual([
      "RateLimiterRejected",
      200,
      "RateLimiterRejected"
    ])
  })
)

it.live("ResilientHttp takes a client from the service, and variables change it", () =>
  Effect.gen(function* () {
    const env = ConfigProvider.layer(
      ConfigProvider.fromEnvRecord({ APP_HTTP_API_RETRY_MAX_RETRIES: "2", APP_HTTP_API_PACING: "false" })
    )
    const config = yield* Effect.provide(
      PipelineConfig.withOverrides(yield* yaml("http: { api: { retry: { delay: 0 } } }"), "APP"),
      env
    )
    const { seen, url } = yield* serving(500)
    yield* HttpClient.get(url).pipe(
      Effect.provide(ResilientHttp.layer({ configured: Registry.http("api") })),
      Effect.provide([FetchHttpClient.layer, Registry.layer(config)])
    )
    expect([seen.requests, config.http]).toEqual([
      3,
      { api: { retry: { maxRetries: 2, delay: "0ms" }, pacing: false } }
    ])
  })
)

it.live("A part that a reload switches off loses its gauges, and a budget's counter starts at zero", () =>
  Effect.gen(function* () {
    const registry = yield* Registry.make({ pipelines: {}, http: { api: {} } })
    const fetch = ResilientFetch.make({ configured: registry.http("api"), context: yield* Effect.context() })
    yield* (yield* serving(200)).get(fetch)
    expect((yield* samples(/circuit_state|BudgetSpent/)).map((line) => line.at(-1))).toEqual(["0", "0"])
    yield* registry.update({ pipelines: {}, http: { api: { circuitBreaker: false } } })
    expect(yield* samples(/circuit_state/)).toEqual([])
  }).pipe(Effect.provide(metrics()))
)

it.effect("Mistakes in the section, and in its use, are named", () =>
  Effect.gen(function* () {
    expect(
      yield* problemsOf(yaml("http: { api: { preset: bach, retry: { budget: b }, rateLimiter: { limit: 1 } } }"))
    ).toEqual([
      expect.stringMatching(/^http.api.preset: .* -> batch$/),
      expect.stringMatching(/^http.api.retry.budget: unknown key/),
      expect.stringMatching(/^http.api.rateLimiter.window: expected a duration/)
    ])
    const bad = yield* yaml("http: { api: { hedging: { alternatives: { nowhere: [] } } } }")
    expect(yield* problemsOf(Registry.make(bad))).toEqual([expect.stringContaining("an origin with no path")])
    const registry = yield* Registry.make(yield* yaml("http: { api: }"))
    expect((yield* Effect.flip(registry.http("apl"))).nearest).toBe("api")
    expect(yield* defectOf(() => ResilientFetch.make({ configured: registry.http("api"), retry: false }))).toContain(
      "retry is false, expected it in the configuration"
    )
  })
)

it.live.each(["get", "protect"])("A pipeline that cannot see a 503 draws one warning: %s", (how) =>
  Effect.gen(function* () {
    const { layer, lines } = captureLogs()
    const { get } = yield* serving(503)
    yield* Effect.gen(function* () {
      const pipeline = how === "get" ? yield* (yield* Registry.Registry).get("api") : Registry.protect("api")
      const fetch = ResilientFetch.make({ pipeline, context: yield* Effect.context<Registry.Registry>() })
      yield* Effect.all([get(fetch), get(fetch)])
    }).pipe(Effect.provide([layer, Registry.layer({ pipelines: { api: ["retry"] } })]))
    expect(lines.map(({ message }) => message)).toEqual([expect.stringContaining("handleResult")])
  })
)
