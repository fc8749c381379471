import { describe, expect, it } from "@effect/vitest"
import { Clock, Effect, Fiber } from "effect"
import { HttpBody, HttpClient, HttpClientResponse } from "effect/http"
import { ResilientHttp } from "effect-resilience/http"
import { endOf, start, tick } from "../../support/tools.ts"
import { scripted } from "../support.ts"

const api = "http://api.test"
const left = (remaining: number, reset: number, more: Record<string, string> = {}) => ({
  headers: {
    "x-ratelimit-limit": "100",
    "x-ratelimit-remaining": `${remaining}`,
    "x-ratelimit-reset": `${reset}`,
    ...more
  }
})
const rejected = "RateLimiterRejected"

describe("a spent quota or a pause", () => {
  it.effect.each(["authorization", "x-api-key", "cookie"])("holds for one credential in %s", (header) =>
    Effect.gen(function* () {
      const { client, sent } = scripted(({ headers }) => Effect.succeed(left(headers[header] === "A" ? 0 : 50, 3000)))
      const http = yield* ResilientHttp.make(client)
      const ends = yield* Effect.forEach("AABBAC", (token) => endOf(http.get(api, { headers: { [header]: token } })))
      expect([ends, sent.length]).toEqual([["ok", rejected, "ok", "ok", rejected, "ok"], 4])
    })
  )

  it.effect("holds for one model", () =>
    Effect.gen(function* () {
      const { client } = scripted((_, index) =>
        Effect.succeed(index === 0 ? { status: 429, headers: { "retry-after": "600" } } : {})
      )
      const http = yield* ResilientHttp.make(client, { preset: "sdk" })
      const ask = (model: string) => endOf(http.post(api, { body: HttpBody.jsonUnsafe({ model }) }))
      expect(yield* Effect.forEach(["big", "small", "small", "big"], ask)).toEqual(["ok", "ok", "ok", rejected])
    })
  )

  it.effect("holds for one route, and the others are served, also at once", () =>
    Effect.gen(function* () {
      const { client, sent } = scripted(({ url }) =>
        Effect.as(Effect.sleep(10), url.endsWith("/export") ? { status: 503, headers: { "retry-after": "3600" } } : {})
      )
      const http = yield* ResilientHttp.make(client)
      const get = (path: string) => endOf(http.get(`${api}/${path}`))
      const others = Effect.forEach(["users", "users", "a", "b", "c", "d", "export"], get, { concurrency: "unbounded" })
      const run = yield* start(Effect.andThen(Effect.forEach(["users", "export"], get), others))
      yield* tick(100)
      expect([yield* Fiber.join(run), sent.length]).toEqual([["ok", "ok", "ok", "ok", "ok", "ok", rejected], 8])
    })
  )

  it.effect.each([
    ["credential", (n: number) => ({ url: api, authorization: `Signature ${n}` })],
    [
      "SigV4 signature",
      (n: number) => ({ url: api, authorization: `AWS4-HMAC-SHA256 Credential=K/x, Signature=${n}` })
    ],
    ["id", (n: number) => ({ url: `${api}/items/${n}`, authorization: "A" })]
  ] as const)("is taken to hold for all after a few calls, when each has a new %s", ([, request]) =>
    Effect.gen(function* () {
      const { client, sent } = scripted(() => Effect.succeed({ status: 429, ...left(0, 3000) }))
      const http = yield* ResilientHttp.make(client)
      for (let n = 0; n < 100; n++) {
        const { authorization, url } = request(n)
        yield* Effect.ignore(http.get(url, { headers: { authorization } }))
      }
      expect(sent.length).toBeLessThanOrEqual(4)
    })
  )

  it.effect("holds for all routes and credentials under a key of the user's", () =>
    Effect.gen(function* () {
      const http = yield* ResilientHttp.make(scripted(() => Effect.succeed(left(0, 3000))).client, { key: "account" })
      yield* http.get(api)
      expect(yield* endOf(http.get(`${api}/other`, { headers: { authorization: "B" } }))).toBe(rejected)
    })
  )

  it.effect("of a redirect's target says nothing of the origin", () =>
    Effect.gen(function* () {
      const client = HttpClient.make((request) => {
        const response = Object.defineProperty(new Response(null, left(0, 3000)), "url", {
          value: "http://cdn.test/file"
        })
        return Effect.succeed(HttpClientResponse.fromWeb(request, response))
      })
      const http = yield* ResilientHttp.make(client)
      expect(yield* Effect.replicateEffect(endOf(http.get(api)), 2)).toEqual(["ok", "ok"])
    })
  )
})

describe("a route that is never refused", () => {
  it.effect.each([
    ["a bare 503", { status: 503 }],
    ["a bare 429", { status: 429 }],
    ["a short Retry-After", { status: 503, headers: { "retry-after": "3" } }],
    ["a short window", left(0, 4)]
  ] as const)("is soon free of another that always meets %s", ([, answer]) =>
    Effect.gen(function* () {
      const { client } = scripted(({ url }) => Effect.as(Effect.sleep(5), url.endsWith("/bad") ? answer : {}))
      const http = yield* ResilientHttp.make(client, { circuitBreaker: false })
      const waits: Array<number> = []
      for (let n = 0; n < 200; n++) {
        const ended = Effect.map(Clock.currentTimeMillis, (time) => waits.push(time - 100 * n))
        yield* start(
          n % 4 === 1
            ? Effect.ignore(http.get(`${api}/bad`))
            : Effect.andThen(http.get(`${api}/ok`), n < 80 ? Effect.void : ended)
        )
        yield* tick(100)
      }
      expect(waits).toEqual(Array(90).fill(5))
    })
  )
})

describe("the server's word", () => {
  it.effect("is not taken from a response that a browser has cached", () =>
    Effect.gen(function* () {
      const cached = left(0, 600, { date: new Date(0).toUTCString(), "cache-control": "max-age=3600" })
      const http = yield* ResilientHttp.make(scripted(() => Effect.succeed(cached)).client)
      yield* tick(900_000)
      expect(yield* Effect.replicateEffect(endOf(http.get(api)), 3)).toEqual(["ok", "ok", "ok"])
    })
  )

  it.effect("on concurrent requests frees a place when the answer has come", () =>
    Effect.gen(function* () {
      const headers = { ratelimit: '"c";r=0;t=600', "ratelimit-policy": '"c";q=2;qu="concurrent-requests"' }
      const { client, sent } = scripted(() => Effect.as(Effect.sleep(100), { headers }))
      const http = yield* ResilientHttp.make(client)
      yield* start(
        Effect.andThen(http.get(api), Effect.replicateEffect(http.get(api), 5, { concurrency: "unbounded" }))
      )
      expect(
        yield* Effect.replicateEffect(
          Effect.map(tick(100), () => sent.length),
          3
        )
      ).toEqual([3, 5, 6])
    })
  )

  it.effect("on tokens is charged the stated cost, while a call is one request", () =>
    Effect.gen(function* () {
      const figures = {
        "limit-requests": 10,
        "remaining-requests": 9,
        "reset-requests": "6s",
        "limit-tokens": 6000,
        "remaining-tokens": 3000,
        "reset-tokens": "30s"
      }
      const headers = Object.entries(figures).map(([name, value]): [string, string] => [
        `x-ratelimit-${name}`,
        `${value}`
      ])
      const { client, sent } = scripted((_, index) => (index === 0 ? Effect.succeed({ headers }) : Effect.never))
      const http = yield* ResilientHttp.make(client, { preset: "sdk" })
      yield* http.get(api)
      yield* Effect.replicateEffect(start(ResilientHttp.withOptions({ cost: 1000 })(http.get(api))), 5)
      yield* tick(1)
      expect(sent.length).toBe(3)
      yield* tick(46_000)
      expect(sent.length).toBe(6)
    })
  )

  it.effect("lets the last of an hour's quota be used, by calls that overlap", () =>
    Effect.gen(function* () {
      const { client } = scripted((_, index) => Effect.as(Effect.sleep(50 + (index % 7)), left(99 - index, 3600)))
      const http = yield* ResilientHttp.make(client)
      const run = yield* start(Effect.replicateEffect(endOf(http.get(api)), 100, { concurrency: 10 }))
      yield* tick(3000)
      expect(new Set(yield* Fiber.join(run))).toEqual(new Set(["ok"]))
    })
  )
})

describe("calls that wait in the client's own limiter", () => {
  it.effect("do not go out in a pause, and keep the limiter's pace after it", () =>
    Effect.gen(function* () {
      const times: Array<number> = []
      const { client } = scripted((_, index) =>
        Effect.flatMap(Clock.currentTimeMillis, (time) => {
          times.push(time)
          return Effect.as(Effect.sleep(10), index === 0 ? { status: 429, headers: { "retry-after": "2" } } : {})
        })
      )
      const rateLimiter = { algorithm: "tokenBucket", limit: 1, window: 300, queueLimit: 10 } as const
      const http = yield* ResilientHttp.make(client, { rateLimiter, retry: false })
      yield* Effect.forEach([0, 1, 2, 3, 4], (id) => start(http.get(`${api}/${id}`)))
      yield* tick(5000)
      expect(times).toEqual([0, 2010, 2310, 2610, 2910])
    })
  )
})

describe("a server that answers only 503", () => {
  it.effect("still opens the circuit, also after it has served a flood", () =>
    Effect.gen(function* () {
      const { client } = scripted((_, index) => Effect.as(Effect.sleep(20), { status: index < 200 ? 200 : 503 }))
      const http = yield* ResilientHttp.make(client, { circuitBreaker: { maxWait: 0 } })
      const ends = new Set<string>()
      const caller = Effect.forever(
        Effect.delay(
          Effect.map(endOf(http.get(api)), (end) => ends.add(end)),
          20
        )
      )
      yield* Effect.replicateEffect(start(caller), 30)
      yield* tick(4000)
      expect(ends).toContain("BrokenCircuit")
    })
  )
})
