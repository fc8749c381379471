/** The table of docs/http.md, case by case, with no network. */
import { describe, expect, it } from "@effect/vitest"
import { Clock, Effect, Fiber, Metric, Option, Schema, Stream } from "effect"
import { HttpBody, HttpClient, HttpClientError, HttpClientRequest } from "effect/http"
import { PrometheusMetrics } from "effect/observability"
import { Telemetry, Throttled } from "effect-resilience"
import { ResilientFetch, ResilientHttp } from "effect-resilience/http"
import { defectOf, start, tick } from "../../support/tools.ts"
import { scripted } from "../support.ts"

const api = "http://api.test"
const once = { retry: { maxRetries: 1, delay: 0 }, pacing: false } as const

/** How often a GET and a POST are sent, and whether the breaker counts the outcome. */
const treatment = async (answer: () => Promise<Response>, url = api, redirect: RequestRedirect = "manual") => {
  const sends = async (method: string) => {
    let sent = 0
    const fetch = ResilientFetch.make({ ...once, fetch: () => (sent++, answer()) })
    await fetch(url, { method, redirect }).catch(() => {})
    const { failures } = await Effect.runPromise((await fetch.breaker(url))!.health)
    return [sent, failures > 0] as const
  }
  const [[gets, counted], [posts]] = [await sends("GET"), await sends("POST")]
  return [gets, posts, counted]
}

const kinds = {
  unreachable: [2, 2, true],
  broken: [2, 1, true],
  refused: [2, 2, false],
  starvedLater: [2, 1, false],
  final: [1, 1, false]
}

const code = (text: string, more: object = {}) => ({ code: text, ...more })
const nested = (depth: number, cause: object): object => (depth === 0 ? cause : { cause: nested(depth - 1, cause) })
const timedOut = (address: string) =>
  code("UND_ERR_CONNECT_TIMEOUT", { message: `Connect Timeout Error (attempted ${address}, timeout: 1ms)` })

describe("An error of fetch", () => {
  const cases: Record<keyof typeof kinds, Array<object>> = {
    unreachable: [
      ...["ECONNREFUSED", "ENOTFOUND", "EAI_AGAIN", "ConnectionRefused"].map((each) => code(each)),
      code("ETIMEDOUT", { syscall: "connect" }),
      code("ECONNREFUSED", { port: 80, errors: [] }),
      timedOut("address: api.test:80"),
      { errors: [code("ECONNREFUSED"), code("ENETUNREACH", { syscall: "connect" })] },
      { message: "error sending request: client error (Connect): dns error" },
      nested(4, code("ECONNREFUSED"))
    ],
    broken: [
      ...[
        "ECONNRESET",
        "UND_ERR_SOCKET",
        "ERR_SSL_TLSV1_ALERT_INTERNAL_ERROR",
        "NEW",
        "XEMFILE",
        "EMFILEX",
        "XENOMEM",
        "ENOMEMX"
      ].map((each) => code(each)),
      { errors: [code("ECONNREFUSED"), code("ECONNRESET")] },
      { errors: [code("ECONNREFUSED"), code("NEW")] },
      { errors: [nested(4, code("ECONNREFUSED"))] },
      nested(5, code("ECONNREFUSED"))
    ],
    refused: [code("EMFILE"), code("EADDRNOTAVAIL", { syscall: "connect" })],
    starvedLater: [code("ENOBUFS"), code("ENOMEM")],
    final: [
      ...["CERT_HAS_EXPIRED", "ERR_TLS_HANDSHAKE_TIMEOUT", "UND_ERR_INVALID_ARG", "TooManyRedirects"].map((each) =>
        code(each)
      ),
      ...[
        "bad port",
        "proxy authentication required",
        "maximum redirect reached",
        "Too many redirects",
        "invalid peer certificate"
      ].map((message) => ({ message })),
      { name: "NotReadableError" }
    ]
  }
  const failing = (cause: object) => () => Promise.reject(new TypeError("fetch failed", { cause }))

  it.for(
    Object.entries(cases).flatMap(([kind, causes]) =>
      causes.map((cause) => [kind as keyof typeof kinds, cause] as const)
    )
  )("is %s with the cause %j", async ([kind, cause]) => expect(await treatment(failing(cause))).toEqual(kinds[kind]))

  it.for([
    [code("ECONNREFUSED", { port: 443 }), true],
    [code("ECONNREFUSED", { port: 80 }), false],
    [code("ENOTFOUND", { hostname: "elsewhere.test" }), false],
    [{ errors: [code("ECONNREFUSED", { port: 8080 })] }, false],
    [timedOut("address: api.test:8080"), false],
    [timedOut("addresses: 10.0.0.1:8080, 10.0.0.2:8080"), false],
    [{ message: "error sending request for url (https://cdn.test/): client error (Connect): dns error" }, false]
  ] as const)(
    "that may follow a redirect ends a write, and %j counts against the origin: %s",
    async ([cause, counts]) =>
      expect(await treatment(failing(cause), "https://api.test", "follow")).toEqual([2, 1, counts])
  )

  it.for([
    [{ name: "TimeoutError" }, true],
    [new TypeError("Load failed"), true],
    [new TypeError("Network request failed"), true],
    [new TypeError("error reading a body from connection"), true],
    [new Error("an error sending request"), false],
    [new Error("an error reading a body from connection"), false],
    [{ status: "503", headers: {} }, false],
    [{ code: ["ECONNRESET"] }, false],
    ["fetch failed", false]
  ] as const)("is told from other errors by isTransient: %j", ([error, transient]) =>
    expect(ResilientHttp.isTransient(error)).toBe(transient)
  )
})

describe("A response", () => {
  const left = (remaining: number) => ({ "x-ratelimit-remaining": `${remaining}` })
  it.for([
    [408, {}, "broken"],
    [500, {}, "broken"],
    [599, {}, "broken"],
    [501, {}, "final"],
    [404, {}, "final"],
    [403, left(1), "final"],
    [403, left(0), "refused"],
    [429, {}, "refused"],
    [400, { "x-should-retry": "TRUE" }, "refused"]
  ] as const)("with %i and %j is %s", async ([status, headers, kind]) =>
    expect(await treatment(async () => new Response(null, { status, headers }))).toEqual(kinds[kind])
  )

  it("is no fault of the server beyond 599", () =>
    expect(ResilientHttp.isTransient({ status: 600, headers: {} })).toBe(false))

  it.effect.each([
    [200, 0],
    [404, 0],
    [429, 1],
    [500, 1],
    [501, 1]
  ] as const)("with %j counts so many failed calls in telemetry", ([status, failed]) =>
    Effect.gen(function* () {
      const http = yield* ResilientHttp.make(scripted(() => Effect.succeed({ status })).client, { retry: false })
      const text = yield* Effect.andThen(http.get(api), PrometheusMetrics.format()).pipe(
        Effect.provide(Telemetry.layer({ logs: false })),
        Effect.provideService(Metric.MetricRegistry, new Map())
      )
      expect(text.match(/pipeline_duration_seconds_count.*outcome="failure"/g) ?? []).toHaveLength(failed)
    })
  )

  it.effect.each([
    [{ ratelimit: '"a";r=0;t=3, "b";r=0;t=7, "c";r=1;t=20' }, 7000],
    [{ ratelimit: '"a";r=0;t=3', "retry-after": "5" }, 5000],
    [{ ratelimit: '"a";r=0;t=9', "ratelimit-policy": '"a";q=5;qu="concurrent-requests"' }, 0],
    [{ "x-rate-limit-limit": "0", "x-rate-limit-remaining": "0", "x-rate-limit-reset": "9" }, 0],
    [{ "x-rate-limit-limit": "5", "x-rate-limit-remaining": "0", "x-rate-limit-reset": "9" }, 9000],
    [{ "x-ratelimit-limit": "0", "x-ratelimit-remaining": "0", "x-ratelimit-reset": "9" }, 9000]
  ] as const)("is retried, without pacing, after the wait that its headers ask for: %j", ([headers, wait]) =>
    Effect.gen(function* () {
      const { client } = scripted((_, index) => Effect.succeed(index === 0 ? { status: 429, headers } : {}))
      const http = yield* ResilientHttp.make(client, { pacing: false, retry: { delay: 0, jitter: "none" } })
      const call = yield* start(Effect.andThen(http.get(api), Clock.currentTimeMillis))
      yield* tick(25_000)
      expect(yield* Fiber.join(call)).toBe(wait)
    })
  )
})

const sendsOf = (request: HttpClientRequest.HttpClientRequest, options: ResilientHttp.Options = once) =>
  Effect.gen(function* () {
    const { client, sent } = scripted(() => Effect.succeed({ status: 500 }))
    yield* (yield* ResilientHttp.make(client, options)).execute(request)
    return sent.length
  })

describe("A request", () => {
  it.live.each(["GET", "HEAD", "OPTIONS", "TRACE", "PUT", "DELETE", "QUERY", "POST", "PATCH"])(
    "is repeated if its method is idempotent: %s",
    (method) =>
      Effect.map(sendsOf(HttpClientRequest.make(method as "GET")(api)), (sent) =>
        expect(sent).toBe(/POST|PATCH/.test(method) ? 1 : 2)
      )
  )

  it.live("is not made idempotent by a blank key", () =>
    Effect.map(sendsOf(HttpClientRequest.post(api, { headers: { "idempotency-key": " " } })), (sent) =>
      expect(sent).toBe(1)
    )
  )

  it.live.each([new ArrayBuffer(1), new File([], "a"), new Blob([]), new FormData(), new URLSearchParams()])(
    "is repeated with a body that can be read again: %s",
    (body) =>
      Effect.map(sendsOf(HttpClientRequest.put(api, { body: HttpBody.raw(body) })), (sent) => expect(sent).toBe(2))
  )

  it.live("does not count against the server when its own stream may be what failed", () =>
    Effect.gen(function* () {
      const failing = HttpClient.make((request) =>
        Effect.fail(
          new HttpClientError.HttpClientError({
            reason: new HttpClientError.TransportError({ request, cause: new Error("?") })
          })
        )
      )
      const http = yield* ResilientHttp.make(failing, { retry: false })
      const failures = Effect.flatMap(http.breaker(api), (breaker) =>
        Effect.map(Option.getOrThrow(breaker).health, (health) => health.failures)
      )
      yield* Effect.ignore(http.put(api, { body: HttpBody.stream(Stream.empty) }))
      expect(yield* failures).toBe(0)
      yield* Effect.ignore(http.put(api))
      expect(yield* failures).toBe(1)
    })
  )
})

describe("Retries", () => {
  it("take a server's own rejection for its status, and ours for no failure of the server", () => {
    const source = { strategy: "theirs" }
    const remote = Schema.decodeUnknownSync(Throttled)({ _tag: "Throttled", source })
    expect([remote, new Throttled({ source })].map(ResilientHttp.isTransient)).toEqual([true, false])
  })

  it.effect.each([
    [429, { "retry-after": "1" }, 2],
    [500, { "retry-after": "1" }, 1],
    [500, {}, 1]
  ] as const)("need no budget when pacing holds them back after a refusal: %j", ([status, headers, sends]) =>
    Effect.gen(function* () {
      const { client, sent } = scripted((_, index) => Effect.succeed(index === 0 ? { status, headers } : {}))
      const http = yield* ResilientHttp.make(client, { budget: { ratio: 0, minPerSecond: 0 } })
      yield* start(http.get(api))
      yield* tick(5000)
      expect(sent).toHaveLength(sends)
    })
  )

  it.effect.each([
    ["retry", "Retry", "discard", () => {}],
    ["retry", "Retry", "wrapExhausted", true],
    ["hedging", "Hedging", "discard", () => {}],
    ["hedging", "Hedging", "action", () => Effect.void]
  ] as const)("refuse an option that the client sets itself: %s", ([part, name, option, value]) =>
    Effect.gen(function* () {
      const { client } = scripted(() => Effect.succeed({}))
      const message = yield* defectOf(() => ResilientHttp.make(client, { [part]: { [option]: value } }))
      expect(message).toMatch(new RegExp(`${name}: ${option} .* since the HTTP client sets it`))
    })
  )
})

it("An SDK is told of a spent quota by a 429 that says for how long", async () => {
  const fetch = ResilientFetch.make({
    preset: "sdk",
    rateLimiter: { limit: 1, window: "1 hour", algorithm: "tokenBucket", maxWait: 0 },
    fetch: async () => new Response()
  })
  await fetch(api)
  const response = await fetch(api)
  expect([response.status, Math.round(Number(response.headers.get("retry-after")) / 600)]).toEqual([429, 6])
  expect(await response.json()).toMatchObject({ title: "Quota exceeded", "violated-policies": ["rateLimiter"] })
})
