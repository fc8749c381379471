import { describe, expect, it } from "@effect/vitest"
import { Duration, Effect, Schema } from "effect"
import * as R from "effect-resilience"
import { defectOf } from "../support/tools.ts"

const source = { pipeline: "p", strategy: "s" }
const second = Duration.seconds(1)
const where = '"s" in pipeline "p"'
const refused = (reason: R.BulkheadRejected["reason"]) => new R.BulkheadRejected({ source: { strategy: "s" }, reason })

const messages = [
  [new R.TimeoutRejected({ source, timeout: second }), `Timeout ${where} fired after 1s`],
  [new R.BrokenCircuit({ source, retryAfter: second, cause: "down" }), `Circuit ${where} is open for another 1s`],
  [
    new R.BrokenCircuit({ source, retryAfter: Duration.zero }),
    `Circuit ${where} is waiting for the outcome of its probes`
  ],
  [new R.IsolatedCircuit({ source }), `Circuit ${where} is isolated until it is closed by hand`],
  [
    new R.RateLimiterRejected({ source, reason: "LimitReached", retryAfter: second }),
    `Rate limiter ${where} refused the call: its limit is reached; try again in 1s`
  ],
  [
    new R.RateLimiterRejected({ source, reason: "ServerQuota" }),
    `Rate limiter ${where} refused the call: the server's quota is spent`
  ],
  [refused("QueueFull"), 'Bulkhead "s" refused the call: its limit is reached and its queue is full'],
  [refused("Evicted"), 'Bulkhead "s" refused the call: another call took its place in the queue'],
  [refused("WaitTooLong"), 'Bulkhead "s" refused the call: the wait for a permit is longer than the call may wait'],
  [refused("CostTooHigh"), 'Bulkhead "s" refused the call: its cost is more than the limit can ever grant'],
  [refused("InvalidCost"), 'Bulkhead "s" refused the call: its cost is negative or not a number'],
  [new R.Throttled({ source }), `Throttle ${where} held the call back: the dependency is refusing most calls`],
  [new R.RetryExhausted({ source, attempts: 1, cause: 503 }), `Retry ${where} gave up after 1 attempt`],
  [new R.RetryExhausted({ source, attempts: 2, cause: 503 }), `Retry ${where} gave up after 2 attempts`],
  [new R.StoreUnavailable({ source, cause: "refused" }), `The shared store of ${where} is unavailable`]
] as const

const wire = Schema.fromJsonString(
  Schema.toCodecJson(
    Schema.Union([
      R.TimeoutRejected,
      R.BrokenCircuit,
      R.IsolatedCircuit,
      R.RateLimiterRejected,
      R.BulkheadRejected,
      R.Throttled,
      R.RetryExhausted,
      R.StoreUnavailable
    ])
  )
)

describe("A rejection", () => {
  it.each(messages)("says what happened, also after crossing the wire: %s", (error, message) => {
    const received = Schema.decodeSync(wire)(Schema.encodeSync(wire)(error))
    expect(received).toBeInstanceOf(error.constructor)
    expect([error.message, received.message]).toEqual([message, message])
  })

  it.each(messages)("has the name of its class as its tag: %s", (error) => {
    expect(R).toHaveProperty(error._tag, error.constructor)
  })

  it("is refused from the wire without the name of its strategy", () => {
    const decode = Schema.decodeUnknownResult(wire)
    const sent = (source: object) => decode(JSON.stringify({ _tag: "Throttled", source }))._tag
    expect([sent({ strategy: "s" }), sent({ pipeline: "p" })]).toEqual(["Success", "Failure"])
  })

  it.effect(
    "captures no stack, leaves other errors theirs, and crosses the wire without another caller's failure",
    () =>
      Effect.gen(function* () {
        const breaker = yield* R.CircuitBreaker.make({ consecutiveFailures: 1 })
        yield* Effect.flip(breaker(Effect.fail(new Error("down"))))
        const error = yield* Effect.flip(breaker(Effect.void))
        expect(error.stack).not.toContain(" at ")
        expect(new Error("other").stack).toContain(" at ")
        expect(Schema.decodeSync(wire)(Schema.encodeSync(wire)(error))).not.toHaveProperty("cause.message")
      })
  )
})

describe("InvalidOptions", () => {
  const duration =
    'expected a duration above 0, or Infinity (such as "2 seconds", or a number of milliseconds), or a function'
  const bad = (value: unknown) => value as never

  it.effect.each<[() => unknown, string]>([
    [() => R.Retry.make({ maxRetries: -1 }), "Retry: maxRetries is -1, expected an integer from 0, or Infinity"],
    [() => R.Retry.make({ maxRetries: 1.5 }), "Retry: maxRetries is 1.5, expected an integer"],
    [() => R.Retry.make({ delay: Infinity }), "Retry: delay is Infinity, expected a duration from 0 (such"],
    [() => R.Retry.make({ delay: Duration.millis(-5) }), "Retry: delay is -5ms"],
    [
      () => R.Retry.make(bad({ jitter: true })),
      'jitter is true, expected one of "none", "proportional", "full", "decorrelated"'
    ],
    [
      () => R.Retry.make(bad({ retries: 3 })),
      "Retry: retries is not an option, expected one of name, maxRetries, delay,"
    ],
    [
      () => R.Retry.make(bad({ handle: "Boom" })),
      'handle is "Boom", expected a list of error tags, codes and statuses, or a'
    ],
    [() => R.Retry.make(bad({ handle: ["Boom", 1] })), "handle is a list, expected"],
    [() => R.Retry.make(bad({ wrapExhausted: "yes" })), "expected true or false"],
    [() => R.Retry.make(bad({ budget: R.Budget.make() })), "expected a Budget, from `yield* Budget.make()`"],
    [() => R.Retry.make(bad({ schedule: 5 })), "schedule is 5, expected a Schedule"],
    [() => R.Retry.make(bad(null)), "Retry: the argument is null, expected an object"],
    [() => R.Timeout.make(NaN), `Timeout: duration is NaN, ${duration}`],
    [() => R.Timeout.make(0), `Timeout: duration is 0, ${duration}`],
    [() => R.Timeout.make(bad("5s")), `Timeout: duration is "5s", ${duration}`],
    [() => R.Timeout.make(bad({ ms: 5 })), `Timeout: duration is { ms: 5 }, ${duration}`],
    [() => R.Timeout.make(bad({ mode: "wait" })), "Timeout: duration is missing"],
    [() => R.Retry.make(bad({ delay: { seconds: 1, ms: 5 } })), "delay is { seconds: 1, ms: 5 }"],
    [() => R.Retry.make(bad({ delay: { seconds: "1" } })), "delay is { seconds: … }"],
    [() => R.Retry.make({ delay: { seconds: NaN } }), "delay is { seconds: NaN }"],
    [() => R.Retry.make({ delay: {} }), "Retry: delay is"],
    [() => R.Retry.make({ delay: [NaN, 0] }), "Retry: delay is a list"],
    [
      () => R.CircuitBreaker.make({ failureRatio: 50 }),
      "CircuitBreaker: failureRatio is 50, expected a number above 0 up to 1"
    ],
    [
      () => R.CircuitBreaker.make({ slowCall: bad({ after: 5 }) }),
      "slowCall.ratio is missing, expected a number above 0"
    ],
    [() => R.CircuitBreaker.make({ breakDuration: 0 }), "or a Schedule or a function"],
    [() => R.CircuitBreaker.make({ store: bad({}) }), "expected a store, from `yield* RedisStore.make()`"],
    [() => R.Fallback.make({ action: bad(undefined) }), "Fallback: action is missing, expected a function"],
    [() => R.Bulkhead.make({ limit: 0 }), "Bulkhead: limit is 0, expected an integer from 1"],
    [() => R.Bulkhead.adaptive({ min: 5, max: 4 }), "Bulkhead.adaptive: max is 4, expected at least min (5)"],
    [() => R.Bulkhead.adaptive({ max: 4, initial: 5 }), "Bulkhead.adaptive: initial is 5, expected 1 to 4"],
    [() => R.Bulkhead.adaptive({ min: 4, initial: 3 }), "initial is 3, expected 4 to 1000"],
    [() => R.RateLimiter.make(bad({ limit: 1 })), "RateLimiter: window is missing, expected a duration above 0"],
    [() => R.RateLimiter.make(bad({ window: 1 })), "RateLimiter: limit is missing, expected a number above 0"],
    [() => R.RateLimiter.make({ limits: [] }), "RateLimiter: limits is an empty list, expected at least one limit"],
    [() => R.RateLimiter.make({ limits: bad(5) }), "limits is 5, expected a list"],
    [
      () =>
        R.RateLimiter.make({
          limits: [
            { limit: 1, window: 1 },
            { limit: -1, window: 1 }
          ]
        }),
      "limits.1.limit is -1"
    ],
    [
      () => R.RateLimiter.make({ limits: [{ limit: 1, window: 1 }], burst: 2 }),
      "RateLimiter: burst is 2, expected it inside `limits`"
    ],
    [
      () => R.RateLimiter.make({ limits: [{ limit: 1, window: 1, burst: 2 }] }),
      'limits.0.burst is 2, expected it only with "tokenBucket"'
    ],
    [
      () => R.RateLimiter.make({ algorithm: "fixedWindow", limit: 1, window: 1, segments: 2 }),
      'RateLimiter: segments is 2, expected it only with "slidingWindow"'
    ],
    [
      () => R.RateLimiter.make({ algorithm: bad({ take: () => 0 }), limit: 1, window: 1 }),
      '"tokenBucket", or an Algorithm'
    ],
    [
      () => R.Hedging.make({ maxHedges: Infinity }),
      "Hedging: maxHedges is Infinity, expected an integer from 0 up to 100"
    ],
    [() => R.Hedging.adaptive({ quantile: 95 }), "Hedging.adaptive: quantile is 95"],
    [() => R.Caching.make(bad({})), "Caching: ttl is missing"],
    [() => R.Caching.make({ ttl: 1, store: bad(new Map()) }), "expected a store with get, set, remove and clear"],
    [() => R.Keyed.make(bad(R.Bulkhead.make())), "Keyed: the first argument is"],
    [() => R.Keyed.make(() => R.Bulkhead.make(), { maxKeys: 0 }), "Keyed: maxKeys is 0"],
    [() => R.Bulkhead.adaptive({ min: 0 }), "Bulkhead.adaptive: min is 0"],
    [() => R.RateLimiter.make({ limit: 0, window: 1 }), "RateLimiter: limit is 0"],
    [() => R.Timeout.make(bad({ name: "t" })), "Timeout: duration is missing"],
    [() => R.Timeout.make(bad({ onTimeout: () => {} })), "Timeout: duration is missing"],
    [() => R.Caching.make({ ttl: 1, schema: bad(5) }), "schema is 5, expected a Schema"],
    [() => R.Keyed.make(bad(5)), "is 5, expected a function of the key"],
    [() => R.Chaos.result(bad({ rate: 1 })), "value is missing, expected a value, or a function that makes one"],
    [() => R.Chaos.fault(bad({ rate: 1 })), "error is missing, expected a value, or a function that makes one"],
    [() => R.Budget.make({ ratio: -1 }), "Budget: ratio is -1"],
    [() => R.Throttle.make({ maxRejectionRatio: 1 }), "Throttle: maxRejectionRatio is 1"],
    [() => R.Chaos.fault(bad({ rate: 1 })), "Chaos.fault: error is missing"],
    [() => R.Chaos.result(bad({ rate: 1 })), "Chaos.result: value is missing"],
    [
      () => R.Chaos.latency({ rate: 2, delay: 1 }),
      "Chaos.latency: rate is 2, expected a number from 0 up to 1, or a function"
    ],
    [() => R.Strategy.make(bad({ kind: "k" })), "Strategy.make: run is missing"]
  ])("names the strategy, the option, the value and the range (%#)", ([build, message]) =>
    Effect.gen(function* () {
      expect(yield* defectOf(build)).toContain(message)
    })
  )

  it("lists every problem, and takes undefined for an option left out", () => {
    expect(() =>
      R.Retry.make({ maxRetries: -1, factor: 0, delay: undefined, maxDelay: { seconds: 1, minutes: undefined } })
    ).toThrow(/^Invalid options for Retry: maxRetries is -1, [^;]*; factor is 0, [^;]*$/)
  })
})
