/**
 * Serves the status page at /admin over live traffic, with /metrics and /health beside it, while it follows a file:
 * `npm run example:operate`.
 *
 * PORT (3000) and PIPELINES_FILE (pipelines.yaml beside this file) change where it listens and what it follows.
 * TRAFFIC=false leaves the calls to you.
 */
import { Admin } from "effect-resilience/admin"
import { createServer } from "node:http"
import { fileURLToPath } from "node:url"
import * as NodeFileSystem from "@effect/platform-node/NodeFileSystem"
import * as NodeHttpServer from "@effect/platform-node/NodeHttpServer"
import * as NodeRuntime from "@effect/platform-node/NodeRuntime"
import { Clock, Config, Data, Effect, Layer } from "effect"
import { HttpRouter, HttpServer, HttpServerResponse } from "effect/http"
import { PrometheusMetrics } from "effect/observability"
import { Telemetry } from "effect-resilience"
import { Registry } from "effect-resilience/config"
import { startTraffic } from "./traffic.ts"

class Outage extends Data.TaggedError("Outage") {}

const countStock = Effect.as(Effect.sleep("5 millis"), { inStock: 12 })

const stock = countStock.pipe(
  Registry.protect<Outage>("inventory").with({ operation: "countStock" }),
  Effect.match({
    onSuccess: (body) => HttpServerResponse.jsonUnsafe(body),
    onFailure: ({ _tag }) => HttpServerResponse.jsonUnsafe({ error: _tag }, { status: 503 })
  })
)

const health = Registry.Registry.use((registry) => Effect.map(registry.snapshot, HttpServerResponse.jsonUnsafe))

/** Down for the last 15 s of each minute. */
const shipping = Effect.map(Clock.currentTimeMillis, (time) =>
  HttpServerResponse.empty({ status: time % 60_000 < 45_000 ? 200 : 503 })
)

// It listens on loopback alone. A real service checks who is asking.
const admin = Admin.make({
  title: "Shop",
  // The keys here are the names of tenants, which are no secret.
  keyLabel: (key) => key,
  authorize: (request) => /^(127\.0\.0\.1|localhost):/.test(request.headers.get("host") ?? "")
})

const traffic = Effect.gen(function* () {
  const origin = yield* HttpServer.addressFormattedWith(Effect.succeed)
  yield* Effect.log(`The status page is at ${origin}/admin`)
  if (yield* Config.withDefault(Config.Boolean("TRAFFIC"), true)) yield* startTraffic(origin)
})

const routes = Layer.mergeAll(
  HttpRouter.add("GET", "/shipping", shipping),
  admin.routes("/admin"),
  HttpRouter.add("GET", "/stock", stock),
  HttpRouter.add("GET", "/health", health),
  PrometheusMetrics.layerHttp()
)

const main = Effect.gen(function* () {
  const port = yield* Config.withDefault(Config.Int("PORT"), 3000)
  const beside = fileURLToPath(new URL("pipelines.yaml", import.meta.url))
  const file = yield* Config.withDefault(Config.String("PIPELINES_FILE"), beside)
  const registry = Registry.layerFile(file, {
    attach: { outage: () => new Outage() },
    allowChaos: true,
    overrides: "RESILIENCE"
  })
  return yield* HttpRouter.serve(routes, { disableLogger: true }).pipe(
    Layer.merge(Layer.effectDiscard(traffic)),
    Layer.provide(NodeHttpServer.layer(createServer, { host: "127.0.0.1", port })),
    Layer.provide(registry),
    Layer.provide([Telemetry.layer({ logs: { burst: 1 } }), admin.layer, NodeFileSystem.layer]),
    Layer.launch
  )
})

NodeRuntime.runMain(main)
