import { once } from "node:events"
import { createServer } from "node:http"
import type { AddressInfo } from "node:net"
import { text } from "node:stream/consumers"
import { describe, expect, it } from "@effect/vitest"
import { Effect, Layer } from "effect"
import { FetchHttpClient } from "effect/http"
import { OtlpMetrics, OtlpSerialization, OtlpTracer } from "effect/observability"
import { Hedging, Retry, Telemetry } from "effect-resilience"
import { boom, start, tick } from "../support/tools.ts"
import { knownRun, metrics, secret } from "./support.ts"

type Attributes = Array<{ key: string; value: Record<string, unknown> }>

interface Span {
  name: string
  spanId: string
  parentSpanId?: string
  startTimeUnixNano: string
  endTimeUnixNano: string
  attributes: Attributes
  events: Array<{ name: string; attributes: Attributes }>
  status: { code: number }
}

/** An OTLP collector on loopback, which keeps the bodies that it is sent. */
const collector = Effect.acquireRelease(
  Effect.promise(async () => {
    const bodies: Array<string> = []
    const server = createServer(
      (request, response) => void text(request).then((body) => (bodies.push(body), response.end("{}")))
    )
    await once(server.listen(0, "127.0.0.1"), "listening")
    const url = `http://127.0.0.1:${(server.address() as AddressInfo).port}`
    return { bodies, server, options: { url, resource: { serviceName: "test" }, exportInterval: "1 hour" as const } }
  }),
  ({ server }) => Effect.sync(() => server.close().closeAllConnections())
)

const transport = [OtlpSerialization.layerJson, FetchHttpClient.layer] as const

const ours = (attributes: Attributes) =>
  Object.fromEntries(
    attributes
      .filter(({ key }) => key.startsWith("resilience."))
      .map(({ key, value }) => [key.slice(11), Object.values(value)[0]])
  )

/** The spans that reach the collector, in the order in which they ended. The exporter sends them as it closes. */
const exported = <E>(run: Effect.Effect<unknown, E>, options?: Telemetry.Options) =>
  Effect.gen(function* () {
    const { bodies, options: exporter } = yield* collector
    const tracer = Layer.provide(OtlpTracer.layer(exporter), [...transport])
    yield* Effect.provide(run, Layer.provideMerge(Telemetry.layer({ metrics: false, ...options }), tracer))
    const all = bodies.flatMap((body): Array<Span> => JSON.parse(body).resourceSpans[0].scopeSpans[0].spans)
    const spans = all.map((span) => ({
      name: span.name,
      parent: all.find(({ spanId }) => spanId === span.parentSpanId)?.name,
      millis: Number(BigInt(span.endTimeUnixNano) - BigInt(span.startTimeUnixNano)) / 1e6,
      failed: span.status.code === 2,
      facts: ours(span.attributes),
      events: span.events
        .filter(({ name }) => name !== "exception")
        .map(({ attributes, name }) => ({ name, ...ours(attributes) }))
    }))
    return { spans, sent: bodies.join() }
  })

describe("spans, as an OTLP collector receives them", () => {
  it.effect("show each call and each attempt of a known run, with each event once", () =>
    Effect.gen(function* () {
      const { sent, spans } = yield* exported(Effect.withSpan(knownRun, "request"))
      expect(
        spans.map(({ events, facts, failed, millis, name, parent }) => [
          name,
          parent,
          millis,
          failed,
          facts["error"],
          events.length
        ])
      ).toEqual([
        ["attempt retry", "pipeline shop", 0, false, undefined, 0],
        ["pipeline shop", "request", 0, false, undefined, 0],
        ["attempt retry", "pipeline shop", 0, true, "Boom", 0],
        ["attempt retry", "pipeline shop", 1000, true, "TimeoutRejected", 1],
        ["attempt retry", "pipeline shop", 0, false, undefined, 0],
        ["pipeline shop", "request", 1500, false, undefined, 2],
        ["pipeline shop", "request", 0, true, "RateLimiterRejected", 1],
        ["request", undefined, 1500, false, undefined, 0]
      ])
      const where = { pipeline: "shop", operation: "buy" }
      expect(spans[4]!.facts).toEqual({ ...where, strategy: "retry", attempt: 2, outcome: "success" })
      expect(spans.flatMap(({ events }) => events)).toEqual([
        { name: "Timeout", ...where, strategy: "timeout", timeoutMs: 1000 },
        { name: "Retry", ...where, strategy: "retry", attempt: 0, error: "Boom", delayMs: 250 },
        { name: "Retry", ...where, strategy: "retry", attempt: 1, error: "TimeoutRejected", delayMs: 250 },
        { name: "RateLimited", ...where, strategy: "rateLimiter", reason: "LimitReached", retryAfterMs: 58_500 }
      ])
      expect(sent).not.toContain(secret)
    })
  )

  it.effect("show a hedge beside the attempt that it beat, and the work's own span inside", () =>
    Effect.gen(function* () {
      const hedging = Hedging.make({ delay: 100, action: () => Effect.withSpan(Effect.sleep(20), "replica") })
      const { spans } = yield* exported(
        Effect.andThen(start(Effect.withSpan(hedging(Effect.never), "request")), tick(200))
      )
      expect(spans).toMatchObject([
        { name: "replica", parent: "attempt hedging" },
        { name: "attempt hedging", parent: "request", millis: 20, facts: { attempt: 1, outcome: "success" } },
        {
          name: "attempt hedging",
          parent: "request",
          millis: 120,
          failed: false,
          facts: { attempt: 0, outcome: "interrupted" }
        },
        { name: "request", events: [{ name: "Hedge", attempt: 1 }] }
      ])
    })
  )

  it.effect("hold at most 128 events, and count the rest", () =>
    Effect.gen(function* () {
      const run = boom.pipe(Retry.make({ maxRetries: 199, delay: 0 }), Effect.ignore, Effect.withSpan("request"))
      const request = (yield* exported(run, { logs: false })).spans.at(-1)!
      expect([request.events.length, request.facts]).toEqual([128, { droppedEvents: 72 }])
    })
  )

  it.effect("are absent when switched off", () =>
    Effect.map(exported(Effect.withSpan(knownRun, "request"), { spans: false }), ({ spans }) =>
      expect(spans).toMatchObject([{ name: "request", events: [] }])
    )
  )
})

it.effect("the metrics reach an OTLP collector too", () =>
  Effect.gen(function* () {
    const { bodies, options } = yield* collector
    const exporter = Layer.provide(OtlpMetrics.layer(options), [...transport])
    yield* Effect.provide(knownRun, Layer.provideMerge(exporter, metrics()))
    const all: Array<{ name: string }> = JSON.parse(bodies.at(-1)!).resourceMetrics[0].scopeMetrics[0].metrics
    expect(Object.fromEntries(all.map((metric) => [metric.name, metric]))).toMatchObject({
      resilience_events_total: {
        sum: { isMonotonic: true, dataPoints: [1, 0, 0, 0, 2, 1].map((asDouble) => ({ asDouble })) }
      },
      resilience_permits_limit: { gauge: { dataPoints: [{ asDouble: 4 }] } },
      resilience_pipeline_duration_seconds: {
        unit: "s",
        histogram: { dataPoints: [{ count: 2, sum: 1.5 }, { count: 1 }] }
      }
    })
  })
)
