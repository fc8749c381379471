/** What a cache remembers of refreshes that failed. */
import { describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { Caching } from "effect-resilience"
import { boom, settle, tick, times } from "../../support/tools.ts"

it.effect.each([
  ["its key", (cache: Caching.Caching) => cache.invalidate("k"), 1],
  ["all keys", (cache: Caching.Caching) => cache.clear, 1],
  ["another key", (cache: Caching.Caching) => cache.invalidate("other"), 0]
] as const)("A cache forgets that refreshes failed only for what is invalidated: %s", ([, invalidate, loads]) =>
  Effect.gen(function* () {
    const cache = yield* Caching.make({ ttl: 1, staleWhileRevalidate: "1 hour" })
    const cached = cache.with({ key: "k" })
    yield* Effect.andThen(cached(Effect.void), tick(2))
    yield* times(3, Effect.andThen(cached(boom), tick(0)))
    yield* invalidate(cache)
    let runs = 0
    yield* Effect.andThen(cached(Effect.sync(() => (runs++, undefined))), tick(0))
    expect(runs).toBe(loads)
  })
)

it.effect("A cache remembers the failed refreshes of its last 10,000 keys", () =>
  Effect.gen(function* () {
    const cache = yield* Caching.make({ ttl: 1, staleWhileRevalidate: "1 hour", maxEntries: 20_000 })
    const each = (from: number, to: number, work: Effect.Effect<void, unknown>) =>
      Effect.andThen(
        Effect.forEach([...Array(to - from).keys()], (n) => cache.with({ key: from + n })(work), { discard: true }),
        tick(0)
      )
    yield* Effect.andThen(each(0, 10_001, Effect.void), tick(2))
    for (const key of [0, 1, 2]) yield* times(3, each(key, key + 1, boom))
    yield* each(3, 10_001, boom)
    const refreshed: Array<number> = []
    for (const key of [2, 0])
      yield* each(
        key,
        key + 1,
        Effect.sync(() => (refreshed.push(key), undefined))
      )
    expect(refreshed).toEqual([0])
  })
)

describe("Caching", () => {
  it.effect.each(["invalidate", "clear", "success"] as const)("forgets that refreshes have failed after %s", (event) =>
    Effect.gen(function* () {
      const cache = yield* Caching.make({ ttl: 10, staleWhileRevalidate: "1 hour" })
      let loads = 0
      const get = (work: Effect.Effect<unknown, unknown>) =>
        Effect.tap(cache.with({ key: "k" })(Effect.suspend(() => (loads++, work))), () => settle)
      yield* Effect.andThen(get(Effect.void), tick(10))
      yield* times(5, get(boom))
      expect(loads).toBe(3)
      yield* { invalidate: cache.invalidate("k"), clear: cache.clear, success: tick(250) }[event]
      yield* Effect.andThen(get(Effect.void), tick(10))
      yield* times(5, get(boom))
      expect(loads).toBe(6)
    })
  )
})
