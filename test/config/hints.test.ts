import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { PipelineConfig, Registry } from "effect-resilience/config"
import { only } from "./support.ts"

const firstProblem = (step: object | string) =>
  Effect.map(
    Effect.flip(PipelineConfig.parse(JSON.stringify({ pipelines: { p: [step] } }), "json")),
    ({ problems }) => problems[0]!
  )

/** `"retry.delay"` is an option, and `"retry"` a kind. */
const problemWith = (name: string) => {
  const [kind, option] = name.split(".")
  return firstProblem(option === undefined ? kind! : { [kind!]: { [option]: 1 } })
}

const typos = {
  retyr: "retry",
  timout: "timeout",
  bulkhed: "bulkhead",
  circutBraker: "circuitBreaker",
  ratelimit: "rateLimiter",
  cacheing: "caching",
  "retry.maxRetires": "maxRetries",
  "retry.maxRetrys": "maxRetries",
  "retry.dealy": "delay",
  "retry.jiter": "jitter",
  "retry.nmae": "name",
  "caching.tll": "ttl",
  "circuitBreaker.failureRate": "failureRatio",
  "circuitBreaker.consecutiveFailure": "consecutiveFailures",
  "circuitBreaker.minThroughput": "minimumThroughput",
  "circuitBreaker.brakeDuration": "breakDuration",
  "rateLimiter.algoritm": "algorithm",
  "rateLimiter.windwo": "window"
}

const resilience4j = {
  timeLimiter: "timeout",
  cache: "caching",
  "retry.maxAttempts": "maxRetries",
  "retry.waitDuration": "delay",
  "retry.ignoreExceptions": "ignore",
  "retry.failAfterMaxAttempts": undefined,
  "circuitBreaker.failureRateThreshold": "failureRatio",
  "circuitBreaker.minimumNumberOfCalls": "minimumThroughput",
  "circuitBreaker.waitDurationInOpenState": "breakDuration",
  "circuitBreaker.slidingWindowSize": undefined,
  "circuitBreaker.slowCallRateThreshold": undefined,
  "rateLimiter.limitForPeriod": "limit",
  "rateLimiter.limitRefreshPeriod": "window",
  "rateLimiter.timeoutDuration": undefined,
  "bulkhead.maxWaitDuration": "maxWait"
}

const polly = {
  concurrencyLimiter: "bulkhead",
  "retry.MaxRetryAttempts": "maxRetries",
  "retry.BackoffType": "backoff",
  "retry.UseJitter": "jitter",
  "retry.ShouldHandle": "handle",
  "circuitBreaker.ManualControl": undefined,
  "circuitBreaker.OnBreak": undefined,
  "timeout.Timeout": "duration",
  "hedging.MaxHedgedAttempts": "maxHedges",
  "rateLimiter.PermitLimit": "limit"
}

const cockatiel = {
  "retry.initialDelay": "delay",
  "retry.exponent": undefined,
  "circuitBreaker.halfOpenAfter": "breakDuration",
  "circuitBreaker.breaker": undefined,
  "circuitBreaker.minimumRps": undefined,
  "circuitBreaker.threshold": undefined
}

const opossum = {
  "circuitBreaker.errorThresholdPercentage": "failureRatio",
  "circuitBreaker.resetTimeout": "breakDuration",
  "circuitBreaker.volumeThreshold": "minimumThroughput",
  "circuitBreaker.rollingCountBuckets": undefined,
  "circuitBreaker.timeout": undefined,
  "circuitBreaker.capacity": undefined,
  "circuitBreaker.allowWarmUp": undefined
}

const lookalikes = { pacing: undefined, chaos: undefined, "retry.minDelay": undefined, "bulkhead.queue": undefined }

it.effect.each(Object.entries({ ...typos, ...resilience4j, ...polly, ...cockatiel, ...opossum, ...lookalikes }))(
  "%s gets the hint %s, and without one the valid names",
  ([name, hint]) =>
    Effect.map(problemWith(name), ({ message, nearest }) =>
      expect([nearest, message.includes("; expected one of ")]).toEqual([hint, hint === undefined])
    )
)

it.effect("The list has every valid name", () =>
  Effect.map(problemWith("keyed.partitionBy"), ({ message }) =>
    expect(message).toBe('unknown key; expected one of "name", "maxKeys", "idleAfter", "strategies"')
  )
)

it.effect("A value that is none of its choices gets them once", () =>
  Effect.map(firstProblem({ retry: { backoff: "fibonacci" } }), (problem) =>
    expect(problem).toEqual({
      path: "pipelines.p[0].retry.backoff",
      message: 'expected one of "exponential", "linear", "constant", found "fibonacci"'
    })
  )
)

it.effect("A long list is cut short", () =>
  Effect.gen(function* () {
    const attach = Object.fromEntries(Array.from({ length: 100 }, (_, i) => [`f${i}`, () => Effect.void]))
    const { message } = yield* Effect.flip(Registry.make(only({ fallback: { action: "cached" } }), { attach }))
    expect(message).toMatch(/expected one of "f0", .* "f29" and 70 more$/)
  })
)

it.effect("A pipeline that is like no other gets no hint", () =>
  Effect.gen(function* () {
    const registry = yield* Registry.make({ pipelines: { payments: [] } })
    expect((yield* Effect.flip(registry.get("search"))).message).toBe('There is no pipeline named "search"')
  })
)
