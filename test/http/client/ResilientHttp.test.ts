/** The shape of the standard pipeline, on virtual time. */
import { describe, expect, expectTypeOf, it } from "@effect/vitest"
import { Clock, Context, Effect, Fiber, Layer, Metric, Tracer } from "effect"
import { HttpClient, type HttpClientError } from "effect/http"
import { Caching, CircuitBreaker, Execution, Pipeline, Retry, type RetryExhausted, Telemetry } from "effect-resilience"
import { Pacing, ResilientHttp } from "effect-resilience/http"
import { captureLogs, defectOf, endOf, millis, start, tick, timed, times, withRandom } from "../../support/tools.ts"
import { scripted } from "../support.ts"

const a = "http://a.test"
const b = "http://b.test"
const always = (status: number, headers: Record<string, string> = {}) =>
  scripted(() => Effect.succeed({ status, headers }))

describe("what is transient", () => {
  it.effect.each<[number, Record<string, string>, number]>([
    [200, {}, 1],
    [400, {}, 1],
    [403, {}, 1],
    [403, { "x-ratelimit-remaining": "5" }, 1],
    [404, { "retry-after": "1" }, 1],
    [501, {}, 1],
    [505, {}, 1],
    [511, {}, 1],
    [403, { "x-ratelimit-remaining": "0" }, 4],
    [403, { "retry-after": "1" }, 4],
    [408, {}, 4],
    [429, {}, 4],
    [500, {}, 4],
    [503, {}, 4],
    [599, {}, 4]
  ])("status, headers and attempts: %j", ([status, headers, attempts]) =>
    Effect.gen(function* () {
      const { client, sent } = always(status, headers)
      const { exit } = yield* timed((yield* ResilientHttp.make(client)).get(a))
      expect([(yield* exit).status, sent.length]).toEqual([status, attempts])
    })
  )

  it.effect("can be redefined, while unsafe requests are still sent once", () =>
    Effect.gen(function* () {
      const { client, sent } = always(409)
      const http = yield* ResilientHttp.make(client, { retry: { handleResult: ({ status }) => status === 409 } })
      yield* timed(Effect.andThen(http.get(a), http.post(a)))
      expect(sent.map(({ method }) => method)).toEqual(["GET", "GET", "GET", "GET", "POST"])
    })
  )
})

describe("the standard pipeline", () => {
  it.effect("gives an attempt 10 s and the call 30 s", () =>
    Effect.gen(function* () {
      const { client, sent } = scripted(() => Effect.never)
      const http = yield* ResilientHttp.make(client)
      const whole = yield* timed(Effect.flip(http.get(a)))
      expect([whole.millis, sent.length]).toEqual([30_000, 3])
      expect(yield* whole.exit).toMatchObject({ source: { pipeline: "http", strategy: "totalTimeout" } })
      const once = yield* timed(Effect.flip(http.post(a)))
      expect([once.millis, sent.length]).toEqual([30_000, 4])
    })
  )

  it.effect.each([{}, { pacing: false }] as const)("waits out Retry-After with %j", (options) =>
    Effect.gen(function* () {
      const { client } = scripted((_, i) =>
        Effect.succeed(i === 0 ? { status: 429, headers: { "retry-after": "7" } } : {})
      )
      expect(yield* timed((yield* ResilientHttp.make(client, options)).get(a).pipe(withRandom(0)))).toMatchObject({
        ending: "ok",
        millis: 7000
      })
    })
  )

  it.effect.each([{ "retry-after": "45" }, { ratelimit: '"q";r=0;t=45' }] as Array<Record<string, string>>)(
    "returns the refusal at once when %j is beyond the deadline, and rejects the next call",
    (headers) =>
      Effect.gen(function* () {
        const { client, sent } = always(429, headers)
        const http = yield* ResilientHttp.make(client)
        expect((yield* http.get(a)).status).toBe(429)
        expect([yield* endOf(http.get(a)), sent.length]).toEqual(["RateLimiterRejected", 1])
      })
  )

  it.effect("has a breaker for each origin, which refusals for quota do not open", () =>
    Effect.gen(function* () {
      const { client } = scripted(({ url }) => Effect.succeed({ status: url.startsWith(a) ? 500 : 429 }))
      const http = yield* ResilientHttp.make(client, { retry: false, circuitBreaker: { maxWait: 0 } })
      yield* times(8, Effect.andThen(http.get(`${a}/one`), http.get(b)))
      expect([yield* endOf(http.get(`${a}/other`)), yield* endOf(http.get(b))]).toEqual(["BrokenCircuit", "ok"])
      expect(yield* endOf(http.get(a).pipe(ResilientHttp.withOptions({ circuitBreaker: false })))).toBe("ok")
    })
  )

  it.effect("has a retry budget for each origin", () =>
    Effect.gen(function* () {
      const { client, sent } = always(503)
      const http = yield* ResilientHttp.make(client, { circuitBreaker: false, retry: { delay: 0 } })
      yield* times(200, http.get(a))
      // A tenth of 200, and one in 2 s for 30 s.
      expect(sent).toHaveLength(200 + 20 + 15)
      yield* http.get(b)
      yield* http.get(a).pipe(ResilientHttp.withOptions({ budget: false }))
      expect(sent).toHaveLength(235 + 4 + 4)
    })
  )

  it.effect("admits 1000 calls at once", () =>
    Effect.gen(function* () {
      const { client, sent } = scripted(() => Effect.never)
      const http = yield* ResilientHttp.make(client)
      yield* times(1000, start(http.get(a)))
      expect([yield* endOf(http.get(b)), sent.length]).toEqual(["BulkheadRejected", 1000])
    })
  )

  it.effect("paces each origin, or each key of the user's", () =>
    Effect.gen(function* () {
      const { client } = always(200, { ratelimit: '"q";r=0;t=600' })
      const http = yield* ResilientHttp.make(client, { key: (request) => request.headers["authorization"] })
      const as = (authorization: string) => endOf(http.get(a, { headers: { authorization } }))
      const calls = [
        as("one"),
        as("two"),
        as("one"),
        endOf(http.get(a)),
        endOf(http.get(b)),
        endOf(http.get(`${b}/?x`))
      ]
      expect(yield* Effect.all(calls)).toEqual(["ok", "ok", "RateLimiterRejected", "ok", "ok", "RateLimiterRejected"])
      expect(millis((yield* http.quota("two")).quotas[0]?.reset)).toBe(600_000)
      expect((yield* http.quota(b)).quotas).toMatchObject([{ name: "q", remaining: 0 }])
    })
  )

  it.effect("does not count the wait for quota against the attempt", () =>
    Effect.gen(function* () {
      const http = yield* ResilientHttp.make(always(200, { ratelimit: '"q";r=0;t=20' }).client, { retry: false })
      expect(yield* timed(times(2, http.get(a)))).toMatchObject({ ending: "ok", millis: 20_000 })
    })
  )

  it.effect("leaves a bad URL to the client underneath", () =>
    Effect.gen(function* () {
      const http = yield* ResilientHttp.make(always(200).client)
      expect(yield* Effect.flip(http.get("no url"))).toMatchObject({ reason: { _tag: "InvalidUrlError" } })
    })
  )
})

describe("options", () => {
  it.effect("for one request replace the client's, and reach no request that the client underneath makes", () =>
    Effect.gen(function* () {
      const tokens = always(503)
      const tokenClient = yield* ResilientHttp.make(tokens.client)
      const seen: Array<unknown> = []
      const { client } = scripted(() =>
        Effect.gen(function* () {
          const { key, operation, remaining } = yield* Execution.current
          seen.push([key, operation, millis(remaining)])
          yield* Effect.ignore(tokenClient.get(b))
          return { status: 503 }
        })
      )
      const call = (yield* ResilientHttp.make(client)).get(a)
      yield* timed(
        call.pipe(
          ResilientHttp.withOptions({ retry: false, attemptTimeout: "2 minutes" }),
          ResilientHttp.withOptions({ retry: {}, totalTimeout: false, operation: "report" })
        )
      )
      expect([seen, tokens.sent.length]).toEqual([[[undefined, "report", 120_000]], 4])
    })
  )

  it.effect("take a ready-made strategy for a part", () =>
    Effect.gen(function* () {
      const [circuitBreaker, pacing] = yield* Effect.all([CircuitBreaker.make(), Pacing.make()])
      const http = yield* ResilientHttp.make(always(200, { ratelimit: "q;r=8;t=1" }).client, { circuitBreaker, pacing })
      yield* http.get(a)
      yield* circuitBreaker.isolate
      expect([yield* endOf(http.get(b)), (yield* pacing.quota(a)).quotas[0]?.remaining]).toEqual(["IsolatedCircuit", 8])
    })
  )

  it.effect("take a pipeline of the user's, with its errors, in place of the standard one", () =>
    Effect.gen(function* () {
      const { client, sent } = scripted(() => Effect.as(Effect.sleep("1 minute"), { status: 503 }))
      const retry = Retry.make({ maxRetries: 1, handleResult: ResilientHttp.isTransient, wrapExhausted: true })
      const http = yield* ResilientHttp.make(client, { pipeline: Pipeline.make("mine", [retry]) })
      expectTypeOf<Effect.Error<ReturnType<typeof http.get>>>().toEqualTypeOf<
        HttpClientError.HttpClientError | ResilientHttp.Rejection | RetryExhausted
      >()
      expect([(yield* timed(http.get(a))).ending, sent.length]).toEqual(["RetryExhausted", 2])
      const bounded = yield* timed(http.get(a).pipe(ResilientHttp.withOptions({ totalTimeout: 5000 })))
      expect(bounded).toMatchObject({ ending: "TimeoutRejected", millis: 5000 })
    })
  )

  it.effect("tell the quota of a Pacing in the user's pipeline", () =>
    Effect.gen(function* () {
      const pipeline = Pipeline.make("mine", [Pacing.make({ name: "api" })])
      const http = yield* ResilientHttp.make(always(200, { ratelimit: "q;r=8;t=1" }).client, { pipeline })
      yield* http.get(a)
      expect((yield* http.quota(a)).quotas).toMatchObject([{ remaining: 8 }])
    })
  )

  it.effect.each<[object, string]>([
    [{ retries: 2 }, "retries is not an option"],
    [{ attemptTimeout: 0 }, "attemptTimeout is 0"],
    [{ retry: true }, "retry is true"],
    [{ retry: { maxRetries: -1 } }, "maxRetries is -1"],
    [{ retry: { wrapExhausted: true } }, "wrapExhausted is true"],
    [{ circuitBreaker: { failureRatio: 2 } }, "failureRatio is 2"],
    [{ circuitBreaker: CircuitBreaker.make() }, "circuitBreaker is"],
    [{ pacing: { lowQuota: NaN } }, "lowQuota is NaN"],
    [{ budget: { ratio: -1 } }, "ratio is -1"],
    [{ concurrency: { limit: 0 } }, "limit is 0"],
    [{ hedging: { alternatives: { [a]: [`${b}/v1`] } } }, "an origin with no path"],
    [{ hedging: { alternatives: { [a]: [{ origin: b, weight: 0 }] } } }, "weight is 0"],
    [{ pipeline: Caching.make({ ttl: 1000 }) }, "one without a cache"]
  ])("are refused when the client is built: %#", ([options, message]) =>
    Effect.gen(function* () {
      expect(yield* defectOf(() => ResilientHttp.make(always(200).client, options))).toContain(message)
    })
  )

  it.effect("are refused for one request if they would need state", () =>
    Effect.gen(function* () {
      const options = { circuitBreaker: { probes: 2 } } as never
      expect(yield* defectOf(() => ResilientHttp.withOptions(options))).toContain("expected a Strategy, or false")
    })
  )
})

describe("hedging", () => {
  const c = "http://c.test:8080"

  it.effect("goes to the alternatives in order, and then round again", () =>
    Effect.gen(function* () {
      const log: Array<unknown> = []
      const { client } = scripted(({ url }) =>
        Effect.flatMap(Clock.currentTimeMillis, (time) =>
          log.push([time, url]) < 4 ? Effect.never : Effect.succeed({})
        )
      )
      const http = yield* ResilientHttp.make(client, { hedging: { maxHedges: 3, alternatives: { [a]: [c, b] } } })
      const fiber = yield* start(http.get(`${a}//evil.test/x?q=1`))
      yield* tick(6000)
      yield* Fiber.join(fiber)
      expect(log).toEqual([a, c, b, a].map((origin, i) => [i * 2000, `${origin}//evil.test/x?q=1`]))
    })
  )

  it.effect("draws the alternatives by weight", () => {
    let seed = 1
    return Effect.gen(function* () {
      const { client, sent } = scripted(({ url }) => Effect.succeed({ status: url === a ? 503 : 200 }))
      const alternatives = { [a]: [b, c].map((origin, i) => ({ origin, weight: i === 0 ? 3 : 1 })) }
      const http = yield* ResilientHttp.make(client, { hedging: { alternatives }, budget: false })
      yield* times(1000, http.get(a))
      const share = (origin: string) => sent.filter(({ url }) => url === `${origin}/`).length
      expect(share(b) + share(c)).toBe(1000)
      expect(Math.abs(share(b) - 750)).toBeLessThan(50)
      // From then on it rests.
      expect(sent.filter(({ url }) => url === a)).toHaveLength(5)
    }).pipe(withRandom(() => (seed = (seed * 48_271) % 2_147_483_647) / 2_147_483_647))
  })

  it.effect("takes the place of the retries, unless they are asked for too", () =>
    Effect.gen(function* () {
      const { client, sent } = always(503)
      const http = yield* ResilientHttp.make(client, { hedging: {} })
      yield* timed(http.get(a))
      expect(sent).toHaveLength(2)
      yield* timed(http.get(a).pipe(ResilientHttp.withOptions({ retry: { maxRetries: 1 } })))
      expect(sent).toHaveLength(2 + 4)
    })
  )

  it.effect("lets an attempt win after another has timed out, or the budget is spent", () =>
    Effect.gen(function* () {
      const slow = scripted((_, i) => (i === 0 ? Effect.never : Effect.as(Effect.sleep(9000), {})))
      const hedged = yield* ResilientHttp.make(slow.client, { hedging: {} })
      expect(yield* timed(hedged.get(a))).toMatchObject({ ending: "ok", millis: 11_000 })
      const poor = yield* ResilientHttp.make(slow.client, { hedging: {}, budget: { ratio: 0, minPerSecond: 0 } })
      expect(yield* timed(poor.get(a))).toMatchObject({ ending: "ok", millis: 9000 })
      expect(slow.sent).toHaveLength(3)
    })
  )
})

describe("ResilientHttp.layer", () => {
  class Audit extends Context.Service<Audit, Array<number>>()("Audit") {}

  it.effect("replaces the service, gives hooks their services, and has rejections as the cause", () => {
    const audit: Array<number> = []
    const layer = ResilientHttp.layer({
      circuitBreaker: { consecutiveFailures: 2 },
      retry: { delay: 0, onRetry: ({ attempt }) => Audit.useSync((lines) => lines.push(attempt)) }
    }).pipe(Layer.provide([Layer.succeed(HttpClient.HttpClient, always(500).client), Layer.succeed(Audit, audit)]))
    return Effect.gen(function* () {
      expect((yield* HttpClient.get(a)).status).toBe(500)
      const error = yield* Effect.flip(HttpClient.get(a))
      expect(error).toMatchObject({ _tag: "HttpClientError", cause: { _tag: "BrokenCircuit" } })
      expect([audit, ResilientHttp.isTransient(error)]).toEqual([[0, 1], false])
    }).pipe(Effect.provide(layer))
  })
})

describe("telemetry", () => {
  it.effect("gets no query, header or key", () => {
    const logs = captureLogs()
    const spans: Array<Tracer.NativeSpan> = []
    const tracer = Tracer.make({ span: (options) => spans[spans.push(new Tracer.NativeSpan(options)) - 1]! })
    return Effect.gen(function* () {
      const { client } = always(503, { ratelimit: '"secret";r=1;t=1', "ratelimit-policy": '"secret";q=99' })
      const http = yield* ResilientHttp.make(client, { key: "secret", circuitBreaker: { consecutiveFailures: 2 } })
      const call = yield* start(http.get(`${a}/?token=secret`, { headers: { "x-key": "secret" } }))
      yield* tick(30_000)
      yield* Fiber.await(call)
      yield* Metric.snapshot
      const metrics = (yield* Metric.snapshot).map(({ attributes, id }) => [id, attributes])
      const ours = spans.map(({ attributes, events, name }) => [
        name,
        [...attributes],
        events.map(([tag, , facts]) => [tag, facts])
      ])
      const all = JSON.stringify([metrics, logs.lines, ours])
      for (const word of ["QuotaLow", "CircuitOpened", "pipeline http", "quota_remaining", "budget_available"]) {
        expect(all).toContain(word)
      }
      expect(all).not.toContain("secret")
    }).pipe(
      Effect.provide([Telemetry.layer(), logs.layer]),
      Effect.provideService(HttpClient.TracerDisabledWhen, () => true),
      Effect.provideService(Metric.MetricRegistry, new Map()),
      Effect.withTracer(tracer)
    )
  })
})
