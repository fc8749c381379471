/** What is read from a response or an error that is the user's, and may be anything. */
import { expect, it } from "@effect/vitest"
import { Effect, Layer, Metric } from "effect"
import { Pipeline, Telemetry } from "effect-resilience"
import { PrometheusMetrics } from "effect/observability"
import { captureEvents } from "../support/tools.ts"

const response = (status: unknown) => ({ status, headers: {}, url: "http://api.test/?token=secret" })

const countedAs = (work: Effect.Effect<unknown, unknown>, more: Layer.Layer<never> = Layer.empty) =>
  Effect.gen(function* () {
    yield* Effect.exit((yield* Pipeline.make("p", []))(work))
    return /pipeline_duration_seconds_count\{pipeline="p",(.*)\}/
      .exec(yield* PrometheusMetrics.format())?.[1]
      ?.replaceAll('"', "")
  }).pipe(
    Effect.provide(Layer.merge(Telemetry.layer({ logs: false, spans: false }), more)),
    Effect.provideService(Metric.MetricRegistry, new Map())
  )

it.effect.each([
  [99, "outcome=success"],
  [100, "outcome=success,status=100"],
  [200.5, "outcome=success"],
  [499, "outcome=success,status=499"],
  [500, "outcome=failure,status=500"],
  [599, "outcome=failure,status=599"],
  [600, "outcome=success"]
] as const)("A result with the status %s counts as %s", ([status, labels]) =>
  Effect.map(countedAs(Effect.succeed(response(status))), (counted) => expect(counted).toBe(labels))
)

it.effect("An error gives the status of the response that it carries", () =>
  Effect.map(countedAs(Effect.fail({ _tag: "Api", response: response(404) })), (counted) =>
    expect(counted).toBe("outcome=failure,error=Api,status=404")
  )
)

it.effect("A call is timed also beside a listener", () =>
  Effect.map(countedAs(Effect.void, captureEvents().layer), (counted) => expect(counted).toBe("outcome=success"))
)

it.effect("A listener hears nothing once its Layer is released, though a fiber still has its context", () =>
  Effect.gen(function* () {
    const { events, layer } = captureEvents()
    const context = yield* Effect.scoped(Layer.build(layer))
    yield* Effect.provide((yield* Pipeline.make("p", []))(Effect.void), context)
    expect(events).toEqual([])
  })
)
