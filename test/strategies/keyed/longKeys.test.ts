import { createHash } from "node:crypto"
import { describe, expect, it, vi } from "@effect/vitest"
import { Effect, Option } from "effect"
import { Caching, Keyed, RateLimiter } from "effect-resilience"
import { endOf } from "../../support/tools.ts"

const digestOf = (key: string) => `long-key-sha256-${createHash("sha256").update(JSON.stringify(key)).digest("hex")}`
const long = (end: string) => "k".repeat(20_000) + end
const once = () => RateLimiter.make({ limit: 1, window: "1 day" })

describe("A key of more than 4,096 characters", () => {
  it.effect.each([true, false])("is kept by a Keyed as its SHA-256, and built whole (Node's crypto: %s)", (isNode) =>
    Effect.gen(function* () {
      const modules = vi.spyOn(process, "getBuiltinModule")
      if (!isNode) modules.mockReturnValue(undefined)
      yield* Effect.addFinalizer(() => Effect.sync(() => modules.mockRestore()))
      const keys = [...Array.from({ length: 130 }, (_, n) => "k".repeat(4097 + n)), "é€😀".repeat(250_000)]
      const built: Array<string> = []
      const keyed = yield* Keyed.make((key) => (built.push(key), once()))
      for (const key of ["k".repeat(4096), ...keys]) yield* keyed.with({ key })(Effect.void)
      expect(yield* keyed.keys).toEqual(["k".repeat(4096), ...keys.map(digestOf)])
      expect(built.slice(1)).toEqual(keys)
      expect(Option.getOrThrow(yield* keyed.get(keys[0]!))).toBe(
        Option.getOrThrow(yield* keyed.get(digestOf(keys[0]!)))
      )
    })
  )

  const alike = [long("a"), long("b"), long("\ud800"), long("\ud801"), digestOf(long("a"))]

  it.effect("shares a limit with no other key, not even with its digest", () =>
    Effect.gen(function* () {
      const keyed = yield* Keyed.make(once)
      const round = Effect.forEach(alike, (key) => endOf(keyed.with({ key })(Effect.void)))
      expect([yield* round, yield* round]).toEqual([Array(5).fill("ok"), Array(5).fill("RateLimiterRejected")])
    })
  )

  it.effect("has a cache entry of its own, which it invalidates, and is whole in events", () =>
    Effect.gen(function* () {
      const hits: Array<string> = []
      const cache = yield* Caching.make({ ttl: 1000, onHit: ({ key }) => void hits.push(key) })
      const round = (from: number) => Effect.forEach(alike, (key, n) => cache.with({ key })(Effect.succeed(from + n)))
      yield* Effect.andThen(round(0), cache.invalidate(long("a")))
      expect([yield* round(10), hits]).toEqual([[10, 1, 2, 3, 4], alike.slice(1)])
    })
  )

  it.effect("reaches a cache's store as its digest", () =>
    Effect.gen(function* () {
      const seen = new Set<string>()
      const note = (key: string) => Effect.sync(() => void seen.add(key))
      const cache = yield* Caching.make({
        ttl: 1000,
        store: { get: note, set: note, remove: note, clear: Effect.void }
      })
      yield* cache.with({ key: long("a") })(Effect.succeed(1))
      expect([...seen]).toEqual([digestOf(long("a"))])
    })
  )
})
