import { connect, createServer } from "node:net"
import { setTimeout } from "node:timers/promises"
import { expect, it } from "@effect/vitest"
import { Effect, Schema } from "effect"
import { Caching, RateLimiter } from "effect-resilience"
import { endOf } from "../support/tools.ts"
import { listen, type Server } from "./server.ts"
import { client, describeRedis, freshName, storeOn, until, useServer } from "./support.ts"

const large = "v".repeat(2_000_000)

/** A link on which the first large piece of a reply is held back for `millis`, and all behind it. */
const slowLinkTo = (server: Server, millis: number) =>
  Effect.acquireRelease(
    Effect.promise(async () => {
      const proxy = createServer((near) => {
        const far = connect(server.port, "127.0.0.1")
        let bytes = 0
        near.pipe(far)
        far.on("data", (data) => {
          near.write(data)
          if (bytes < 500_000 && (bytes += data.length) >= 500_000)
            void setTimeout(millis, far.pause()).then(() => far.resume())
        })
        for (const socket of [near, far])
          socket.on("error", () => {}).on("close", () => (near.destroy(), far.destroy()))
      })
      return { proxy, port: await listen(proxy) }
    }),
    ({ proxy }) => Effect.sync(() => proxy.close())
  )

describeRedis.each([false, true])("Large cache values (cluster: %s)", (cluster) => {
  const server = useServer(cluster)
  const options = { schema: Schema.String, ttl: "1 hour" } as const

  it.live.each([false, true])("are read by no script, and not written again by a hit (sliding: %s)", (sliding) =>
    Effect.gen(function* () {
      const [redis, store, name] = [yield* client(server), yield* storeOn(server), freshName()]
      const cache = (yield* Caching.make({ ...options, name, store, sliding })).with({ key: "k" })
      yield* cache(Effect.succeed(large))
      yield* redis.send("CONFIG", "SET", "slowlog-log-slower-than", "0")
      yield* redis.send("SLOWLOG", "RESET")
      expect((yield* cache(Effect.succeed("loaded"))).length).toBe(large.length)
      // A script's commands are logged with no client's port.
      const log = yield* redis.send<Array<[number, number, number, Array<string>, string]>>("SLOWLOG", "GET", "100")
      const onEntry = log.filter(
        ([, , , [command, ...args]]) =>
          !/^eval/i.test(command!) && args.includes(`effect-resilience:v1:cache:{${name}}:k`)
      )
      expect(onEntry.map(([, , , [command], from]) => [command, from.startsWith("127.0.0.1")]).toReversed()).toEqual([
        ["MGET", true],
        ...(sliding ? [["PEXPIRE", false]] : [])
      ])
    })
  )

  it.live("lift no spent limit, though one takes longer than the timeout to arrive", () =>
    Effect.gen(function* () {
      const [name, near] = [freshName(), yield* storeOn(server)]
      const cacheOn = (store: typeof near) => Caching.make({ ...options, name, store })
      yield* (yield* cacheOn(near)).with({ key: "k" })(Effect.succeed(large))
      const limit = { name, limit: 1, window: "1 hour" } as const
      yield* (yield* RateLimiter.make({ ...limit, store: near })).acquire()

      const store = yield* storeOn(yield* slowLinkTo(server, 1500), { timeout: 500, onOutage: "allow" })
      const hit = (yield* cacheOn(store)).with({ key: "k" })(Effect.succeed("loaded"))
      const behind = Effect.flatMap(RateLimiter.make({ ...limit, store }), (limiter) => endOf(limiter.acquire()))
      const [values, ending] = yield* Effect.all(
        [Effect.replicateEffect(hit, 25, { concurrency: 25 }), Effect.delay(behind, 50)],
        { concurrency: 2 }
      )
      expect([new Set(values.map(({ length }) => length)), ending]).toEqual([
        new Set([large.length]),
        "RateLimiterRejected"
      ])
    })
  )

  it.live("are written one to a script call", () =>
    Effect.gen(function* () {
      const [redis, store] = [yield* client(server), yield* storeOn(server)]
      const cache = yield* Caching.make({ ...options, name: freshName(), store })
      yield* redis.send("CONFIG", "SET", "slowlog-log-slower-than", "0", "slowlog-max-len", "1000")
      yield* redis.send("SLOWLOG", "RESET")
      yield* Effect.forEach([1, 2, 3, 4], (key) => cache.with({ key })(Effect.succeed(large)), { concurrency: 4 })
      const log = yield* redis.send<Array<[number, number, number, Array<string>]>>("SLOWLOG", "GET", "1000")
      const values = log.map(([, , , args]) => args.filter((argument) => argument.startsWith('"vvv')).length)
      expect(values.filter((count) => count > 0)).toEqual([1, 1, 1, 1])
    })
  )

  it.live("of a sliding cache stay fresh by a hit, and a new value does not inherit that", () =>
    Effect.gen(function* () {
      const [store, name] = [yield* storeOn(server), freshName()]
      const entry = `effect-resilience:v1:cache:{${name}}:k`
      const shared = { ...options, name, store, staleIfError: "1 hour" } as const
      const sliding = yield* Caching.make({ ...shared, sliding: true })
      const get = (value: string) => sliding.with({ key: "k" })(Effect.succeed(value))
      yield* Effect.andThen(get("first"), get("second"))
      server.cli("SET", entry, server.cli("GET", entry).replace(/ \S+/, " 1"), "KEEPTTL")
      expect(yield* get("third")).toBe("first")
      yield* sliding.invalidate("k")
      const brief = (yield* Caching.make({ ...shared, ttl: 1 })).with({ key: "k" })
      expect(yield* brief(Effect.succeed("fourth"))).toBe("fourth")
      yield* until(brief(Effect.succeed("fifth")), "fifth")
    })
  )
})
