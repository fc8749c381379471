import { connect, createServer, type Socket } from "node:net"
import { NodeRedis } from "@effect/platform-node"
import { afterAll, beforeAll, describe } from "@effect/vitest"
import { Context, Effect, Layer, Logger, Schedule } from "effect"
import { Redis } from "effect/persistence"
import { RedisStore } from "effect-resilience/redis"
import { hasRedis } from "./notice.ts"
import { listen, Server } from "./server.ts"

/** Without the binary the Redis tests are skipped, unless `REQUIRE_REDIS` is set, as it is in CI. */
export const describeRedis = describe.skipIf(!hasRedis && process.env["REQUIRE_REDIS"] === undefined)

/** One server for the tests of the enclosing `describe`. */
export const useServer = (cluster = false) => {
  const server = new Server()
  beforeAll(() => server.start(cluster))
  afterAll(() => server.stop())
  return server
}

/** A connection of its own, as another process would have. */
export const client = (server: { readonly port: number }) =>
  Effect.suspend(() =>
    Layer.build(NodeRedis.layer({ socket: { host: "127.0.0.1", port: server.port, reconnectStrategy: 150 } }))
  ).pipe(
    Effect.provide(Logger.layer([])),
    Effect.map((context) => Context.get(context, Redis.Redis)),
    Effect.orDie
  )

/** The timeout is long by default, so that a busy machine does not look like an outage. */
export const storeOn = <Mode extends RedisStore.OnOutage = "local">(
  server: { readonly port: number },
  options: RedisStore.Options<Mode> = {}
) => Effect.provideServiceEffect(RedisStore.make({ timeout: 10_000, ...options }), Redis.Redis, client(server))

let names = 0
export const freshName = () => `test-${process.pid}-${names++}`

/** Waits until the effect gives the value, and dies if it does not within 20 s. */
export const until = <A, E>(effect: Effect.Effect<A, E>, expected: A) =>
  effect.pipe(
    Effect.repeat({ until: (value) => value === expected, schedule: Schedule.spaced(10) }),
    Effect.timeoutOrElse({
      duration: 20_000,
      orElse: () => Effect.die(new Error(`It never became ${String(expected)}`))
    })
  )

/** The number of scripts that the server has run. */
export const scriptCalls = (redis: Redis.Redis["Service"]) =>
  Effect.map(redis.send<string>("INFO", "commandstats"), (info) =>
    [...info.matchAll(/cmdstat_eval(?:sha)?:calls=(\d+)/g)].reduce((sum, [, calls]) => sum + Number(calls), 0)
  )

/** Stands between clients and the server. It can refuse connections, or hold their traffic back without a word. */
export const proxyTo = (server: Server) =>
  Effect.acquireRelease(
    Effect.promise(async () => {
      const sockets = new Set<Socket>()
      let mode: "pass" | "refuse" | "swallow" = "pass"
      const proxy = createServer((near) => {
        if (mode === "refuse") return void near.destroy()
        const upstream = connect(server.port, "127.0.0.1")
        near.on("data", (data) => upstream.write(data))
        upstream.on("data", (data) => near.write(data))
        for (const socket of [near, upstream])
          socket.on("error", () => {}).on("close", () => [near, upstream].forEach((end) => end.destroy()))
        sockets.add(near)
        if (mode === "swallow") near.pause()
      })
      const set = (next: typeof mode) => {
        mode = next
        for (const socket of sockets) socket[({ pass: "resume", refuse: "destroy", swallow: "pause" } as const)[next]]()
      }
      return { port: await listen(proxy), set, close: () => (set("refuse"), proxy.close()) }
    }),
    (proxy) => Effect.sync(proxy.close)
  )
