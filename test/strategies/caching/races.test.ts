/** Reads, writes and invalidations at nearly the same time. */
import { assert, describe, it } from "@effect/vitest"
import { Effect, Fiber } from "effect"
import { Caching } from "effect-resilience"
import { boom, start, statusOf, tick, times } from "../../support/tools.ts"

describe("Caching", () => {
  it.effect("serves a stale value on error although another key was invalidated", () =>
    Effect.gen(function* () {
      const cache = yield* Caching.make({ ttl: 100, staleIfError: "1 hour" })
      yield* cache.with({ key: "a" })(Effect.succeed("old"))
      yield* tick(200)
      const call = yield* start(cache.with({ key: "a" })(Effect.delay(boom, 10)))
      yield* cache.invalidate("b")
      yield* tick(10)
      assert.strictEqual(statusOf(call), "ok")
    })
  )

  const slowStore = (delays: { get?: Array<number>; set?: Array<number> }): Caching.Store<string, never> => {
    const entries = new Map<string, Caching.Entry<string>>()
    const after = (delay: number | undefined) => (delay === undefined ? Effect.void : Effect.sleep(delay))
    return {
      get: (key) => Effect.as(after(delays.get?.shift()), entries.get(key)),
      set: (key, entry) => Effect.map(after(delays.set?.shift()), () => void entries.set(key, entry)),
      remove: (key) => Effect.sync(() => void entries.delete(key)),
      clear: Effect.sync(() => entries.clear())
    }
  }

  it.effect("keeps a newer value when the write of a cancelled load lands late", () =>
    Effect.gen(function* () {
      const cache = (yield* Caching.make({ ttl: "1 hour", store: slowStore({ set: [100] }) })).with({ key: "k" })
      yield* Fiber.interrupt(yield* start(cache(Effect.succeed("old"))))
      const newer = yield* start(cache(Effect.succeed("new")))
      yield* tick(100)
      assert.strictEqual(yield* Fiber.join(newer), "new")
      assert.strictEqual(yield* cache(Effect.succeed("third")), "new")
    })
  )

  it.effect("shares one load among misses that began together", () =>
    Effect.gen(function* () {
      const cache = yield* Caching.make({ ttl: "1 hour", store: slowStore({ get: [10, 20, 30] }) })
      let loads = 0
      yield* times(
        3,
        start(
          cache.with({ key: "k" })(
            Effect.delay(
              Effect.sync(() => String(++loads)),
              5
            )
          )
        )
      )
      yield* tick(100)
      assert.strictEqual(loads, 1)
    })
  )
})
