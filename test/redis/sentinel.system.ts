/** A master, a replica and a Sentinel, through the Sentinel clients of ioredis and node-redis. */
import { afterEach, beforeEach, expect, it } from "@effect/vitest"
import { Effect, Schema } from "effect"
import { Caching, RateLimiter } from "effect-resilience"
import { RedisStore } from "effect-resilience/redis"
import { Redis as IoRedis } from "ioredis"
import { createSentinel } from "redis"
import { vi } from "vitest"
import { endOf, times } from "../support/tools.ts"
import { Server } from "./server.ts"
import { describeRedis, until } from "./support.ts"

const [master, replica, sentinel] = [new Server(), new Server(), new Server()]
const eventually = (check: () => unknown) => vi.waitFor(check, { timeout: 40_000, interval: 100 })

const clients: Record<string, () => { client: RedisStore.Client; end: () => unknown }> = {
  ioredis: () => {
    const sentinels = [{ host: "127.0.0.1", port: sentinel.port }]
    const client = new IoRedis({ name: "main", sentinels, failoverDetector: true })
    return { client, end: () => client.disconnect() }
  },
  "node-redis": () => {
    const client = createSentinel({ name: "main", sentinelRootNodes: [{ host: "127.0.0.1", port: sentinel.port }] })
    return { client, end: () => client.destroy() }
  }
}

describeRedis.each(Object.keys(clients))("Sentinel, through %s,", (name) => {
  beforeEach(async () => {
    await Promise.all([master.start(), replica.start()])
    master.cli("CONFIG", "SET", "repl-diskless-sync-delay", "0")
    replica.cli("REPLICAOF", "127.0.0.1", String(master.port))
    await eventually(() => expect(replica.cli("INFO", "replication")).toContain("master_link_status:up"))
    await sentinel.watch(master)
    await eventually(() => expect(sentinel.cli("SENTINEL", "REPLICAS", "main")).toMatch(/master-link-status\nok/))
  }, 180_000)
  afterEach(() => Promise.all([master, replica, sentinel].map((server) => server.stop())))

  it.live.each(["dies", "freezes"])("goes on with the replica's limit and cache when the master %s", (fate) =>
    Effect.gen(function* () {
      const { client } = yield* Effect.acquireRelease(Effect.sync(clients[name]!), ({ end }) =>
        Effect.promise(async () => end())
      )
      const store = yield* Effect.acquireRelease(
        Effect.sync(() => RedisStore.fromClient(client, { timeout: 500, onOutage: "reject" })),
        (made) => Effect.promise(() => made.close())
      )
      const limiter = yield* RateLimiter.make({ name: "n", store, limit: 3, window: "1 hour" })
      const cache = (yield* Caching.make({ name: "n", store, schema: Schema.Number, ttl: "1 hour" })).with({ key: "k" })
      yield* Effect.all([until(endOf(limiter.stats), "ok"), limiter.acquire(2), cache(Effect.succeed(1))])
      yield* until(
        Effect.sync(() => replica.cli("EXISTS", "effect-resilience:v1:cache:{n}:k")),
        "1"
      )
      yield* Effect.promise(async () => (fate === "dies" ? master.stop() : master.signal("SIGSTOP")))
      expect(yield* endOf(limiter.stats)).toBe("StoreUnavailable")
      yield* until(endOf(limiter.stats), "ok")
      expect(yield* times(2, endOf(limiter.acquire()))).toEqual(["ok", "RateLimiterRejected"])
      expect(yield* cache(Effect.succeed(2))).toBe(1)
    })
  )
})
