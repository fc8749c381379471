import { expect, it } from "@effect/vitest"
import { Effect, Layer, Metric, Option, Tracer } from "effect"
import { CircuitBreaker, Fallback, Hedging, Pipeline, Retry, Telemetry, Timeout } from "effect-resilience"
import { Registry } from "effect-resilience/config"
import { ResilientFetch } from "effect-resilience/http"
import { Guard } from "effect-resilience/promise"
import { script } from "../support/process.ts"
import { captureLogs, times } from "../support/tools.ts"
import { metrics, samples } from "./support.ts"

const labels = (pattern: RegExp) =>
  Effect.map(samples(pattern), (lines) => lines.map((line) => line.replace(/^.*?\{|"|\}/g, "")))

it.effect.each(["retry", "hedging", "breaker"] as const)(
  "A result that a %s handles is no success, and is judged once",
  (kind) =>
    Effect.gen(function* () {
      let [runs, asked] = [0, 0]
      const handleResult = (value: unknown) => (asked++, value === "busy")
      const parts = {
        retry: Retry.make({ handleResult, maxRetries: 1, delay: 0 }),
        hedging: Hedging.make({ handleResult }),
        breaker: CircuitBreaker.make({ handleResult })
      }
      const pipeline = yield* Pipeline.make("p", [parts[kind]])
      for (const value of ["busy", "fine"]) yield* pipeline(Effect.sync(() => (runs++, value)))
      expect(yield* labels(/pipeline_duration_seconds_count/)).toEqual([
        "pipeline=p,outcome=failure,error=HandledResult 1",
        "pipeline=p,outcome=success 1"
      ])
      expect((yield* labels(/attempt_duration_seconds_count/)).map((line) => line.split("outcome=")[1])).toEqual(
        kind === "breaker" ? [] : ["failure,error=HandledResult 2", "success 1"]
      )
      expect(asked).toBe(runs)
    }).pipe(Effect.provide(metrics()))
)

const observed = (options: Telemetry.Options, init: RequestInit) =>
  Effect.gen(function* () {
    const logs = captureLogs()
    const spans: Array<Tracer.NativeSpan> = []
    const tracer = Tracer.make({ span: (given) => spans[spans.push(new Tracer.NativeSpan(given)) - 1]! })
    const context = yield* Layer.build(
      Layer.mergeAll(metrics({ logs: true, ...options }), logs.layer, Layer.succeed(Tracer.Tracer, tracer))
    )
    const fetch = ResilientFetch.make({
      context,
      pacing: false,
      retry: { maxRetries: 1, delay: 0 },
      circuitBreaker: { consecutiveFailures: 2 },
      fetch: async () => new Response("", { status: 503 })
    })
    yield* Effect.promise(() => fetch("http://127.0.0.1:1/path?token=1", init))
    return { logs, spans, counts: yield* Effect.provide(labels(/_count|"Retry"/), context) }
  })

it.live("A 503 is a failure with its status, in metrics, logs and spans", () =>
  Effect.gen(function* () {
    const { counts, logs, spans } = yield* observed({}, {})
    expect(counts.toSorted()).toEqual([
      "pipeline=http,outcome=failure,status=503 1",
      "pipeline=http,strategy=retry,event=Retry,status=503 1",
      "pipeline=http,strategy=retry,outcome=failure,status=503 2"
    ])
    expect(
      logs.lines.map(({ annotations, message }) => [message, annotations["status"], annotations["origin"]].join())
    ).toEqual(["Retry,503,", "CircuitOpened,503,", "RetryExhausted,503,"])
    expect(
      new Set(
        spans.map(({ attributes, status }) =>
          [attributes.get("resilience.status"), status._tag === "Ended" && status.exit._tag].join()
        )
      )
    ).toEqual(new Set(["503,Failure"]))
    expect((yield* observed({}, { method: "POST" })).counts).toContain("pipeline=http,outcome=failure,status=503 1")
  })
)

it.live("A 503 through a Guard that cannot see it is a failure, and draws one warning", () =>
  Effect.gen(function* () {
    const logs = captureLogs()
    const context = yield* Layer.build(Layer.merge(metrics(), logs.layer))
    const guard = Guard.make(Pipeline.make("p", [Retry.make()]), { context })
    for (const status of [503, 503, 404]) yield* Effect.promise(() => guard.execute(() => new Response("", { status })))
    expect(yield* Effect.provide(labels(/pipeline_duration_seconds_count/), context)).toEqual([
      "pipeline=p,outcome=failure,status=503 2",
      "pipeline=p,outcome=success,status=404 1"
    ])
    expect(logs.lines.map(({ message }) => message)).toEqual([
      '"retry" in pipeline "p" takes a failed response, such as a 503, for a success. Give it `handleResult: ResilientHttp.isTransient`.'
    ])
  })
)

it.live("A client and its own pipeline of the same name count a call once", () =>
  Effect.gen(function* () {
    const context = yield* Layer.build(metrics())
    const pipeline = Pipeline.make("shop", [Timeout.make(1000)])
    const fetch = ResilientFetch.make({ name: "shop", context, pipeline, fetch: async () => new Response("") })
    yield* Effect.promise(() => fetch("http://127.0.0.1:1/"))
    expect(yield* Effect.provide(labels(/pipeline_duration_seconds_count/), context)).toEqual([
      "pipeline=shop,outcome=success,status=200 1"
    ])
  })
)

it.effect.each([
  [
    { attemptTimeout: 60_000 },
    ["attemptTimeout (60000 ms) is never reached, since totalTimeout is 30000 ms. Raise that too."]
  ],
  [{ totalTimeout: 5000 }, []],
  [{ attemptTimeout: false }, []],
  [{ attemptTimeout: 60_000, totalTimeout: false }, []]
] as const)("A client with %j draws the warnings %j", ([options, warnings]) =>
  Effect.gen(function* () {
    const logs = captureLogs()
    ResilientFetch.make({ ...options, context: yield* Layer.build(logs.layer) })
    expect(logs.lines.map(({ message }) => message)).toEqual(warnings.map((text) => `The HTTP client "http": ${text}`))
  })
)

it.live("The origin is in logs and spans on request", () =>
  Effect.gen(function* () {
    const { counts, logs, spans } = yield* observed({ origin: true }, {})
    const origins = [
      ...logs.lines.map(({ annotations }) => annotations["origin"]),
      ...spans.map(({ attributes }) => attributes.get("resilience.origin"))
    ]
    expect([new Set(origins), counts.join().includes("127")]).toEqual([new Set(["http://127.0.0.1:1"]), false])
  })
)

it.effect("Counters for alerts start at zero, and durations have their unit", () =>
  Effect.gen(function* () {
    const pipeline = yield* Pipeline.make("p", [CircuitBreaker.make(), Fallback.make({ action: () => Effect.void })])
    yield* pipeline(Effect.void)
    expect((yield* labels(/events_total/)).map((line) => line.split("event=")[1])).toEqual([
      "Fallback 0",
      "CircuitOpened 0"
    ])
    expect((yield* Metric.snapshot).find(({ id }) => id.includes("duration"))?.attributes).toMatchObject({ unit: "s" })
  }).pipe(Effect.provide(metrics()))
)

it.effect(
  "A reload names its pipelines, logs their warnings, and a gauge shows a refusal for as long as it holds",
  () =>
    Effect.gen(function* () {
      const { layer, lines } = captureLogs()
      yield* Effect.gen(function* () {
        const registry = yield* Registry.make({ pipelines: { a: [] } })
        const refused = labels(/config_refused/)
        const before = yield* refused
        yield* Effect.flip(registry.update({ pipelines: { a: ["retyr"] } }))
        const during = yield* refused
        yield* registry.update({ pipelines: { a: [], b: ["circuitBreaker", { timeout: "1s" }] } })
        expect([before, during, yield* refused].flat().map((line) => line.at(-1))).toEqual(["0", "1", "0"])
        yield* Option.getOrThrow(
          Pipeline.find(yield* registry.get("b"), "circuitBreaker", CircuitBreaker.isCircuitBreaker)
        ).isolate
      }).pipe(Effect.provide([layer, metrics({ logs: true })]))
      expect(lines.slice(1)).toMatchObject([
        { message: "ConfigReloaded", annotations: { pipelines: "b" } },
        { level: "Warn", message: expect.stringContaining("never opens it"), annotations: { pipeline: "b" } },
        { message: "CircuitOpened", annotations: { pipeline: "b", to: "Isolated" } }
      ])
    })
)

it.effect("The warnings of a pipeline from code are logged once", () =>
  Effect.gen(function* () {
    const { layer, lines } = captureLogs()
    const build = Pipeline.make("p", [CircuitBreaker.make(), Timeout.make(5)])
    yield* times(
      3,
      Effect.flatMap(build, (pipeline) => pipeline(Effect.void))
    ).pipe(Effect.provide([layer, Telemetry.layer()]))
    expect(lines.map(({ message }) => message)).toEqual([expect.stringMatching(/^Pipeline "p": .*never opens it/)])
  })
)

it("Log lines that are held back do not keep a process alive", async () => {
  const { ok, stdout } = await script(`
    import { RateLimiter, Telemetry } from "effect-resilience"
    import { Guard } from "effect-resilience/promise"
    const guard = Guard.make(RateLimiter.make({ limit: 1, window: "1 hour" }), { layer: Telemetry.layer({ logs: { burst: 1, window: "1 hour" } }) })
    for (let i = 0; i < 5; i++) await guard.executeAndCapture(() => {})
  `)
  expect([ok, stdout.match(/RateLimited/g)]).toEqual([true, ["RateLimited"]])
})
