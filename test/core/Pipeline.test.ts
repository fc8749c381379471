import { describe, expect, it } from "@effect/vitest"
import { Effect, Option, Schedule } from "effect"
import {
  Budget,
  Bulkhead,
  Caching,
  Chaos,
  CircuitBreaker,
  Execution,
  Fallback,
  Hedging,
  Keyed,
  Pipeline,
  RateLimiter,
  Retry,
  Strategy,
  Throttle,
  Timeout
} from "effect-resilience"
import { boom, captureEvents, defectOf, endOf, millis, timed } from "../support/tools.ts"

const action = () => Effect.succeed("substitute")
const tagged = (tag: string) =>
  Strategy.make({ kind: tag, run: (work: Strategy.Work<string>) => Effect.map(work, (text) => `${tag}(${text})`) })

describe("Pipeline", () => {
  it.effect("wraps in the order of pipe, also when nested or empty", () =>
    Effect.gen(function* () {
      const pipeline = yield* Pipeline.make("outer", [
        tagged("a"),
        Pipeline.make("inner", [tagged("b"), tagged("c")]),
        Pipeline.make("none", []),
        tagged("d")
      ])
      expect(yield* pipeline(Effect.succeed("work"))).toBe("d(c(b(a(work))))")
      expect([pipeline.kind, pipeline.name, Strategy.isStrategy(pipeline), Strategy.isStrategy(action)]).toEqual([
        "pipeline",
        "outer",
        true,
        false
      ])
    })
  )

  it.effect("names itself in the source of its own parts only", () =>
    Effect.gen(function* () {
      const sourceOf = (inner: number, own: number, work: number) =>
        Effect.gen(function* () {
          const pipeline = yield* Pipeline.make("outer", [
            Timeout.make(own),
            Pipeline.make("inner", [Timeout.make(inner)])
          ])
          const { exit } = yield* timed(Effect.never.pipe(Timeout.make(work), pipeline, Effect.flip))
          return (yield* exit).source
        })
      expect(yield* sourceOf(1, 2, 2)).toEqual({ pipeline: "inner", strategy: "timeout" })
      expect(yield* sourceOf(2, 1, 2)).toEqual({ pipeline: "outer", strategy: "timeout" })
      expect(yield* sourceOf(2, 2, 1)).toStrictEqual({ strategy: "timeout" })
    })
  )

  it.effect("reports each call with its duration and exit", () =>
    Effect.gen(function* () {
      const { events, layer } = captureEvents()
      const pipeline = yield* Pipeline.make("p", [])
      yield* timed(Effect.void)
      const { exit } = yield* timed(
        Effect.delay(boom, 30).pipe(pipeline.with({ operation: "read" }), Effect.provide(layer))
      )
      expect(events).toMatchObject([
        { _tag: "PipelineCompleted", source: { pipeline: "p" }, execution: { operation: "read" }, exit }
      ])
      expect(events.map((event) => "duration" in event && millis(event.duration))).toEqual([30])
    })
  )

  it.effect("as a service, shares its state among the users of one Layer and no further", () =>
    Effect.gen(function* () {
      class Payments extends Pipeline.Service<Payments>()("payments", [
        CircuitBreaker.make({ consecutiveFailures: 1 })
      ]) {}
      const nested = yield* Pipeline.make("checkout", [Payments.protect])
      const calls = Effect.all([
        Effect.map(Execution.current.pipe(Payments.with({ key: "k" })), ({ key }) => key),
        endOf(Payments.protect(boom)),
        endOf(nested(Effect.void)),
        Payments.use((pipeline) => endOf(pipeline(Effect.void)))
      ])
      const expected = ["k", "Boom", "BrokenCircuit", "BrokenCircuit"]
      expect(yield* Effect.provide(calls, Payments.layer)).toEqual(expected)
      expect(yield* Effect.provide(calls, Payments.layer)).toEqual(expected)
      expect([Payments.protect.kind, Payments.protect.name]).toEqual(["pipeline", "payments"])
    })
  )

  it.effect("as a service, is told from another by its name", () =>
    Effect.gen(function* () {
      class Short extends Pipeline.Service<Short>()("short", [
        Fallback.make({ action: () => Effect.succeed("short") })
      ]) {}
      class Long extends Pipeline.Service<Long>()("long", [Fallback.make({ action: () => Effect.succeed("long") })]) {}
      const both = Effect.all([Short.protect(boom), Long.protect(boom)])
      expect(yield* Effect.provide(both, [Short.layer, Long.layer])).toEqual(["short", "long"])
    })
  )

  it.effect("describes each part with its resolved options, as plain data", () =>
    Effect.gen(function* () {
      const queue = { queueLimit: 0, queueOrder: "oldestFirst", maxWait: Infinity }
      const retrying = { maxRetryAfter: 60_000, maxElapsed: Infinity, wrapExhausted: false }
      const pipeline = yield* Pipeline.make("all", [
        Chaos.latency({ rate: 0.5, delay: "1 second" }),
        Pipeline.make("inner", [Timeout.make("2 seconds").with({ cost: 2 })]),
        CircuitBreaker.make({ name: "db" }),
        RateLimiter.make({ limit: 5, window: "1 second" }),
        Bulkhead.make(),
        Bulkhead.adaptive(),
        Throttle.make(),
        Retry.make({ handle: ["Boom"], onRetry: () => {}, budget: yield* Budget.make() }),
        Retry.make({ schedule: Schedule.forever, name: "scheduled" }),
        Hedging.make(),
        Hedging.adaptive({ maxHedges: 2, quantile: 0.75 }),
        Caching.make({ ttl: "1 minute" }),
        Keyed.make(() => Bulkhead.make()),
        Fallback.make({ action })
      ])
      const part = (kind: string, options: object, name = kind) => ({ kind, name, options })
      expect(Pipeline.describe(pipeline)).toStrictEqual([
        part("chaosLatency", { enabled: true, rate: 0.5, delay: 1000 }),
        { ...part("pipeline", {}, "inner"), strategies: [part("timeout", { duration: 2000 })] },
        part("circuitBreaker", { byEvidence: true, minimumThroughput: 100, samplingDuration: 30_000, probes: 1 }, "db"),
        part("rateLimiter", {
          limits: [{ algorithm: "slidingWindow", limit: 5, window: 1000, burst: 5, segments: 10 }],
          ...queue
        }),
        part("bulkhead", { limit: 1000, ...queue }),
        part("adaptiveBulkhead", { min: 1, max: 1000, initial: 100, tolerance: 1.5, ...queue }),
        part("throttle", { multiplier: 2, window: 10_000, minimumThroughput: 20, maxRejectionRatio: 0.95 }),
        part("retry", {
          maxRetries: 3,
          delay: 200,
          backoff: "exponential",
          factor: 2,
          maxDelay: 30_000,
          jitter: "proportional",
          ...retrying,
          handle: ["Boom"],
          onRetry: "<code>",
          budget: { ratio: 0.2, minPerSecond: 10, window: 10_000 }
        }),
        part("retry", { maxRetries: Infinity, schedule: "<code>", ...retrying }, "scheduled"),
        part("hedging", { maxHedges: 1, delay: 2000 }),
        part("adaptiveHedging", {
          maxHedges: 2,
          delay: 2000,
          quantile: 0.75,
          budget: { ratio: 1, minPerSecond: 1, window: 10_000 }
        }),
        part("caching", { ttl: 60_000, maxEntries: 1000, sliding: false, staleWhileRevalidate: 0, staleIfError: 0 }),
        part("keyed", { maxKeys: 100_000, idleAfter: 300_000 }),
        part("fallback", { action: "<code>" })
      ])
      expect(Pipeline.describe(pipeline.with({ key: "k" }))).toEqual(Pipeline.describe(pipeline))
      expect(Pipeline.describe(Timeout.make(1))).toEqual([part("timeout", { duration: 1 })])
    })
  )

  it.effect("finds a part by name, at any depth, and by kind with a guard", () =>
    Effect.gen(function* () {
      const [breaker, limiter, bulkhead, adaptive, cache] = yield* Effect.all([
        CircuitBreaker.make({ name: "x" }),
        RateLimiter.make({ name: "x", limit: 1, window: 1 }),
        Bulkhead.make({ name: "x" }),
        Bulkhead.adaptive({ name: "y" }),
        Caching.make({ name: "x", ttl: 1 })
      ])
      const first = breaker.with({ cost: 1 })
      const pipeline = yield* Pipeline.make("p", [
        first,
        Pipeline.make("inner", [limiter, breaker, bulkhead, adaptive, cache])
      ])
      expect(Option.getOrThrow(Pipeline.find(pipeline, "x"))).toBe(first)
      expect(Option.getOrThrow(Pipeline.find(pipeline, "x", CircuitBreaker.isCircuitBreaker))).toBe(breaker)
      expect(Option.getOrThrow(Pipeline.find(pipeline, "x", RateLimiter.isRateLimiter))).toBe(limiter)
      expect(Option.getOrThrow(Pipeline.find(pipeline, "x", Bulkhead.isBulkhead))).toBe(bulkhead)
      expect(Option.getOrThrow(Pipeline.find(pipeline, "y", Bulkhead.isBulkhead))).toBe(adaptive)
      expect(Option.getOrThrow(Pipeline.find(pipeline, "x", Caching.isCaching))).toBe(cache)
      expect(Pipeline.find(pipeline, "z")).toEqual(Option.none())
    })
  )

  it.effect("refuses a part that is no strategy, and builds none after it", () =>
    Effect.gen(function* () {
      let built = 0
      const counted = Effect.sync(() => (built++, Retry.make()))
      expect(yield* defectOf(() => Pipeline.make("p", [Retry.make as never, counted]))).toBe(
        'Invalid options for Pipeline "p": part 1 is a function, expected a Strategy or an Effect of one'
      )
      expect(yield* defectOf(() => Pipeline.make("p", [Retry.make(), Effect.succeed(5) as never]))).toContain(
        "part 2 is 5"
      )
      expect(yield* defectOf(() => Pipeline.make("", [counted]))).toContain(
        'Pipeline: name is "", expected a text that is not empty'
      )
      expect(built).toBe(0)
    })
  )
})

describe("Pipeline.warnings", () => {
  const catchAll = Fallback.make({ action })
  const limiter = (maxWait?: number) => RateLimiter.make({ limit: 1, window: 1, maxWait })
  const cases: Array<[string, Array<Strategy.Any | Effect.Effect<Strategy.Any>>, Array<string>]> = [
    [
      "the usual order",
      [
        Timeout.make(1000),
        CircuitBreaker.make(),
        limiter(10),
        Retry.make(),
        Timeout.make(1001),
        Caching.make({ ttl: 1 }),
        catchAll
      ],
      []
    ],
    ["a catch-all fallback inside a retry", [catchAll, Retry.make()], ["FallbackHidesFailures"]],
    [
      "a catch-all fallback inside a breaker and a throttle",
      [catchAll, CircuitBreaker.make(), Throttle.make()],
      ["FallbackHidesFailures", "FallbackHidesFailures"]
    ],
    ["a selective fallback inside a retry", [Fallback.make({ handle: ["Boom"], action }), Retry.make()], []],
    ["a fallback whose results are retried", [catchAll, Retry.make({ handleResult: () => true })], []],
    ["a fallback whose timeout is retried", [catchAll, Timeout.make(1), Retry.make()], []],
    [
      "equal timeouts, across nesting",
      [Pipeline.make("inner", [Timeout.make(1000)]), Retry.make(), Timeout.make(1000)],
      ["AttemptTimeoutNotShorter"]
    ],
    ["computed and endless timeouts", [Timeout.make(() => 5), Timeout.make(Infinity), Timeout.make(1)], []],
    [
      "a breaker whose only timeout is outside",
      [Retry.make(), CircuitBreaker.make(), Timeout.make(1)],
      ["TimeoutOutsideBreaker"]
    ],
    [
      "a breaker with a timeout somewhere inside",
      [Timeout.make(1), Throttle.make(), CircuitBreaker.make(), Timeout.make(2)],
      []
    ],
    [
      "a timeout that is not between a fallback and a retry",
      [Timeout.make(1), catchAll, Retry.make()],
      ["FallbackHidesFailures"]
    ],
    [
      "a strategy of the user's whose options have the names of ours",
      [Strategy.make({ kind: "own", options: { duration: 5, maxWait: 5 }, run: (work) => work }), Timeout.make(5)],
      []
    ],
    ["two retries of everything", [Retry.make(), Retry.make()], ["NestedRetries"]],
    [
      "two retries of what is retryable",
      [Retry.make({ handle: "retryable" }), Retry.make({ handle: "retryable" })],
      ["NestedRetries"]
    ],
    ["a retry that never retries", [Retry.make({ maxRetries: 0 }), Retry.make()], []],
    ["retries of different errors", [Retry.make({ handle: ["A"] }), Retry.make(), Retry.make({ handle: ["B"] })], []],
    ["a hedge as late as the timeout", [Hedging.make(), Timeout.make(2000)], ["HedgeAfterTimeout"]],
    ["a hedge in time", [Hedging.make(), Timeout.make(2001)], []],
    [
      "waits as long as the timeout",
      [Bulkhead.adaptive({ maxWait: 5 }), limiter(5), Bulkhead.make({ maxWait: 5 }), Timeout.make(5)],
      Array(3).fill("WaitOutlastsTimeout")
    ],
    [
      "a cache inside a limiter and a breaker",
      [Caching.make({ ttl: 1 }), limiter(), CircuitBreaker.make()],
      ["CacheInsideLimiter", "CacheInsideLimiter"]
    ],
    [
      "a cache inside hedging",
      [Caching.make({ ttl: 1 }), Hedging.make(), Hedging.adaptive(), Hedging.make({ action })],
      ["CacheInsideHedging", "CacheInsideHedging"]
    ],
    [
      "a cache beside a Keyed",
      [Caching.make({ ttl: 1 }), Keyed.make(() => limiter()), Caching.make({ ttl: 1 })],
      ["CacheKeyedByTenant", "CacheKeyedByTenant"]
    ],
    ["a cache with a key of its own", [Keyed.make(() => limiter()), Caching.make({ ttl: 1, keyFor: () => "a" })], []],
    [
      "an adaptive bulkhead around waits",
      [limiter(), RateLimiter.make({ limit: 1, window: 1, maxWait: 5 }), Retry.make(), Bulkhead.adaptive()],
      ["AdaptiveBulkheadSeesWaits", "AdaptiveBulkheadSeesWaits"]
    ],
    [
      "chaos that comes last",
      [Timeout.make(5), Retry.make(), Chaos.latency({ rate: 1, delay: 1 }), Chaos.fault({ rate: 1, error: 1 })],
      ["ChaosUnseen"]
    ],
    ["chaos that a retry sees", [Timeout.make(5), Chaos.fault({ rate: 1, error: 1 }), Retry.make()], []],
    ["a fallback inside a cache, which keeps no substitute", [catchAll, Caching.make({ ttl: 1 })], []]
  ]

  it.effect.each(cases.map(([what, parts, codes]) => ({ what, parts, codes })))(
    "finds $codes in $what",
    ({ codes, parts }) =>
      Effect.gen(function* () {
        const pipeline = yield* Pipeline.make("p", parts)
        const warnings = Pipeline.warnings(pipeline)
        expect(warnings.map(({ code }) => code)).toEqual(codes)
        for (const { message, strategies } of warnings)
          for (const name of strategies) expect(message).toContain(`"${name}"`)
      })
  )

  it.effect("names the inner strategy first", () =>
    Effect.gen(function* () {
      expect(Pipeline.warnings(yield* Pipeline.make("p", [catchAll, Retry.make()]))[0]?.strategies).toEqual([
        "fallback",
        "retry"
      ])
    })
  )
})

it.effect("The warnings about an order give their figures, and count only a limiter that waits", () =>
  Effect.gen(function* () {
    const warningsOf = (...parts: Array<Pipeline.Part>) =>
      Effect.map(Pipeline.make("p", parts), Pipeline.warnings) as Effect.Effect<ReadonlyArray<Pipeline.Warning>>
    expect((yield* warningsOf(Timeout.make(7000), Retry.make(), Timeout.make(3000)))[0]!.message).toMatch(/7000.*3000/)
    const around = (queueLimit: number) =>
      warningsOf(RateLimiter.make({ limit: 1, window: 1000, queueLimit }), Bulkhead.adaptive())
    expect([(yield* around(0)).length, (yield* around(5)).length]).toEqual([0, 1])
  })
)
