/** One process of a service that shares its state through Redis. It prints its address, and `/call?key` makes a call. */
import { createServer } from "node:http"
import * as NodeHttpServer from "@effect/platform-node/NodeHttpServer"
import * as NodeRedis from "@effect/platform-node/NodeRedis"
import { Effect, Layer, Logger } from "effect"
import { HttpRouter, HttpServer, HttpServerResponse } from "effect/http"
import { CircuitBreaker, Keyed, Pipeline, RateLimiter } from "effect-resilience"
import { Admin } from "effect-resilience/admin"
import { RedisStore } from "effect-resilience/redis"

const [port, prefix] = process.argv.slice(2)
const admin = Admin.make({ authorize: () => true, keyLabel: String })

const calls = HttpRouter.use(
  Effect.fn(function* (router) {
    const store = yield* RedisStore.make({ prefix, timeout: 5000 })
    const pipeline = yield* Pipeline.make("reports", [
      Keyed.make(() => Pipeline.make("tenant", [CircuitBreaker.make({ name: "circuit", store })])),
      RateLimiter.make({ name: "quota", store, algorithm: "tokenBucket", limit: 3, window: "1 day" })
    ])
    const call = (key) =>
      Effect.match(Effect.void.pipe(pipeline.with({ key })), { onSuccess: () => "ok", onFailure: ({ _tag }) => _tag })
    yield* router.add("GET", "/call", ({ url }) =>
      call(url.split("?")[1]).pipe(Effect.map(HttpServerResponse.text), Effect.provide(admin.layer))
    )
  })
)

const announce = Layer.effectDiscard(HttpServer.addressFormattedWith((url) => Effect.sync(() => console.log(url))))

await Effect.runPromise(
  announce.pipe(
    Layer.provide(HttpRouter.serve(Layer.merge(calls, admin.routes("/admin")), { disableLogger: true })),
    Layer.provide([
      NodeHttpServer.layer(createServer, { host: "127.0.0.1", port: 0 }),
      NodeRedis.layer({ socket: { host: "127.0.0.1", port: Number(port), reconnectStrategy: 150 } }),
      admin.layer
    ]),
    Layer.provide(Logger.layer([])),
    Layer.launch
  )
)
