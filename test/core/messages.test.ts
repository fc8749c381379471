/** What errors say and carry. */
import { describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import {
  BrokenCircuit,
  Bulkhead,
  BulkheadRejected,
  Caching,
  Chaos,
  CircuitBreaker,
  Fallback,
  IsolatedCircuit,
  Pipeline,
  RateLimiter,
  RateLimiterRejected,
  Retry,
  RetryExhausted,
  StoreUnavailable,
  Strategy,
  Streams,
  Throttled,
  Timeout,
  TimeoutRejected
} from "effect-resilience"
import { boom, defectOf, endOf } from "../support/tools.ts"

describe("A bad argument is named", () => {
  const bad = 5 as never
  it.effect.each<[() => unknown, string]>([
    [() => Pipeline.protectAll(bad, Retry.make()), "Pipeline.protectAll: the service is 5"],
    [() => Pipeline.protectAll({}, bad), "Pipeline.protectAll: the strategy is 5"],
    [() => Pipeline.make("p", bad), "parts is 5, expected a list"],
    [() => Streams.protect(bad), "Streams.protect: the first argument is 5"],
    [() => Streams.protect(Retry.make(), { idle: 0 }), "Streams.protect: idle is 0"],
    [() => Retry.make({ delay: -1 }), "delay is -1"],
    [() => Retry.make({ maxDelay: -1 }), "maxDelay is -1"],
    [() => Retry.make({ factor: 0.5 }), "factor is 0.5"],
    [() => Retry.make({ maxRetries: 1.5 }), "maxRetries is 1.5"],
    [() => RateLimiter.make({ limit: 1, window: 1, segments: 1.5 }), "segments is 1.5"],
    [() => Bulkhead.adaptive({ tolerance: 1 }), "tolerance is 1"],
    [() => CircuitBreaker.make({ probes: 2, probeFailures: 2 }), "CircuitBreaker: probeFailures is 2"],
    [
      () => Effect.flatMap(CircuitBreaker.make(), (breaker) => breaker.openFor(-1)),
      "CircuitBreaker.openFor: duration is -1"
    ],
    [
      () =>
        Effect.flatMap(CircuitBreaker.make({ consecutiveFailures: 1 }), (breaker) =>
          Effect.sync(() => breaker.with({ operation: "" }))
        ),
      "operation is"
    ],
    [() => Retry.make().with({ cost: "1" as never }), "cost is"],
    [() => Retry.make().with({ priority: "top" as never }), "priority is"],
    [
      () => boom.pipe(Fallback.make({ action: () => bad })),
      "an action: the result is 5, expected an Effect or a promise"
    ],
    [() => boom.pipe(Retry.make({ handle: (async () => true) as never })), "a predicate"]
  ])("%#", ([build, text]) => Effect.map(defectOf(build), (message) => expect(message).toContain(text)))

  it("but not one at the edge of its range", () => {
    expect(() => [
      Retry.make({ backoff: "exponential" }),
      Streams.protect(Retry.make(), { idle: Infinity }),
      Effect.runSync(Bulkhead.adaptive({ min: 3, max: 3 }))
    ]).not.toThrow()
  })
})

it.effect("A rejection captures no stack, and leaves the stacks of other errors alone", () =>
  Effect.gen(function* () {
    const limit = Error.stackTraceLimit
    const breaker = yield* CircuitBreaker.make({ consecutiveFailures: 1 })
    const error = yield* Effect.andThen(endOf(breaker(boom)), Effect.flip(breaker(Effect.void)))
    expect([
      error.stack?.includes("\n    at"),
      JSON.stringify(error.cause).includes("Boom"),
      Error.stackTraceLimit
    ]).toEqual([false, true, limit])
  })
)

it("Each rejection states its status to HttpApi", () => {
  const classes = [
    TimeoutRejected,
    RateLimiterRejected,
    BrokenCircuit,
    IsolatedCircuit,
    BulkheadRejected,
    Throttled,
    RetryExhausted,
    StoreUnavailable
  ]
  expect(classes.map(({ ast }) => ast.annotations?.["httpApiStatus"])).toEqual([504, 429, 503, 503, 503, 503, 503, 503])
})

it.effect.each<[() => unknown, string]>([
  [() => Retry.make({ jitter: 1 as never }), 'expected one of "none", '],
  [() => Retry.make({ wrapExhausted: 1 as never }), "expected true or false"],
  [() => Retry.make({ name: "" }), "expected a text that is not empty"],
  [() => Retry.make({ onRetry: 1 as never }), "expected a function"],
  [() => Retry.make({ handle: "all" as never }), '"retryable"'],
  [() => Retry.make({ factor: "2" as never }), 'factor is "2"']
])("A bad option is told what would do: %#", ([build, text]) =>
  Effect.map(defectOf(build), (message) => expect(message).toContain(text))
)

it.effect("A bad result of a function is named with its option", () =>
  Effect.gen(function* () {
    const promised = (async () => true) as never
    const cache = yield* Caching.make({ ttl: 1, shouldCache: promised })
    expect(yield* defectOf(() => cache.with({ key: "k" })(Effect.void))).toContain("shouldCache")
    expect(yield* defectOf(() => Effect.void.pipe(Chaos.fault({ rate: 1, error: 1, enabled: promised })))).toMatch(
      /enabled .* true or false, at once/
    )
  })
)

it.effect.each([
  [() => Timeout.make({ duration: 1, name: "" }), "a text that is not empty"],
  [() => Timeout.make({ duration: 1, mode: "soon" as never }), 'one of "wait", "abandon"'],
  [() => Timeout.make({ duration: 1, onTimeout: 1 as never }), "a function"],
  [() => Bulkhead.make({ fair: "yes" as never }), "true or false"],
  [() => Strategy.make({ kind: "own", options: 1 as never, run: (work) => work }), "an object"]
] as const)("A bad option says what was expected (%#)", ([make, expected]) =>
  Effect.map(defectOf(make), (message) => expect(message).toContain(`expected ${expected}`))
)
