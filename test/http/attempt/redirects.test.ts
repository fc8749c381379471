/** Whom a response is about, once a redirect or an odd spelling has come between. */
import { describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { HttpClient, HttpClientError, HttpClientRequest, HttpClientResponse } from "effect/http"
import { Pacing, ResilientHttp } from "effect-resilience/http"
import { boom, endOf, times } from "../../support/tools.ts"

const spent = { "x-ratelimit-remaining": "0", "x-ratelimit-reset": "3000" }

const answeringFrom = (url: string, init: ResponseInit) =>
  HttpClient.make((request) =>
    Effect.sync(() =>
      HttpClientResponse.fromWeb(request, Object.defineProperty(new Response(null, init), "url", { value: url }))
    )
  )

describe("A response to http://api.test", () => {
  it.effect.each([
    ["http://api.test/b", "BrokenCircuit"],
    ["https://api.test/b", "BrokenCircuit"],
    ["", "BrokenCircuit"],
    ["/b", "BrokenCircuit"],
    ["http://api.test:81/b", "ok"],
    ["http://api.test.cdn.test/b", "ok"],
    ["http://cdn.test/b", "ok"]
  ] as const)("that is a 500 from %j leaves the next call %s", ([url, ending]) =>
    Effect.gen(function* () {
      for (const pacing of [{}, false] as const) {
        const options = { retry: false, pacing, circuitBreaker: { consecutiveFailures: 1 } } as const
        const http = yield* ResilientHttp.make(answeringFrom(url, { status: 500 }), options)
        expect(yield* times(2, endOf(http.get("http://api.test/a")))).toEqual(["ok", ending])
      }
    })
  )

  it.effect.each([
    ["http://api.test", "RateLimiterRejected"],
    ["HTTP://API.test:80/b", "RateLimiterRejected"],
    ["/b", "RateLimiterRejected"],
    ["https://api.test/b", "ok"],
    ["http://cdn.test/b", "ok"]
  ] as const)("with a spent quota from %j leaves the next call %s", ([url, ending]) =>
    Effect.gen(function* () {
      const http = yield* ResilientHttp.make(answeringFrom(url, { headers: spent }))
      expect(yield* times(2, endOf(http.get("http://api.test/a")))).toEqual(["ok", ending])
    })
  )
})

it.effect("Pacing alone knows of no origin, so it believes a response from anywhere", () =>
  Effect.gen(function* () {
    const pacing = yield* Pacing.make()
    const call = pacing(Effect.succeed({ status: 200, headers: spent, url: "http://cdn.test/" }))
    expect(yield* times(2, endOf(call))).toEqual(["ok", "RateLimiterRejected"])
  })
)

describe("A write is not sent again", () => {
  const refused = Object.assign(new Error("connect ECONNREFUSED"), { code: "ECONNREFUSED" })
  const transport = (request: HttpClientRequest.HttpClientRequest) =>
    new HttpClientError.HttpClientError({ reason: new HttpClientError.TransportError({ request, cause: refused }) })
  const sendsOf = (
    answer: (
      request: HttpClientRequest.HttpClientRequest
    ) => Effect.Effect<HttpClientResponse.HttpClientResponse, unknown>
  ) =>
    Effect.gen(function* () {
      let sends = 0
      const client = HttpClient.make(
        (request) => (sends++, answer(request) as Effect.Effect<HttpClientResponse.HttpClientResponse>)
      )
      const http = yield* ResilientHttp.make(client, {
        pacing: false,
        retry: { maxRetries: 1, delay: 0, handle: () => true }
      })
      return [yield* endOf(http.post("http://api.test/a")), sends]
    })

  it.effect("if the connection that was refused is that of a redirect", () =>
    Effect.gen(function* () {
      expect(yield* sendsOf((request) => Effect.fail(transport(request)))).toEqual(["HttpClientError", 2])
      expect(yield* sendsOf(() => Effect.fail(transport(HttpClientRequest.get("http://api.test/a"))))).toEqual([
        "HttpClientError",
        1
      ])
    })
  )

  it.effect("if a middleware fails in a way of its own", () =>
    Effect.gen(function* () {
      expect(yield* sendsOf(() => boom)).toEqual(["Boom", 1])
      expect((yield* sendsOf(() => Effect.fail(refused)))[1]).toBe(1)
    })
  )

  it.effect("if the 429 comes from another URL", () =>
    Effect.gen(function* () {
      expect(yield* sendsOf(answeringFrom("http://api.test/a", { status: 429 }).execute)).toEqual(["ok", 2])
      expect(yield* sendsOf(answeringFrom("http://api.test/b", { status: 429 }).execute)).toEqual(["ok", 1])
    })
  )
})
