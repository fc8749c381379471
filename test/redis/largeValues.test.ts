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

  it.live.each([false, true])("pass through no script, and are not written again by a hit (sliding: %s)", (sliding) =>
    Effect.gen(function* () {
      const [redis, store, name] = [yield* client(server), yield* storeOn(server), freshName()]
      const cache = (yield* Caching.make({ ...options, name, store, sliding })).with({ key: "k" })
      yield* redis.send("CONFIG", "SET", "slowlog-log-slower-than", "0", "slowlog-max-len", "1000")
      yield* redis.send("SLOWLOG", "RESET")
      yield* cache(Effect.succeed(large))
      expect((yield* cache(Effect.succeed("loaded"))).length).toBe(large.length)
      const log = yield* redis.send<Array<[number, number, number, Array<string>, string]>>("SLOWLOG", "GET", "1000")
      const commands = log.toReversed().flatMap(([, , , [command, ...args]]) => {
        // A script's own commands are logged too.
        const hasKey = !/^eval/i.test(command!) && args.includes(`effect-resilience:v1:cache:{${name}}:k:value`)
        const hasValue = args.some((argument) => argument.includes("vvv"))
        return hasKey || hasValue ? command : []
      })
      expect(commands).toEqual(["MGET", "MGET", "SET", "MGET", ...(sliding ? ["PEXPIRE"] : [])])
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

  it.live("leave nothing behind when they are invalidated, overtaken or replaced by a small one", () =>
    Effect.gen(function* () {
      const name = freshName()
      const make = Effect.flatMap(storeOn(server), (store) =>
        Caching.make({ ...options, name, store, ttl: 1, staleIfError: "1 hour" })
      )
      const [cache, other] = [yield* make, yield* make]
      const load = (work: Effect.Effect<string>) => Effect.delay(cache.with({ key: "k" })(work), 5)
      const kept = Effect.sync(() => server.cli("EXISTS", `effect-resilience:v1:cache:{${name}}:k:value`))
      const steps: Array<Effect.Effect<unknown, unknown>> = [
        load(Effect.succeed(large)),
        other.invalidate("k"),
        load(Effect.as(Effect.orDie(other.invalidate("k")), large)),
        load(Effect.succeed(large)),
        load(Effect.succeed("small"))
      ]
      expect(yield* Effect.forEach(steps, (step) => Effect.andThen(step, kept))).toEqual(["1", "0", "0", "1", "0"])
    })
  )

  it.live("are a miss if another write has replaced the value but not the entry", () =>
    Effect.gen(function* () {
      const [store, name] = [yield* storeOn(server), freshName()]
      const cache = (yield* Caching.make({ ...options, name, store })).with({ key: "k" })
      yield* cache(Effect.succeed(large))
      server.cli("SET", `effect-resilience:v1:cache:{${name}}:k:value`, '@other "outdated"')
      expect(yield* cache(Effect.succeed("loaded"))).toBe("loaded")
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
