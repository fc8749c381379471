/** Rejections between an Effect server and its clients, on loopback. */
import { createServer } from "node:http"
import * as NodeHttpServer from "@effect/platform-node/NodeHttpServer"
import { describe, expect, it } from "@effect/vitest"
import { Duration, Effect, Layer, Random, Schema } from "effect"
import { FetchHttpClient, HttpClient, HttpRouter, HttpServer, HttpServerResponse } from "effect/http"
import {
  HttpApi,
  HttpApiBuilder,
  HttpApiClient,
  HttpApiEndpoint,
  HttpApiGroup,
  HttpApiMiddleware
} from "effect/http-api"
import { Rpc, RpcClient, RpcGroup, RpcSerialization, RpcServer } from "effect/rpc"
import {
  BrokenCircuit,
  BulkheadRejected,
  CircuitBreaker,
  IsolatedCircuit,
  RateLimiter,
  RateLimiterRejected,
  Retry,
  type Strategy,
  Throttle,
  Throttled,
  TimeoutRejected
} from "effect-resilience"
import { HttpLimit } from "effect-resilience/http"
import { endOf, times } from "../../support/tools.ts"

/** Serves until the test ends, and gives the origin. */
const serve = <E>(
  app: Layer.Layer<never, E, HttpRouter.HttpRouter | Layer.Success<ReturnType<typeof NodeHttpServer.layer>>>
) =>
  HttpRouter.serve(app, { disableLogger: true, disableListenLog: true }).pipe(
    Layer.provideMerge(NodeHttpServer.layer(createServer, { port: 0, host: "127.0.0.1" })),
    Layer.build,
    Effect.flatMap((context) => Effect.provide(HttpServer.addressFormattedWith(Effect.succeed), context))
  )

const source = { strategy: "inner" }
const rejections = {
  limited: new RateLimiterRejected({ source, reason: "LimitReached", retryAfter: Duration.millis(2100) }),
  hopeless: new RateLimiterRejected({ source, reason: "CostTooHigh" }),
  broken: new BrokenCircuit({ source, retryAfter: Duration.millis(5) }),
  isolated: new IsolatedCircuit({ source }),
  full: new BulkheadRejected({ source, reason: "QueueFull" }),
  throttled: new Throttled({ source }),
  late: new TimeoutRejected({ source, timeout: Duration.seconds(1) })
}
const classes = [
  RateLimiterRejected,
  BrokenCircuit,
  IsolatedCircuit,
  BulkheadRejected,
  Throttled,
  TimeoutRejected
] as const
const Name = Schema.Literals(Object.keys(rejections) as Array<keyof typeof rejections>)

it.live("A rejection that an endpoint declares has its status and its wait, and reaches the client typed", () =>
  Effect.gen(function* () {
    const api = HttpApi.make("api").add(
      HttpApiGroup.make("calls").add(HttpApiEndpoint.get("fail", "/:name", { params: { name: Name }, error: classes }))
    )
    const handlers = HttpApiBuilder.group(api, "calls", (group) =>
      group.handle("fail", ({ params }) => Effect.fail(rejections[params.name]))
    )
    const baseUrl = yield* serve(HttpApiBuilder.layer(api).pipe(Layer.provide(handlers)))
    const client = yield* HttpApiClient.make(api, { baseUrl })
    const sent: Record<string, unknown> = {}
    for (const name of Name.literals) {
      const { headers, status } = yield* HttpClient.get(`${baseUrl}/${name}`)
      sent[name] = [status, headers["retry-after"]].join()
      expect(yield* Effect.flip(client.calls.fail({ params: { name } }))).toEqual(rejections[name])
    }
    expect(sent).toEqual({
      limited: "429,3",
      hopeless: "429,",
      broken: "503,1",
      isolated: "503,",
      full: "503,",
      throttled: "503,",
      late: "504,"
    })
  }).pipe(Effect.provide(FetchHttpClient.layer))
)

describe("A rejection that came over RPC", () => {
  const group = RpcGroup.make(Rpc.make("fail", { payload: { name: Name }, error: Schema.Union(classes) }))

  const calling = (name: keyof typeof rejections) =>
    Effect.gen(function* () {
      const seen = { calls: 0 }
      const handlers = group.toLayer({
        fail: (asked) => Effect.suspend(() => (seen.calls++, Effect.fail(rejections[asked.name])))
      })
      const url = yield* serve(
        RpcServer.layerHttp({ group, path: "/rpc", protocol: "http" }).pipe(
          Layer.provide([handlers, RpcSerialization.layerJson])
        )
      )
      const protocol = RpcClient.layerProtocolHttp({ url: `${url}/rpc` }).pipe(
        Layer.provide([FetchHttpClient.layer, RpcSerialization.layerJson])
      )
      const client = yield* Effect.provide(RpcClient.make(group), yield* Layer.build(protocol))
      return { seen, call: client.fail({ name }) }
    })

  it.live.each(["limited", "full"] as const)("is a refusal to a throttle: %s", (name) =>
    Effect.gen(function* () {
      const { call, seen } = yield* calling(name)
      yield* Random.withSeed(times(100, endOf(call.pipe(yield* Throttle.make()))), 1)
      expect(seen.calls).toSatisfy((calls) => calls >= 20 && calls < 35)
    })
  )

  it.live.each([
    ["limited", "Closed"],
    ["full", "Open"],
    ["broken", "Open"],
    ["late", "Open"]
  ] as const)("%s leaves a breaker %s", ([name, state]) =>
    Effect.gen(function* () {
      const breaker = yield* CircuitBreaker.make({ consecutiveFailures: 2 })
      yield* times(2, endOf(breaker((yield* calling(name)).call)))
      expect(yield* breaker.state).toBe(state)
    })
  )

  it.live("is retried as a 503 is", () =>
    Effect.gen(function* () {
      const { call, seen } = yield* calling("broken")
      expect([yield* endOf(call.pipe(Retry.make({ delay: 0 }))), seen.calls]).toEqual(["BrokenCircuit", 4])
    })
  )
})

describe("HttpLimit in an HttpApi", () => {
  class Limit extends HttpApiMiddleware.Service<Limit>()("Limit", { error: HttpLimit.errors }) {}
  class Missing extends Schema.TaggedError<Missing>()("Missing", {}, { httpApiStatus: 404 }) {}
  class Down extends Schema.TaggedError<Down>()("Down", {}) {}
  const endpoints = HttpApiGroup.make("items").add(
    HttpApiEndpoint.get("get", "/:id", {
      params: { id: Schema.FiniteFromString },
      success: Schema.String,
      error: [Missing, Down, BrokenCircuit]
    })
  )
  const api = HttpApi.make("api").add(endpoints).middleware(Limit)
  const handlers = HttpApiBuilder.group(api, "items", (group) =>
    group.handle("get", ({ params: { id } }) =>
      id === 404 ? Effect.fail(new Missing()) : id === 500 ? Effect.fail(new Down()) : Effect.succeed("item")
    )
  )

  const behind = (strategy: Strategy.Strategy<BrokenCircuit | IsolatedCircuit | RateLimiterRejected>) =>
    Effect.gen(function* () {
      const limit = Layer.effect(Limit, HttpLimit.make(strategy))
      const baseUrl = yield* serve(HttpApiBuilder.layer(api).pipe(Layer.provide(handlers), Layer.provide(limit)))
      const client = yield* HttpApiClient.make(api, { baseUrl })
      return { baseUrl, get: (id: number) => client.items.get({ params: { id } }) }
    })

  it.live("gives a client typed refusals, with the body of any HttpLimit", () =>
    Effect.gen(function* () {
      const { baseUrl, get } = yield* behind(yield* RateLimiter.make({ name: "user", limit: 1, window: "1 day" }))
      expect(yield* get(1)).toBe("item")
      const breaker = yield* CircuitBreaker.make({ consecutiveFailures: 1 })
      const error = yield* Effect.flip(breaker(get(1)))
      expect(error).toBeInstanceOf(HttpLimit.QuotaExceeded)
      expect(error).toMatchObject({
        "violated-policies": ["user"],
        retryAfter: expect.toSatisfy((wait) => Math.round(Duration.toHours(wait)) === 24)
      })
      expect(yield* breaker.state).toBe("Closed")
      const body = yield* (yield* HttpClient.get(`${baseUrl}/1`)).json
      expect(Object.keys(body as object)).toEqual(["type", "title", "status", "violated-policies"])
    }).pipe(Effect.provide(FetchHttpClient.layer))
  )

  it.live("opens on the server's faults, and not on the client's", () =>
    Effect.gen(function* () {
      const { baseUrl, get } = yield* behind(
        yield* CircuitBreaker.make({ consecutiveFailures: 2, breakDuration: "1 hour" })
      )
      for (const path of ["404", "404", "x", "x"]) yield* HttpClient.get(`${baseUrl}/${path}`)
      expect(yield* Effect.forEach([500, 404, 500, 1], (id) => endOf(get(id)))).toEqual([
        "Down",
        "Missing",
        "Down",
        "ReducedCapacity"
      ])
    }).pipe(Effect.provide(FetchHttpClient.layer))
  )
})

it.live.each(["/response", "/failure", "/defect"])(
  "A breaker in front of a router ignores 404s, and opens on the 500s of %s",
  (path) =>
    Effect.gen(function* () {
      const url = yield* serve(
        Layer.mergeAll(
          HttpRouter.add("GET", "/response", HttpServerResponse.empty({ status: 500 })),
          HttpRouter.add("GET", "/failure", Effect.fail("down") as Effect.Effect<never>),
          HttpRouter.add("GET", "/defect", Effect.die("bug")),
          HttpRouter.middleware(
            HttpLimit.make(CircuitBreaker.make({ consecutiveFailures: 3, breakDuration: "1 hour" })),
            { global: true }
          )
        )
      )
      const statuses = (to: string) =>
        times(
          4,
          Effect.map(HttpClient.get(url + to), ({ status }) => status)
        )
      expect([yield* statuses("/favicon.ico"), yield* statuses(path)]).toEqual([
        [404, 404, 404, 404],
        [500, 500, 500, 503]
      ])
    }).pipe(Effect.provide(FetchHttpClient.layer))
)
