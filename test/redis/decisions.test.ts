/** A limiter's decisions in Redis: alone or in company, for many keys, and between unlike deploys. */
import { createHash } from "node:crypto"
import { expect, it } from "@effect/vitest"
import { Effect, Fiber, Schema } from "effect"
import { Caching, Keyed, RateLimiter } from "effect-resilience"
import { endOf, millis, start } from "../support/tools.ts"
import { client, describeRedis, freshName, storeOn, useServer } from "./support.ts"
import released from "./version1.json" with { type: "json" }

const keyOf = (name: string) => `effect-resilience:v1:limiter:{${name}}`
const admitted = (endings: ReadonlyArray<string>) => endings.filter((ending) => ending === "ok").length

describeRedis("A shared limiter", () => {
  const server = useServer()

  /** So long that no window ends during a test. A state's `@0.5` is half a window ago. */
  const window = 1e11
  const states = {
    slidingWindow: [
      "@0.01 @0.005 2 0",
      "@0.2 @0.15 2.5 0",
      "@0.2 @0.15 0 3 @0.5 3",
      "@0.01 @0.005 2 9 @1.5 4 @1.2 2 @0.9 1 @0.5 2",
      "@0.3 @0.25 2 6 @1.5 4 @1.2 2",
      "@1.05 @0.99 4 6 @1.5 6",
      "@1.2 @1.1 9 1 @1.5 1",
      "@0.01 @0.005 9 0",
      "nonsense"
    ],
    fixedWindow: ["@0 3", "@0 9", "@1 9", "nonsense"],
    tokenBucket: ["@0.1 3", "@0.01 9.5", "@2 9", "nonsense"]
  }

  it.live.each(
    (["slidingWindow", "fixedWindow", "tokenBucket"] as const).flatMap((algorithm) =>
      states[algorithm].map((state) => ({ algorithm, state }))
    )
  )("decides alike for a call alone and in company: $algorithm at $state", ({ algorithm, state }) =>
    Effect.gen(function* () {
      const store = yield* storeOn(server)
      const field = `${algorithm}:${window}:0`
      const time = algorithm === "fixedWindow" ? Date.now() - (Date.now() % window) : Date.now()
      const planted = state.replace(/@(\S+)/g, (_, ago) => `${Math.round(time - ago * window)}000`)
      const rounded = (word: string) =>
        word.length === 16 && !word.includes(".") ? Math.round((+word / 1000 - time) / 1e8) + 0 : (+word).toFixed(3)
      const decide = Effect.fnUntraced(function* (company: boolean) {
        const name = freshName()
        server.cli("HSET", keyOf(name), field, planted)
        const limiter = yield* RateLimiter.make({ name, store, algorithm, limit: 10, window })
        const [ending] = yield* Effect.all([endOf(limiter.acquire(1.5)), company ? limiter.stats : Effect.void], {
          concurrency: 2
        })
        return [ending, server.cli("HGET", keyOf(name), field).split(" ").map(rounded)]
      })
      expect(yield* decide(false)).toEqual(yield* decide(true))
    })
  )

  it.live("gives each of many limiters that are called together its own limits", () =>
    Effect.gen(function* () {
      const [store, name] = [yield* storeOn(server), freshName()]
      const algorithms = ["slidingWindow", "fixedWindow", "tokenBucket"] as const
      const keyed = yield* Keyed.make((key) =>
        RateLimiter.make({
          name,
          store,
          limits: [
            { algorithm: algorithms[+key % 3], limit: 1 + (+key % 7), window },
            { limit: 5, window: 2 * window }
          ]
        })
      )
      const keys = [...Array(120).keys()]
      const counts = yield* Effect.forEach(
        keys,
        (key) => Effect.map(Effect.replicateEffect(endOf(keyed.with({ key })(Effect.void)), 8), admitted),
        { concurrency: "unbounded" }
      )
      expect(counts).toEqual(keys.map((key) => Math.min(5, 1 + (key % 7))))
    })
  )

  it.live.each([
    ["this release", "this release", 1],
    ["this release", "this release", 9],
    ["the first release", "this release", 1],
    ["the first release", "this release", 9],
    ["this release", "the first release", 1]
  ] as const)(
    "keeps one limit when %s has 20 segments and %s has 1, with %d calls at a time",
    ([fine, coarse, together]) =>
      Effect.gen(function* () {
        const [redis, store, name] = [yield* client(server), yield* storeOn(server), freshName()]
        const take = (release: string, segments: number) => {
          const rule = [`slidingWindow:${window}:0`, 10, window, segments].map(String)
          const old = redis.send<Array<string>>(
            "EVAL",
            released.commands.take[1]!,
            "1",
            keyOf(name),
            "0",
            "1",
            ...rule,
            "1"
          )
          return release === "this release"
            ? Effect.flatMap(RateLimiter.make({ name, store, limit: 10, window, segments }), (limiter) =>
                Effect.replicateEffect(endOf(limiter.acquire()), segments === 1 ? together : 1, { concurrency: 9 })
              )
            : Effect.map(old, (reply) => [reply[1] === "1" ? "ok" : "refused"])
        }
        const pass = (windows: number) => {
          const field = `slidingWindow:${window}:0`
          const earlier = (time: string) => String(BigInt(time) - BigInt(Math.round(windows * window) * 1000))
          server.cli("HSET", keyOf(name), field, server.cli("HGET", keyOf(name), field).replace(/\d{15,}/g, earlier))
          server.cli(
            "PEXPIRE",
            keyOf(name),
            String(Number(server.cli("PTTL", keyOf(name))) - Math.round(windows * window))
          )
        }
        const tries = (count: number, release: string, segments: number) =>
          Effect.map(Effect.replicateEffect(take(release, segments), count), (endings) => admitted(endings.flat()))
        yield* take(fine, 20)
        pass(0.9)
        const late = yield* tries(9 / together, coarse, 1)
        pass(0.3)
        expect([late, yield* tries(10, fine, 20)]).toEqual([9, 0])
        pass(0.71)
        expect(yield* tries(11, fine, 20)).toBe(10)
      })
  )

  it.live("does not put its retryAfter off because an answer was read late", () =>
    Effect.gen(function* () {
      const [store, name] = [yield* storeOn(server, { onOutage: "reject" }), freshName()]
      const limiter = yield* RateLimiter.make({ name, store, limit: 1, window: "1 hour" })
      const wait = Effect.map(Effect.flip(limiter.acquire()), (error) =>
        error._tag === "RateLimiterRejected" ? millis(error.retryAfter)! : NaN
      )
      const before = yield* Effect.andThen(limiter.acquire(), wait)
      const reading = yield* start(limiter.stats)
      yield* Effect.promise(() => new Promise(setImmediate).then(() => new Promise(setImmediate)))
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 300)
      expect(yield* Effect.andThen(Fiber.join(reading), wait)).toBeLessThanOrEqual(before - 299)
    })
  )

  it.live("in a Keyed needs no key kept, not even a spent one", () =>
    Effect.gen(function* () {
      const [store, name] = [yield* storeOn(server), freshName()]
      const keyed = yield* Keyed.make(() => RateLimiter.make({ name, store, limit: 1, window }), { maxKeys: 10 })
      const round = Effect.forEach([...Array(200).keys()], (key) => endOf(keyed.with({ key })(Effect.void)))
      expect([admitted(yield* round), admitted(yield* round), yield* keyed.size]).toEqual([200, 0, 10])
    })
  )

  it.live("has the digest of a very long key in Redis, as a cache does", () =>
    Effect.gen(function* () {
      const key = "é".repeat(1_000_000)
      const digest = `long-key-sha256-${createHash("sha256").update(JSON.stringify(key)).digest("hex")}`
      const call = Effect.fnUntraced(function* (value: number) {
        const shared = { name: "n", store: yield* storeOn(server, { prefix: "long" }) }
        const keyed = yield* Keyed.make(() => RateLimiter.make({ ...shared, limit: 1, window }))
        const cache = yield* Caching.make({ ...shared, schema: Schema.Number, ttl: "1 hour" })
        return [yield* endOf(keyed.with({ key })(Effect.void)), yield* cache.with({ key })(Effect.succeed(value))]
      })
      expect([yield* call(1), yield* call(2)]).toEqual([
        ["ok", 1],
        ["RateLimiterRejected", 1]
      ])
      expect(server.cli("KEYS", "long:*sha256*").split("\n").toSorted()).toEqual([
        `long:v1:cache:{n}:${digest}`,
        `long:v1:limiter:{n:${digest}}`
      ])
    })
  )
})
