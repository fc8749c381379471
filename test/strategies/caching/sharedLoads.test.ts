import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber } from "effect"
import { Bulkhead, Caching, RateLimiter, Timeout } from "effect-resilience"
import { boom, pendingSleeps, start, statusOf, tick, timed, times } from "../../support/tools.ts"

const cacheOf = (options: Partial<Caching.Options> = {}) =>
  Effect.map(Caching.make({ ttl: "1 hour", ...options }), (cache) => cache.with({ key: "k" }))

const limiter = (limit = 1) => RateLimiter.make({ limit, window: "1 hour" })

describe("a shared load", () => {
  it.effect("has a Scope of its own, which outlasts its first caller and closes with the load", () =>
    Effect.gen(function* () {
      const cache = yield* cacheOf()
      let open = false
      const resource = Effect.acquireRelease(
        Effect.sync(() => (open = true)),
        () => Effect.sync(() => (open = false))
      )
      const call = Effect.scoped(
        cache(
          Effect.andThen(
            resource,
            Effect.map(Effect.sleep(100), () => open)
          )
        )
      )
      const [first, ...others] = yield* times(10, start(call))
      yield* Fiber.interrupt(first!)
      yield* tick(100)
      expect([yield* Fiber.joinAll(others), open]).toEqual([Array(9).fill(true), false])
    })
  )

  it.effect("does not pass on a failure that comes after its starter has left", () =>
    Effect.gen(function* () {
      const cache = yield* cacheOf()
      const first = yield* start(cache(Effect.delay(boom, 100)))
      const second = yield* start(cache(Effect.void))
      yield* Effect.andThen(Fiber.interrupt(first), tick(100))
      expect(statusOf(second)).toBe("ok")
    })
  )

  const everySecond = (load: (n: number) => Effect.Effect<unknown>) =>
    Effect.gen(function* () {
      const cache = yield* cacheOf()
      let [loads, running, most] = [0, 0, 0]
      const work = Effect.acquireUseRelease(
        Effect.sync(() => (most = Math.max(most, ++running))),
        () => load(loads++),
        () => Effect.sync(() => running--)
      )
      const calls = yield* times(
        30,
        Effect.tap(start(work.pipe(cache, Timeout.make(2500))), () => tick(1000))
      )
      yield* tick(5000)
      expect([running, yield* pendingSleeps]).toEqual([0, 0])
      return { served: calls.filter((call) => statusOf(call) === "ok").length, most }
    })

  it.effect("takes no new waiters once its starter has given up", () =>
    Effect.map(
      everySecond((n) => (n === 0 ? Effect.never : Effect.void)),
      ({ served }) => expect(served).toBe(29)
    )
  )

  it.effect("still fills the cache when it is slower than every caller's timeout", () =>
    Effect.map(
      everySecond(() => Effect.sleep(9200)),
      ({ served }) => expect(served).toBe(23)
    )
  )

  it.effect("has few others beside it when all hang", () =>
    Effect.map(
      everySecond(() => Effect.never),
      (result) => expect(result).toEqual({ served: 0, most: 4 })
    )
  )

  it.effect("backs off while refreshes fail, and is served again after", () =>
    Effect.gen(function* () {
      const cache = yield* cacheOf({ ttl: 1, staleWhileRevalidate: "1 hour" })
      yield* cache(Effect.succeed("old"))
      let loads = 0
      yield* times(1000, Effect.andThen(tick(1), cache(Effect.suspend(() => (loads++, boom)))))
      expect(loads).toBe(4)
      yield* tick(1000)
      expect(yield* times(2, cache(Effect.succeed("new")))).toEqual(["old", "new"])
    })
  )
})

describe("Caching", () => {
  it.effect("lets the others run their own work when a load meets its starter's limit, and only then", () =>
    Effect.gen(function* () {
      const cache = (yield* Caching.make({ ttl: 1000 })).with({ key: "k" })
      const [spent, full] = [yield* limiter(), yield* Bulkhead.make({ limit: 1 })]
      yield* Effect.all([spent.acquire(), start(full(Effect.never))])
      const loads: Array<Effect.Effect<unknown, unknown>> = [
        spent(Effect.void),
        full(Effect.void),
        boom,
        Effect.die("bug")
      ]
      const second = (load: Effect.Effect<unknown, unknown>) =>
        Effect.gen(function* () {
          yield* start(cache(Effect.delay(load, 10)))
          return (yield* timed(cache(Effect.fail("own")))).ending
        })
      expect(yield* Effect.forEach(loads, second)).toEqual(["own", "own", "Boom", "die"])
    })
  )
})
