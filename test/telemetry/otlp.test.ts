/** Prometheus renames what it receives over OTLP by its unit. The shipped alerts and dashboard need the names unchanged. */
import { readFileSync } from "node:fs"
import { join } from "node:path"
import * as OtelMetrics from "@effect/opentelemetry/OtelMetrics"
import * as Resource from "@effect/opentelemetry/Resource"
import { expect, it } from "@effect/vitest"
import {
  AggregationTemporality,
  InMemoryMetricExporter,
  PeriodicExportingMetricReader
} from "@opentelemetry/sdk-metrics"
import { Effect, Layer } from "effect"
import { type HttpBody, HttpClient, HttpClientResponse } from "effect/http"
import { OtlpMetrics, OtlpSerialization } from "effect/observability"
import { Budget, Caching, Hedging, Keyed, Pipeline, RateLimiter, Throttle } from "effect-resilience"
import { Registry } from "effect-resilience/config"
import { ResilientFetch } from "effect-resilience/http"
import { root } from "../support/process.ts"
import { knownRun, metrics, samples } from "./support.ts"

/** Prometheus adds nothing for an empty unit, nor for one that is in the name. */
const units = {
  resilience_attempt_duration_seconds: "s",
  resilience_budget_available: "",
  resilience_cache_entries: "",
  resilience_circuit_state: "",
  resilience_config_refused: "",
  resilience_events_total: "",
  resilience_hedge_delay_milliseconds: "ms",
  resilience_keys: "",
  resilience_permits_available: "",
  resilience_permits_in_use: "",
  resilience_permits_limit: "",
  resilience_pipeline_duration_seconds: "s",
  resilience_queue_length: "",
  resilience_quota_remaining: "",
  resilience_throttle_probability: ""
}

/** Brings about every metric but that of a shared store, and runs `read` while the strategies are in use. */
const withEveryMetric = <A>(read: Effect.Effect<A>) =>
  Effect.gen(function* () {
    yield* knownRun
    const registry = yield* Registry.make({ pipelines: { p: ["circuitBreaker", "bulkhead"] } })
    const pipeline = yield* Pipeline.make("q", [
      Throttle.make(),
      Hedging.adaptive({ budget: yield* Budget.make() }),
      Keyed.make(() => RateLimiter.make({ limit: 1, window: 1000 })),
      Caching.make({ ttl: 1000, keyFor: ({ key }) => key })
    ])
    yield* pipeline.with({ key: "k" })(Effect.void)
    const fetch = ResilientFetch.make({
      context: yield* Effect.context(),
      fetch: async () => new Response(null, { headers: { ratelimit: '"all";r=50;t=60' } })
    })
    yield* Effect.promise(() => fetch("http://localhost/"))
    // A quota gets its gauge one scrape late.
    yield* samples()
    return { result: yield* read, registry, pipeline, fetch }
  }).pipe(Effect.map(({ result }) => result))

it.effect("@effect/opentelemetry gives each metric a unit that leaves its name alone", () =>
  Effect.gen(function* () {
    const exporter = new InMemoryMetricExporter(AggregationTemporality.CUMULATIVE)
    const reader = new PeriodicExportingMetricReader({ exporter })
    const sdk = OtelMetrics.layer(() => reader).pipe(Layer.provide(Resource.layer({ serviceName: "shop" })))
    yield* Effect.provide(withEveryMetric(Effect.promise(() => reader.forceFlush())), sdk)
    const sent = exporter.getMetrics()[0]!.scopeMetrics[0]!.metrics
    expect(Object.fromEntries(sent.map(({ descriptor }) => [descriptor.name, descriptor.unit]))).toEqual(units)
  }).pipe(Effect.provide(metrics()))
)

it.effect("So does Effect's own OTLP exporter", () =>
  Effect.gen(function* () {
    const sent: Array<{ name: string; unit: string }> = []
    const collector = HttpClient.make((request) => {
      const { resourceMetrics } = JSON.parse(new TextDecoder().decode((request.body as HttpBody.Uint8Array).body))
      sent.push(...resourceMetrics[0].scopeMetrics[0].metrics)
      return Effect.succeed(HttpClientResponse.fromWeb(request, new Response("{}")))
    })
    const exporter = OtlpMetrics.layer({ url: "http://localhost/v1/metrics", resource: { serviceName: "shop" } }).pipe(
      Layer.provide([OtlpSerialization.layerJson, Layer.succeed(HttpClient.HttpClient, collector)])
    )
    // It exports when its Layer closes.
    yield* withEveryMetric(Effect.provide(Effect.void, exporter))
    expect(Object.fromEntries(sent.map(({ name, unit }) => [name, unit]))).toEqual(units)
  }).pipe(Effect.provide(metrics()))
)

it.each(["alerts.yaml", "dashboard.json"])("%s asks only for those names, and for that of a store", (file) => {
  const asked = readFileSync(join(root, "monitoring", file), "utf8").match(/\bresilience_\w+/g)!
  const unknown = asked.filter((name) => !(name.replace(/_(count|bucket)$/, "") in units))
  expect(new Set(unknown)).toEqual(new Set(["resilience_store_down"]))
})
