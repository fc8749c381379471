import { Effect, Layer, Metric } from "effect"
import { PrometheusMetrics } from "effect/observability"
import {
  Bulkhead,
  CircuitBreaker,
  Execution,
  Pipeline,
  RateLimiter,
  Retry,
  Telemetry,
  Timeout
} from "effect-resilience"
import { Boom, endOf, start, tick } from "../support/tools.ts"

/** With a metric registry of its own, since the default one is shared by all tests. */
export const metrics = (options: Telemetry.Options = {}) =>
  Layer.provideMerge(
    Telemetry.layer({ logs: false, ...options }),
    Layer.sync(Metric.MetricRegistry, () => new Map())
  )

/** The samples in Prometheus's text that match. */
export const samples = (pattern = /^/) =>
  Effect.map(PrometheusMetrics.format(), (text) =>
    text.split("\n").filter((line) => line.startsWith("resilience_") && pattern.test(line))
  )

export const secret = "s3cr3t"

/** Three calls: one succeeds at once, one after a failure and a timeout, and one is refused. All carry `secret`. */
export const knownRun = Effect.gen(function* () {
  const pipeline = yield* Pipeline.make("shop", [
    Timeout.make("1 second"),
    CircuitBreaker.make(),
    Retry.make({ delay: 250, backoff: "constant", jitter: "none" }),
    Bulkhead.make({ limit: 4 }),
    RateLimiter.make({ limit: 2, window: "1 minute" })
  ])
  const call = pipeline.with({ operation: "buy", key: secret, properties: { authorization: secret } })
  const failure = Object.assign(new Boom({}), { message: `GET /buy?token=${secret}` })
  const flaky = Effect.flatMap(Execution.current, ({ attempt }) =>
    attempt === 0 ? Effect.fail(failure) : attempt === 1 ? Effect.never : Effect.succeed(secret)
  )
  yield* call(Effect.succeed(secret))
  yield* start(call(flaky))
  yield* tick(1500)
  yield* endOf(call(Effect.void))
})
