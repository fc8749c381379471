/** Three masters with a replica each, through the cluster clients of ioredis and node-redis. */
import { afterAll, beforeAll, describe, expect, it } from "@effect/vitest"
import { Effect, Schema } from "effect"
import { Caching, RateLimiter } from "effect-resilience"
import { RedisStore } from "effect-resilience/redis"
import { Cluster } from "ioredis"
import { createCluster } from "redis"
import { vi } from "vitest"
import { endOf, times } from "../support/tools.ts"
import { contract } from "./contract.ts"
import { Server } from "./server.ts"
import { describeRedis, freshName, until } from "./support.ts"

const nodes = Array.from({ length: 6 }, () => new Server())
const eventually = (check: () => unknown) => vi.waitFor(check, { timeout: 40_000, interval: 100 })
const idOf = (node: Server) => node.cli("CLUSTER", "MYID")
const slotOf = (key: string) => nodes[0]!.cli("CLUSTER", "KEYSLOT", key)
const masters = () => nodes.filter((node) => node.cli("ROLE").startsWith("master"))
const masterOf = (key: string) => masters().find((node) => !node.cli("EXISTS", key).startsWith("MOVED"))!
const limiterKey = (name: string) => `effect-resilience:v1:limiter:{${name}}`

/** Every node knows all six and has the same layout, and each replica is in step. */
const settled = () =>
  eventually(() => {
    const layouts = nodes.map((node) =>
      node
        .cli("CLUSTER", "NODES")
        .split("\n")
        .map((line) => line.split(" "))
    )
    const views = layouts.map((lines) =>
      lines
        .map(([id, , , master, , , , , ...slots]) => [id, master, ...slots].join())
        .toSorted()
        .join()
    )
    expect([new Set(views).size, layouts[0]!.length]).toEqual([1, 6])
    expect(nodes.filter((node) => node.cli("INFO", "replication").includes("master_link_status:up"))).toHaveLength(3)
    for (const node of nodes) expect(node.cli("CLUSTER", "INFO")).toContain("cluster_state:ok")
  })

const clients: Record<string, () => { client: RedisStore.Client; end: () => void }> = {
  ioredis: () => {
    const client = new Cluster([{ host: "127.0.0.1", port: nodes[0]!.port }])
    return { client, end: () => client.disconnect() }
  },
  "node-redis": () => {
    const client = createCluster({ rootNodes: [{ url: `redis://127.0.0.1:${nodes[0]!.port}` }] })
    return { client, end: () => client.destroy() }
  }
}

describeRedis("A Cluster", () => {
  beforeAll(async () => {
    for (const node of nodes) await node.start("member")
    const addresses = nodes.map(({ port }) => `127.0.0.1:${port}`)
    nodes[0]!.cli("--cluster", "create", ...addresses, "--cluster-replicas", "1", "--cluster-yes")
    await settled()
  }, 180_000)
  afterAll(() => Promise.all(nodes.map((node) => node.stop())))

  describe.each(Object.entries(clients))("through %s", (_, connect) => {
    const storeWith = <Mode extends RedisStore.OnOutage = "local">(options: RedisStore.Options<Mode> = {}) =>
      Effect.gen(function* () {
        const { client } = yield* Effect.acquireRelease(Effect.sync(connect), ({ end }) => Effect.sync(end))
        const store = yield* Effect.acquireRelease(
          Effect.sync(() => RedisStore.fromClient(client, { timeout: 10_000, ...options })),
          (made) => Effect.promise(() => made.close())
        )
        // Once a limit can be read, the client has connected.
        const probe = yield* RateLimiter.make({ name: freshName(), store, limit: 1, window: 1000 })
        yield* until(Effect.andThen(Effect.exit(probe.stats), store.available), true)
        return store
      })

    const checked = Effect.acquireRelease(storeWith(), (store) =>
      Effect.map(store.available, (up) => expect(up).toBe(true))
    )
    contract(Effect.map(checked, (store) => ({ name: `{${freshName()}}:é`, store })))

    /** Names whose limiters live on different masters. */
    const apart = () => {
      const first = freshName()
      for (;;) {
        const second = freshName()
        if (masterOf(limiterKey(first)) !== masterOf(limiterKey(second))) return [first, second] as const
      }
    }
    const hourly = { window: "1 hour", limit: 3 } as const

    it.live("loses only the keys of a master that is frozen", () =>
      Effect.gen(function* () {
        const store = yield* storeWith({ timeout: 1500, onOutage: "reject" })
        const names = apart()
        const [sick, healthy] = yield* Effect.forEach(names, (name) => RateLimiter.make({ name, store, ...hourly }))
        yield* Effect.andThen(Effect.sleep(1200), Effect.all([sick!.acquire(), healthy!.acquire()]))
        const frozen = masterOf(limiterKey(names[0]))
        yield* Effect.acquireUseRelease(
          Effect.sync(() => frozen.signal("SIGSTOP")),
          () =>
            Effect.gen(function* () {
              expect(yield* endOf(sick!.acquire())).toBe("StoreUnavailable")
              expect(yield* times(3, endOf(healthy!.acquire()))).toEqual(["ok", "ok", "RateLimiterRejected"])
            }),
          () => Effect.sync(() => frozen.signal("SIGCONT"))
        )
        yield* until(store.available, true)
      })
    )

    it.live("keeps a spent limit while a cache's slot migrates, and both after", () =>
      Effect.gen(function* () {
        const store = yield* storeWith()
        const [name, other] = apart()
        const cache = yield* Caching.make({ name, store, schema: Schema.Number, ttl: "1 hour" })
        const limiter = RateLimiter.make({ name: other, store, ...hourly })
        yield* Effect.all([
          cache.with({ key: "kept" })(Effect.succeed(1)),
          Effect.flatMap(limiter, (made) => made.acquire(3))
        ])
        const [slot, from] = [slotOf(limiterKey(name)), masterOf(limiterKey(name))]
        const to = masters().find((node) => node !== from)!
        to.cli("CLUSTER", "SETSLOT", slot, "IMPORTING", idOf(from))
        from.cli("CLUSTER", "SETSLOT", slot, "MIGRATING", idOf(to))
        const missed = yield* cache.with({ key: "new" })(Effect.succeed(2))
        const during = [missed, yield* endOf((yield* limiter).acquire()), yield* store.available]
        const keys = from.cli("CLUSTER", "GETKEYSINSLOT", slot, "100").split("\n")
        from.cli("MIGRATE", "127.0.0.1", String(to.port), "", "0", "20000", "KEYS", ...keys)
        for (const node of [to, ...masters()]) node.cli("CLUSTER", "SETSLOT", slot, "NODE", idOf(to))
        yield* Effect.promise(settled)
        expect(during).toEqual([2, "RateLimiterRejected", true])
        expect(yield* cache.with({ key: "kept" })(Effect.succeed(3))).toBe(1)
      })
    )

    it.live("keeps what is used across a failover", () =>
      Effect.gen(function* () {
        const [store, name] = [yield* storeWith({ onOutage: "reject" }), freshName()]
        const limiter = yield* RateLimiter.make({ name, store, ...hourly })
        yield* limiter.acquire(2)
        const master = masterOf(limiterKey(name))
        const replica = nodes.find((node) => node.cli("INFO", "replication").includes(`master_port:${master.port}`))!
        yield* Effect.promise(async () => {
          await eventually(() => expect(replica.cli("KEYS", limiterKey(name))).toBe(limiterKey(name)))
          replica.cli("CLUSTER", "FAILOVER", "TAKEOVER")
          await eventually(() => expect(master.cli("ROLE")).toMatch(/^slave/))
          await settled()
        })
        yield* until(endOf(limiter.stats), "ok")
        expect(yield* times(2, endOf(limiter.acquire()))).toEqual(["ok", "RateLimiterRejected"])
      })
    )
  })
})
