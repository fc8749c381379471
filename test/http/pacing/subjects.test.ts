/** What makes two requests draw on one quota, and what pacing does at its edges. */
import { describe, expect, it } from "@effect/vitest"
import { Clock, Effect, Fiber, Metric } from "effect"
import { HttpBody, HttpClientRequest } from "effect/http"
import { PrometheusMetrics } from "effect/observability"
import { BulkheadRejected, Keyed, Telemetry } from "effect-resilience"
import { Registry } from "effect-resilience/config"
import { Pacing, ResilientHttp } from "effect-resilience/http"
import { endOf, millis, start, tick, times } from "../../support/tools.ts"
import { scripted } from "../support.ts"

const api = "http://api.test"
const rejected = "RateLimiterRejected"
const left = (remaining: number, reset: number, more: Record<string, string> = {}) => ({
  status: 200,
  headers: {
    "x-ratelimit-limit": "100",
    "x-ratelimit-remaining": `${remaining}`,
    "x-ratelimit-reset": `${reset}`,
    ...more
  }
})

type Request = HttpClientRequest.HttpClientRequest
const headed = (headers: Record<string, string>) => HttpClientRequest.get(api, { headers })
const at = (path: string) => HttpClientRequest.get(api + path)
const asking = (text: string) => HttpClientRequest.put(api, { body: HttpBody.raw(text) })
const signed = (key: string, nonce: number) =>
  headed({ authorization: `AWS4-HMAC-SHA256 Credential=${key}/${nonce}/s3, Signature=${nonce}` })
const oauth = (token: string, nonce: number) =>
  headed({ authorization: `OAuth oauth_consumer_key="app", oauth_token="${token}", oauth_nonce="${nonce}"` })

describe("After one request has spent its quota, another", () => {
  const same: Array<[Request, Request]> = [
    [signed("key1", 1), signed("key1", 2)],
    [oauth("user1", 1), oauth("user1", 2)],
    [headed({ authorization: "A", cookie: "1" }), headed({ authorization: "A", cookie: "2" })],
    [headed({ "proxy-authorization": "A" }), headed({ "proxy-authorization": "B" })],
    [headed({ "authorization-trace": "A" }), headed({ "authorization-trace": "B" })],
    [at("/?page=1"), at("/?page=2")]
  ]
  const different: Array<[Request, Request]> = [
    [signed("key1", 1), signed("key2", 1)],
    [oauth("user1", 1), oauth("user2", 1)],
    [asking('{"model": "a"}'), asking('{"model": "b"}')],
    ...["apikey", "private-token", "ocp-apim-subscription-key"].map((name): [Request, Request] => [
      headed({ [name]: "A" }),
      headed({ [name]: "B" })
    ]),
    ...["key", "apikey", "access_token", "token"].map((name): [Request, Request] => [
      at(`/?${name}=A`),
      at(`/?${name}=B`)
    ])
  ]
  it.effect.each([
    ...same.map((pair) => ({ pair, ending: rejected })),
    ...different.map((pair) => ({ pair, ending: "ok" }))
  ])("ends as $ending (%#)", ({ ending, pair: [first, second] }) =>
    Effect.gen(function* () {
      const http = yield* ResilientHttp.make(scripted(() => Effect.succeed(left(0, 3000))).client)
      yield* http.execute(first)
      expect(yield* endOf(http.execute(second))).toBe(ending)
    })
  )
})

it.effect("A limit that has held for three strangers is tried by one more every 10 s", () =>
  Effect.gen(function* () {
    const { client, sent } = scripted(() =>
      Effect.map(Clock.currentTimeMillis, (now) => ({ ...left(0, 3000 - now / 1000), status: 429 }))
    )
    const http = yield* ResilientHttp.make(client, { retry: false })
    let user = 0
    const sentAfter = (wait: number) =>
      Effect.andThen(
        tick(wait),
        times(
          5,
          Effect.suspend(() => endOf(http.execute(headed({ authorization: `${user++}` }))))
        )
      ).pipe(Effect.map(() => sent.length))
    expect(yield* Effect.forEach([0, 9999, 1, 5000], sentAfter)).toEqual([4, 4, 5, 5])
  })
)

it.effect("A thousand quotas of one origin are remembered, and one at rest makes room first", () =>
  Effect.gen(function* () {
    const { client } = scripted(({ url }) => {
      const id = Number(url.split("/").at(-1))
      return Effect.succeed(left(0, id === 3 ? 1 : 3000, { "x-ratelimit-resource": `quota ${id}` }))
    })
    const http = yield* ResilientHttp.make(client, { retry: false })
    const name = (id: number) => `${id}`.replace(/\d/g, (digit) => "abcdefghij"[Number(digit)]!)
    const get = (id: number) => endOf(http.get(`${api}/${name(id)}/${id}`))
    yield* Effect.forEach(
      Array.from({ length: 1000 }, (_, id) => id),
      get
    )
    yield* tick(50_000)
    yield* get(1000)
    expect(yield* get(0)).toBe(rejected)
    yield* Effect.forEach([1001, 1002], get)
    expect((yield* http.quota(api)).quotas.length).toBeLessThanOrEqual(1000)
  })
)

describe("Pacing alone", () => {
  it.effect.each([
    [-1, "InvalidCost"],
    [NaN, "InvalidCost"],
    [Infinity, "CostTooHigh"],
    [0, 200]
  ] as const)("judges the cost in %j", ([cost, expected]) =>
    Effect.gen(function* () {
      const pacing = yield* Pacing.make()
      const ended = Effect.match(pacing.with({ cost })(Effect.succeed(left(5, 1))), {
        onSuccess: ({ status }) => status,
        onFailure: ({ reason }) => reason
      })
      expect(yield* ended).toBe(expected)
    })
  )

  it.effect.each([
    [new BulkheadRejected({ source: { strategy: "inner" }, reason: "QueueFull" }), 5],
    [Object.assign(new Error(), { code: "ECONNREFUSED" }), 5],
    [Object.assign(new Error(), { code: "ECONNRESET" }), 4],
    [new Error("unknown"), 4]
  ] as const)("counts a failed call only if it may have reached the server: %s", ([error, remaining]) =>
    Effect.gen(function* () {
      const pacing = yield* Pacing.make({ lowQuota: 0 })
      yield* pacing(Effect.succeed(left(5, 60)))
      yield* endOf(pacing(Effect.fail(error)))
      expect((yield* pacing.quota()).quotas[0]?.remaining).toBe(remaining)
    })
  )

  it.effect(
    "knows nothing of a key that it has not met, and shows the lowest quota and the queue of all that it has",
    () =>
      Effect.gen(function* () {
        const pacing = yield* Pacing.make({ lowQuota: 0 })
        expect(yield* pacing.quota("new")).toEqual({ quotas: [] })
        const call = (key: string, remaining: number) => pacing.with({ key })(Effect.succeed(left(remaining, 9)))
        yield* Effect.all([call("a", 7), call("b", 0)])
        yield* times(2, start(call("b", 0)))
        const text = yield* Effect.andThen(PrometheusMetrics.format(), PrometheusMetrics.format())
        expect(text.match(/^resilience_(quota_remaining|queue_length).*/gm)?.toSorted()).toEqual([
          'resilience_queue_length{strategy="pacing"} 2',
          'resilience_quota_remaining{strategy="pacing"} 0'
        ])
      }).pipe(Effect.provide(Telemetry.layer({ logs: false })), Effect.provideService(Metric.MetricRegistry, new Map()))
  )

  it.effect("is dropped by a Keyed only after its reset, and keeps no more than maxKeys", () =>
    Effect.gen(function* () {
      const keyed = yield* Keyed.make(() => Pacing.make(), { idleAfter: 1000 })
      yield* keyed(Effect.succeed(left(0, 900)))
      const sizeAfter = (wait: number) => Effect.andThen(tick(wait), keyed.size)
      expect(yield* Effect.forEach([400_000, 400_000, 400_000, 400_000], sizeAfter)).toEqual([1, 1, 0, 0])

      const small = yield* Pacing.make({ maxKeys: 1 })
      const spend = (key: string) => endOf(small.with({ key })(Effect.succeed(left(0, 900))))
      expect(yield* Effect.forEach(["a", "b", "c"], spend)).toEqual(["ok", "ok", rejected])
    })
  )

  it.effect("tells those who wait, at once, when the server's word puts their turn out of reach", () =>
    Effect.gen(function* () {
      const pacing = yield* Pacing.make()
      const answer = (headers: Record<string, string>) => pacing(Effect.succeed({ status: 429, headers }))
      yield* answer({ "retry-after": "2" })
      const waiting = yield* times(3, start(Effect.result(answer({ "retry-after": "600" }))))
      yield* tick(2500)
      const ends = (yield* Fiber.joinAll(waiting)).map((result) =>
        result._tag === "Success" ? "sent" : [result.failure.reason, millis(result.failure.retryAfter)! > 590_000]
      )
      expect(ends).toEqual(["sent", ["ServerQuota", true], ["ServerQuota", true]])
    })
  )
})

it.effect("A reload gives pacing its new options, and keeps what it knows", () =>
  Effect.gen(function* () {
    const config = (maxWait: string) => ({ pipelines: {}, http: { api: { pacing: { maxWait } } } })
    const registry = yield* Registry.make(config("1s"))
    const http = yield* ResilientHttp.make(scripted(() => Effect.succeed(left(0, 5))).client, {
      configured: registry.http("api")
    })
    expect(yield* times(2, endOf(http.get(api)))).toEqual(["ok", rejected])
    yield* registry.update(config("10s"))
    const call = yield* start(Effect.andThen(http.get(api), Clock.currentTimeMillis))
    yield* tick(10_000)
    expect(Math.round((yield* Fiber.join(call)) / 1000)).toBe(5)
  })
)

describe("Pacing's figures", () => {
  const dated = (time: number, more: Record<string, string> = {}) => ({ date: new Date(time).toUTCString(), ...more })

  it.effect.each([
    [{ "cache-control": "max-age=600" }, []],
    [{ "last-modified": "x" }, []],
    [{ "cache-control": "max-age=20" }, [5]],
    [{ "cache-control": "no-cache, max-age=600" }, [5]],
    [{}, [5]]
  ] as const)(
    "come from a first response that is 30 s old only if no cache could have served it: %j",
    ([headers, known]) =>
      Effect.gen(function* () {
        const pacing = yield* Effect.andThen(tick(100_000), Pacing.make())
        yield* pacing(Effect.succeed(left(5, 60, dated(70_000, headers))))
        expect((yield* pacing.quota()).quotas.map(({ remaining }) => remaining)).toEqual(known)
      })
  )

  it.effect("are believed again from the fourth response after the server's clock was put back", () =>
    Effect.gen(function* () {
      const pacing = yield* Effect.andThen(tick(100_000), Pacing.make({ lowQuota: 0 }))
      const hear = (index: number) =>
        Effect.gen(function* () {
          yield* tick(1000)
          const now = yield* Clock.currentTimeMillis
          yield* pacing(Effect.succeed(left(90 - 10 * index, 600, dated(now - (index < 2 ? 0 : 50_000)))))
          return (yield* pacing.quota()).quotas[0]!.remaining
        })
      expect(yield* Effect.forEach([0, 1, 2, 3, 4, 5], hear)).toEqual([90, 80, 80, 80, 80, 40])
    })
  )

  it.effect("are those of the 16 tightest quotas, with namesakes apart, and with no reset that was not stated", () =>
    Effect.gen(function* () {
      const pacing = yield* Pacing.make()
      const ratelimit = Array.from({ length: 20 }, (_, index) => `"q${index % 2}";r=${100 - index}`).join()
      yield* pacing(Effect.succeed({ status: 200, headers: { ratelimit } }))
      const { quotas } = yield* pacing.quota()
      expect(quotas.map(({ remaining }) => remaining)).toEqual(Array.from({ length: 16 }, (_, index) => 81 + index))
      expect(quotas.filter(({ reset }) => reset !== undefined)).toEqual([])
    })
  )

  it.effect("show the lowest quota in the gauge, and a whole window after its reset", () =>
    Effect.gen(function* () {
      const pacing = yield* Pacing.make({ lowQuota: 0 })
      const headers = { ratelimit: '"a";r=2;t=5, "b";r=50;t=900', "ratelimit-policy": '"a";q=10, "b";q=60' }
      yield* pacing(Effect.succeed({ status: 200, headers }))
      yield* start(pacing(Effect.never))
      const gauge = Effect.map(
        Effect.andThen(PrometheusMetrics.format(), PrometheusMetrics.format()),
        (text) => /^resilience_quota_remaining.* (\d+)/m.exec(text)?.[1]
      )
      expect([yield* gauge, yield* Effect.andThen(tick(10_000), gauge)]).toEqual(["1", "9"])
    }).pipe(Effect.provide(Telemetry.layer({ logs: false })), Effect.provideService(Metric.MetricRegistry, new Map()))
  )
})

it.effect("A call that waits for a place is held again if the quota has been used up meanwhile", () =>
  Effect.gen(function* () {
    const sentAt: Array<number> = []
    const { client } = scripted((_, index) =>
      Effect.flatMap(
        Clock.currentTimeMillis,
        (now) => (sentAt.push(now), Effect.as(Effect.sleep(100), left(index === 0 ? 0 : 50, 5)))
      )
    )
    const http = yield* ResilientHttp.make(client, { concurrency: { limit: 1, queueLimit: 5 } })
    yield* times(3, start(http.get(api)))
    yield* tick(10_000)
    expect(sentAt.map((time) => Math.round(time / 1000))).toEqual([0, 5, 5])
  })
)
