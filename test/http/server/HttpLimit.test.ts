import { createServer } from "node:http"
import { NodeHttpServer } from "@effect/platform-node"
import { describe, expect, it } from "@effect/vitest"
import { Deferred, Effect, Fiber, Layer, Option } from "effect"
import { HttpMiddleware, HttpRouter, HttpServer, HttpServerRequest, HttpServerResponse } from "effect/http"
import { Bulkhead, CircuitBreaker, Keyed, Pipeline, RateLimiter, Timeout } from "effect-resilience"
import { HttpLimit, RateLimitHeaders, ResilientFetch } from "effect-resilience/http"
import express from "express"
import { rateLimit } from "express-rate-limit"
import { defectOf, start } from "../../support/tools.ts"
import { listen } from "../support.ts"

const ok = Effect.succeed(HttpServerResponse.text("ok"))
const node = () => NodeHttpServer.layer(createServer, { port: 0, host: "127.0.0.1" })
const urlOf = (server: HttpServer.HttpServer["Service"]) => HttpServer.formatAddress(server.address)

const host = <E>(app: Effect.Effect<HttpServerResponse.HttpServerResponse, E, HttpServerRequest.HttpServerRequest>) =>
  Effect.gen(function* () {
    const context = yield* Layer.build(HttpServer.serve(app).pipe(Layer.provideMerge(node())))
    return urlOf(yield* Effect.provide(HttpServer.HttpServer, context))
  })

const get = (url: string, headers: Record<string, string> = {}) =>
  Effect.promise(async () => {
    const response = await fetch(url, { headers })
    return { status: response.status, headers: Object.fromEntries(response.headers), body: await response.text() }
  })

const statuses = (...calls: Array<ReturnType<typeof get>>) =>
  Effect.map(Effect.all(calls), (responses) => responses.map(({ status }) => status))

const perMinute = (limit: number, name = "api") =>
  RateLimiter.make({ name, limit, window: "1 minute", algorithm: "fixedWindow" })

describe("HttpLimit", () => {
  it.effect("states the quota, and refuses with a 429 and a problem", () =>
    Effect.gen(function* () {
      const url = yield* host((yield* HttpLimit.make(perMinute(2)))(ok))
      const [first, , third] = yield* Effect.replicateEffect(get(url), 3)
      expect(first).toMatchObject({
        status: 200,
        headers: { ratelimit: '"api";r=1;t=60', "ratelimit-policy": '"api";q=2;w=60' }
      })
      expect(third).toMatchObject({
        status: 429,
        headers: { ratelimit: '"api";r=0;t=60', "retry-after": "60", "content-type": "application/problem+json" }
      })
      expect(JSON.parse(third!.body)).toEqual({
        type: "https://iana.org/assignments/http-problem-types#quota-exceeded",
        title: "Quota exceeded",
        status: 429,
        "violated-policies": ["api"]
      })
    })
  )

  it.effect("finds every limit in pipelines and Keyed, for the request's key and cost", () =>
    Effect.gen(function* () {
      const limits = [
        { limit: 3, window: 500, algorithm: "fixedWindow" },
        { limit: 50, window: "1 hour", algorithm: "fixedWindow" }
      ] as const
      const perUser = Keyed.make(() => Pipeline.make("user", [RateLimiter.make({ name: "user", limits })]))
      const limit = yield* HttpLimit.make(Pipeline.make("all", [perUser, perMinute(100, "all")]), {
        key: (request) => Effect.succeed(request.headers["x-user"]),
        cost: () => 2
      })
      const url = yield* host(limit(ok))
      yield* get(url, { "x-user": "a" })
      expect((yield* get(url, { "x-user": "b" })).headers).toMatchObject({
        ratelimit: '"user-1";r=1;t=1, "user-2";r=48;t=3600, "all";r=96;t=60',
        "ratelimit-policy": '"user-1";q=3, "user-2";q=50;w=3600, "all";q=100;w=60'
      })
      expect(JSON.parse((yield* get(url, { "x-user": "a" })).body)).toMatchObject({ "violated-policies": ["user-1"] })
    })
  )

  it.effect("states the quota of the overflow instance to the keys that share it", () =>
    Effect.gen(function* () {
      const perUser = Keyed.make(() => perMinute(5), { maxKeys: 1 })
      const url = yield* host((yield* HttpLimit.make(perUser, { key: ({ headers }) => headers["x-user"] }))(ok))
      yield* Effect.replicateEffect(get(url, { "x-user": "a" }), 5)
      const responses = yield* Effect.forEach(["b", "c", "a"], (user) => get(url, { "x-user": user }))
      expect(responses.map(({ headers }) => headers["ratelimit"])).toEqual(
        [4, 3, 0].map((left) => `"api";r=${left};t=60`)
      )
    })
  )

  it.effect("gives each of more visitors than maxKeys a limit of its own, and goes on refusing a spent one", () =>
    Effect.gen(function* () {
      const perUser = Keyed.make(() => perMinute(5), { maxKeys: 4 })
      const url = yield* host((yield* HttpLimit.make(perUser, { key: ({ headers }) => headers["x-user"] }))(ok))
      yield* Effect.replicateEffect(get(url, { "x-user": "spent" }), 5)
      const responses = yield* Effect.forEach(Array(20).keys(), (n) => get(url, { "x-user": `visitor-${n}` }))
      expect(responses.map(({ headers }) => headers["ratelimit"])).toEqual(Array(20).fill('"api";r=4;t=60'))
      expect((yield* get(url, { "x-user": "spent" })).status).toBe(429)
    })
  )

  it.effect("works on a router, stacks, and marks a 404 too", () =>
    Effect.gen(function* () {
      const app = Layer.mergeAll(
        HttpRouter.add("GET", "/", ok).pipe(
          Layer.provide(HttpRouter.middleware(HttpLimit.make(perMinute(5, "route"))).layer)
        ),
        HttpRouter.middleware(HttpLimit.make(perMinute(9, "all")), { global: true })
      )
      const served = HttpRouter.serve(app, { disableLogger: true, disableListenLog: true })
      const url = urlOf(
        yield* Effect.provide(HttpServer.HttpServer, yield* Layer.build(Layer.provideMerge(served, node())))
      )
      expect((yield* get(url)).headers["ratelimit"]).toBe('"all";r=8;t=60, "route";r=4;t=60')
      expect(yield* get(`${url}/none`)).toMatchObject({ status: 404, headers: { ratelimit: '"all";r=7;t=60' } })
    })
  )

  it.effect("trusts no forwarding header unless told to", () =>
    Effect.gen(function* () {
      const perClient = HttpLimit.make(Keyed.make(() => perMinute(1)))
      const direct = yield* host((yield* perClient)(ok))
      const proxied = yield* host(
        HttpMiddleware.xForwardedHeaders({ trustedProxies: () => true })((yield* perClient)(ok))
      )
      const from = (url: string) =>
        ["192.0.2.1", "192.0.2.2"].map((ip) =>
          get(url, { "x-forwarded-for": ip, "x-real-ip": ip, forwarded: `for=${ip}` })
        )
      expect(yield* statuses(...from(direct), ...from(proxied))).toEqual([200, 429, 200, 200])
    })
  )

  it.each([
    ["192.0.2.1", "192.0.2.1"],
    ["::ffff:192.0.2.1", "192.0.2.1"],
    ["2001:db8:0:7:1:2:3:4", "2001:db8:0:7::/64"],
    ["2001:db8::1%eth0", "2001:db8:0:0::/64"],
    ["192.0.2.1:4711", "192.0.2.1"],
    ["[2001:db8::1]:4711", "2001:db8:0:0::/64"],
    ["64:ff9b::c000:201", "192.0.2.1"],
    ["64:ff9b::192.0.2.2", "192.0.2.2"],
    ["64:ff9b:1::c000:201", "64:ff9b:1::c000:201"],
    [undefined, undefined]
  ])("takes the address %s for the client %s", (address, client) => {
    const request = HttpServerRequest.fromWeb(new Request("http://a.test"))
    expect(HttpLimit.clientAddress(request.modify({ remoteAddress: Option.fromUndefinedOr(address) }))).toBe(client)
  })

  it.effect("keeps a name inside its header, and never sends the key", () =>
    Effect.gen(function* () {
      const limiter = Keyed.make(() => perMinute(1, 'a";r=9, "b\\\r\nx-evil: é'))
      const url = yield* host((yield* HttpLimit.make(limiter, { key: () => "secret\r\nx-evil: 1" }))(ok))
      for (const response of yield* Effect.replicateEffect(get(url), 2)) {
        expect(RateLimitHeaders.parse(response.headers, 0).quotas).toMatchObject([
          { name: 'a";r=9, "b\\%0D%0Ax-evil: %C3%A9', limit: 1, remaining: 0 }
        ])
        expect(response.headers).not.toHaveProperty("x-evil")
        expect(JSON.stringify(response)).not.toContain("secret")
      }
    })
  )

  it.effect("answers 503 for a full bulkhead and for an open circuit", () =>
    Effect.gen(function* () {
      const [entered, leave] = [Deferred.makeUnsafe<void>(), Deferred.makeUnsafe<void>()]
      const parts = [
        CircuitBreaker.make({ consecutiveFailures: 1, breakDuration: 7500 }),
        Bulkhead.make({ limit: 1 })
      ] as const
      const handler = Effect.andThen(Deferred.succeed(entered, undefined), Deferred.await(leave))
      const url = yield* host(
        (yield* HttpLimit.make(Pipeline.make("api", parts)))(Effect.andThen(handler, Effect.fail("down")))
      )
      const first = yield* start(get(url))
      yield* Deferred.await(entered)
      const shed = yield* get(url)
      expect(shed).toMatchObject({ status: 503, headers: { "retry-after": "1" } })
      expect(JSON.parse(shed.body).type).toBe(
        "https://iana.org/assignments/http-problem-types#temporary-reduced-capacity"
      )
      yield* Deferred.succeed(leave, undefined)
      expect((yield* Fiber.join(first)).status).toBe(500)
      expect(yield* get(url)).toMatchObject({ status: 503, headers: { "retry-after": "8" } })
    })
  )

  it.live("answers 503 for a timeout", () =>
    Effect.gen(function* () {
      expect(yield* statuses(get(yield* host((yield* HttpLimit.make(Timeout.make(5)))(Effect.never))))).toEqual([503])
    })
  )

  it.effect("does not blame the client for a rejection that the handler met", () =>
    Effect.gen(function* () {
      const downstream = yield* perMinute(1)
      const url = yield* host((yield* HttpLimit.make(perMinute(9)))(downstream(ok)))
      expect(yield* statuses(get(url), get(url))).toEqual([200, 500])
    })
  )

  it.effect("can keep its quota to itself, and gives no Retry-After where waiting cannot help", () =>
    Effect.gen(function* () {
      const url = yield* host((yield* HttpLimit.make(perMinute(1), { headers: false, cost: () => 2 }))(ok))
      const { headers, status } = yield* get(url)
      expect([status, Object.keys(headers).filter((name) => name.startsWith("r"))]).toEqual([429, []])
    })
  )

  it.effect("refuses a key that would change nothing, and other bad options", () =>
    Effect.gen(function* () {
      expect(yield* defectOf(() => HttpLimit.make(perMinute(1), { key: () => "a" }))).toContain("`Keyed`")
      expect(yield* defectOf(() => HttpLimit.make(perMinute(1), { cost: 2 as never }))).toContain("cost is 2")
    })
  )
})

describe("our client draws no 429", () => {
  /** 30 requests, 5 at a time. Gives the status of every attempt. */
  const attemptsAt = async (url: string) => {
    const seen: Array<number> = []
    const resilient = ResilientFetch.make({
      fetch: async (input, init) => {
        const response = await fetch(input, init)
        seen.push(response.status)
        return response
      }
    })
    const worker = async () => {
      for (let i = 0; i < 6; i++) await (await resilient(url)).text()
    }
    await Promise.all(Array.from({ length: 5 }, worker))
    return seen
  }

  it.live.each(["slidingWindow", "fixedWindow", "tokenBucket"] as const)("from our middleware with a %s", (algorithm) =>
    Effect.gen(function* () {
      const limit = yield* HttpLimit.make(
        Keyed.make(() => RateLimiter.make({ algorithm, limit: 12, window: "1 second" }))
      )
      const url = yield* host(limit(ok))
      expect(yield* Effect.promise(() => attemptsAt(url))).toEqual(Array(30).fill(200))
    })
  )

  it.each(["draft-8", "draft-7", "draft-6", false] as const)(
    "from express-rate-limit with %s",
    async (standardHeaders) => {
      const app = express()
      app.use(rateLimit({ limit: 16, windowMs: 1000, standardHeaders, legacyHeaders: !standardHeaders }))
      app.get("/", (_, response) => void response.send("ok"))
      expect(await attemptsAt((await listen(app)).url)).toEqual(Array(30).fill(200))
    }
  )
})
