/** Effect's RPC over a TCP socket on loopback. */
import { NodeSocket, NodeSocketServer } from "@effect/platform-node"
import { describe, expect, it } from "@effect/vitest"
import { Context, Deferred, Duration, Effect, Fiber, Layer, Schema, Stream } from "effect"
import { Rpc, RpcClient, RpcGroup, RpcMiddleware, RpcSerialization, RpcServer } from "effect/rpc"
import { SocketServer } from "effect/socket"
import {
  Bulkhead,
  CircuitBreaker,
  Execution,
  Keyed,
  Pipeline,
  RateLimiter,
  Retry,
  Strategy,
  Timeout
} from "effect-resilience"
import { Guard } from "effect-resilience/promise"
import { RpcLimit } from "effect-resilience/rpc"
import { until } from "../http/support.ts"
import { defectOf, endOf, start, tick, times } from "../support/tools.ts"

class Limit extends RpcMiddleware.Service<Limit>()("Limit", { error: RpcLimit.error }) {}
class Down extends Schema.TaggedError<Down>()("Down", {}) {}
class Missing extends Schema.TaggedError<Missing>()("Missing", {}) {}

const error = Schema.Union([Down, Missing])
const group = RpcGroup.make(
  Rpc.make("ask", { success: Schema.String, error }),
  Rpc.make("watch", { success: Schema.String, error, stream: true })
).middleware(Limit)

type Answer = Effect.Effect<string, Down | Missing | typeof RpcLimit.error.Type>

/** Starts a server whose two RPCs give `answer`, and gives a client that propagates. */
const connect = (strategy: Strategy.Any | Effect.Effect<Strategy.Any>, options: RpcLimit.Options, answer: Answer) =>
  Effect.gen(function* () {
    // The middleware's errors can be sent, though a handler's type does not allow them.
    const own = answer as Effect.Effect<string, Down | Missing>
    const handlers = group.toLayer({
      ask: () => own,
      watch: () => Stream.concat(Stream.fromEffect(own), Stream.never)
    })
    const server = yield* RpcServer.layer(group).pipe(
      Layer.provide([
        handlers,
        Layer.effect(Limit, RpcLimit.make(strategy, options)),
        RpcServer.layerProtocolSocketServer
      ]),
      Layer.provideMerge([NodeSocketServer.layer({ port: 0, host: "127.0.0.1" }), RpcSerialization.layerNdjson]),
      Layer.build
    )
    const { port } = Context.get(server, SocketServer.SocketServer).address as { readonly port: number }
    const protocol = RpcClient.layerProtocolSocket().pipe(
      Layer.provide([NodeSocket.layerNet({ port, host: "127.0.0.1" }), RpcSerialization.layerNdjson]),
      Layer.merge(RpcMiddleware.layerClient(Limit, RpcLimit.propagate))
    )
    return yield* Effect.provide(RpcClient.make(group), yield* Layer.build(protocol))
  })

const roomy = Bulkhead.make({ limit: 100 })
const trusting = { trust: () => true }
const ok = Effect.succeed("ok")
const retry = Retry.make({ delay: 0 })

const summary = ({ priority, remaining }: Execution.Execution) =>
  `${priority} ${remaining && Duration.toMillis(remaining)}`
const seen = Effect.map(Execution.current, summary)
const urgently = Timeout.make(800).with({ priority: "high" })

describe("RpcLimit", () => {
  it.effect("limits each key, and gives the client a typed rejection", () =>
    Effect.gen(function* () {
      const perUser = Keyed.make(() => RateLimiter.make({ limit: 1, window: "1 minute" }))
      const client = yield* connect(perUser, { key: ({ headers }) => headers["user"] }, ok)
      const as = (user: string) => client.ask(undefined, { headers: { user } })
      expect([yield* as("a"), yield* as("b")]).toEqual(["ok", "ok"])
      expect(yield* Effect.flip(as("a"))).toMatchObject({
        _tag: "RateLimiterRejected",
        retryAfter: Duration.minutes(1)
      })
      expect(yield* defectOf(() => RpcLimit.make(perUser))).toContain("all clients would share")
    })
  )

  it.effect("holds a permit for as long as a stream is read", () =>
    Effect.gen(function* () {
      const bulkhead = yield* Bulkhead.make({ limit: 1 })
      const client = yield* connect(bulkhead, {}, ok)
      const first = yield* Deferred.make<string>()
      const reader = yield* start(Stream.runForEach(client.watch(), (item) => Deferred.succeed(first, item)))
      yield* Deferred.await(first)
      expect(yield* endOf(client.ask())).toBe("BulkheadRejected")
      yield* Fiber.interrupt(reader)
      yield* until(() => expect(Effect.runSync(bulkhead.stats).inUse).toBe(0))
    })
  )

  it.effect("gives the handler a trusted caller's deadline and priority, and no stranger's", () =>
    Effect.gen(function* () {
      const [trusted, stranger] = [yield* connect(roomy, trusting, seen), yield* connect(roomy, {}, seen)]
      expect([yield* urgently(trusted.ask()), yield* trusted.ask(), yield* urgently(stranger.ask())]).toEqual([
        "high 800",
        "normal undefined",
        "normal undefined"
      ])
    })
  )

  it.live("gives them to the handler's promise code too", () =>
    Effect.gen(function* () {
      const spy = Strategy.make({ kind: "spy", run: (_, { execution }) => Effect.succeed(summary(execution)) })
      const guard = Guard.make(spy)
      const later = Effect.promise(() => Promise.resolve().then(() => guard.execute(() => "")))
      const client = yield* connect(roomy, trusting, later)
      expect(yield* Timeout.make("1 hour").with({ priority: "low" })(client.ask())).toMatch(/^low 3[56]\d{5}\b/)
    })
  )

  it.effect("sends no deadline for a stream", () =>
    Effect.gen(function* () {
      const client = yield* connect(roomy, trusting, seen)
      expect(yield* urgently(Stream.runCollect(Stream.take(client.watch(), 1)))).toEqual(["high undefined"])
    })
  )

  it.effect("starts no call whose time is up, and interrupts one at its deadline without blame", () =>
    Effect.gen(function* () {
      const breaker = yield* CircuitBreaker.make({ consecutiveFailures: 1 })
      let started = 0
      const hang = Effect.suspend(() => (started++, Effect.never))
      const client = yield* connect(Pipeline.make("server", [breaker, roomy]), trusting, hang)
      const within = (millis: number) =>
        endOf(client.ask(undefined, { headers: { "resilience-timeout": `${millis}` } }))
      expect([yield* within(0), started]).toEqual(["TimeoutRejected", 0])
      const call = yield* start(within(500))
      yield* until(() => expect(started).toBe(1))
      yield* tick(500)
      expect([yield* Fiber.join(call), yield* breaker.state]).toEqual(["TimeoutRejected", "Closed"])
    })
  )

  it.live.each([
    ["a trusted caller", trusting, "ServerGaveUp", 4],
    ["a stranger", {}, "Down", 64]
  ] as const)("lets %s of a chain of services retry in one layer, or in all", ([, options, ending, calls]) =>
    Effect.gen(function* () {
      let made = 0
      const failing = Effect.suspend(() => (made++, Effect.fail(new Down())))
      const last = yield* connect(roomy, options, retry(failing))
      const middle = yield* connect(roomy, options, Effect.catchTag(retry(last.ask()), "RpcClientError", Effect.die))
      expect([yield* endOf(retry(middle.ask())), made]).toEqual([ending, calls])
    })
  )

  it.live("has a client's breaker count a server that has given up", () =>
    Effect.gen(function* () {
      const client = yield* connect(roomy, trusting, retry(Effect.fail(new Down())))
      const breaker = yield* CircuitBreaker.make({ consecutiveFailures: 2, breakDuration: "1 hour" })
      expect(yield* Effect.flip(client.ask())).toMatchObject({ cause: { tag: "Down" } })
      expect(yield* times(3, endOf(breaker(client.ask())))).toEqual(["ServerGaveUp", "ServerGaveUp", "BrokenCircuit"])
    })
  )

  it.live("keeps an error of the handler's own that follows a call which gave up", () =>
    Effect.gen(function* () {
      const lookUp = Effect.andThen(Effect.ignore(retry(Effect.fail(new Down()))), Effect.fail(new Missing()))
      expect(yield* endOf((yield* connect(roomy, trusting, lookUp)).ask())).toBe("Missing")
    })
  )
})
