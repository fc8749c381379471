import { describe, expect, it } from "@effect/vitest"
import { Effect, Exit, Fiber, Request, RequestResolver } from "effect"
import { Caching, CircuitBreaker, Keyed, Retry, Timeout } from "effect-resilience"
import { boom, endOf, pendingSleeps, start, statusOf, tick, times } from "../support/tools.ts"

const cacheOf = (options: Partial<Caching.Options> = {}) =>
  Effect.map(Caching.make({ ttl: "1 hour", ...options }), (cache) => cache.with({ key: "k" }))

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

describe("a batch in a RequestResolver", () => {
  class Get extends Request.Class<{ id: number }, number, unknown> {}

  it.effect("does not give up for its first caller's deadline, while a plain fork does", () =>
    Effect.gen(function* () {
      let tries = 0
      const retried = Effect.suspend(() => (++tries === 1 ? boom : Effect.void)).pipe(
        Retry.make({ delay: 200, jitter: "none" })
      )
      const resolver = RequestResolver.make<Get>((entries) =>
        Effect.map(retried, () => entries.forEach((entry) => entry.completeUnsafe(Exit.succeed(entry.request.id))))
      )
      const hurried = yield* start(Effect.request(new Get({ id: 1 }), resolver).pipe(Timeout.make(100)))
      const patient = yield* start(Effect.request(new Get({ id: 2 }), resolver))
      yield* tick(300)
      expect([hurried, patient].map(statusOf)).toEqual(["TimeoutRejected", "ok"])
      tries = 0
      expect(yield* endOf(Effect.all([retried, Effect.void], { concurrency: 2 }).pipe(Timeout.make(100)))).toBe("Boom")
    })
  )
})

describe("keyed breakers", () => {
  it.effect("give up the keys of hosts that died long ago, but never an isolated one", () =>
    Effect.gen(function* () {
      const keyed = yield* Keyed.make(() => CircuitBreaker.make({ consecutiveFailures: 1 }), { maxKeys: 100 })
      for (let key = 0; key < 100; key++) yield* endOf(keyed.with({ key })(boom))
      yield* (yield* Effect.fromOption(yield* keyed.get(0))).isolate
      yield* tick(2 * 3_600_000)
      yield* endOf(keyed.with({ key: "sick" })(boom))
      expect(yield* endOf(keyed.with({ key: "healthy" })(Effect.void))).toBe("ok")
      yield* tick(30 * 86_400_000)
      expect(yield* keyed.keys).toEqual(["0"])
    })
  )
})
