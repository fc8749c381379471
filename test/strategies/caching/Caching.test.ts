import { describe, expect, it } from "@effect/vitest"
import { Context, Deferred, Duration, Effect, Exit, Fiber } from "effect"
import { TestClock } from "effect/testing"
import { Caching, Execution, Timeout } from "effect-resilience"
import {
  boom,
  captureEvents,
  defectOf,
  endOf,
  millis,
  Other,
  pendingSleeps,
  settle,
  start,
  statusOf,
  tick,
  times
} from "../../support/tools.ts"

/** Each load gives the next number. */
const counter = () => {
  const state = { loads: 0 }
  return { state, next: Effect.sync(() => ++state.loads) }
}

const mapStore = (writeTime = 0) => {
  const entries = new Map<string, Caching.Entry>()
  const kept: Array<number | undefined> = []
  const store: Caching.Store<unknown, never> = {
    get: (key) => Effect.sync(() => entries.get(key)),
    set: (key, entry, keepFor) =>
      Effect.delay(
        Effect.sync(() => void (entries.set(key, entry), kept.push(millis(keepFor)))),
        writeTime
      ),
    remove: (key) => Effect.sync(() => void entries.delete(key)),
    clear: Effect.sync(() => entries.clear())
  }
  return { entries, kept, store }
}

describe.each(["memory", "a user's store"])("Caching in %s", (where) => {
  const make = <A>(options: Caching.Options<A>) =>
    Effect.map(
      Caching.make({ ...options, store: where === "memory" ? undefined : (mapStore().store as never) }),
      (cache) => {
        const { next, state } = counter()
        const typed = cache as Caching.Caching
        return { cache: typed, state, next, k: typed.with({ key: "k" }), get: (key = "k") => typed.with({ key })(next) }
      }
    )

  it.effect("keeps a success under its key for exactly the ttl, and no failure", () =>
    Effect.gen(function* () {
      const { cache, get, k, next } = yield* make({ ttl: 1000 })
      expect([
        yield* endOf(k(boom)),
        yield* get(),
        yield* get("other"),
        yield* cache(next),
        yield* cache(next)
      ]).toEqual(["Boom", 1, 2, 3, 4])
      yield* tick(999)
      expect(yield* get()).toBe(1)
      yield* tick(1)
      expect(yield* get()).toBe(5)
    })
  )

  it.effect("keeps undefined too, and takes the key from keyFor first", () =>
    Effect.gen(function* () {
      const { cache, get, next } = yield* make({ ttl: Infinity, keyFor: ({ operation }) => operation })
      yield* Effect.void.pipe(cache.with({ operation: "list" }))
      expect([yield* next.pipe(cache.with({ operation: "list", key: "k" })), yield* get(), yield* get()]).toEqual([
        undefined,
        1,
        1
      ])
    })
  )

  it.effect("takes the ttl from the value, and keeps only what it should", () =>
    Effect.gen(function* () {
      const { get } = yield* make({ ttl: (n: number) => (n - 1) * 100, shouldCache: (n) => n !== 2 })
      expect(yield* times(4, get())).toEqual([1, 2, 3, 3])
      yield* tick(200)
      expect(yield* get()).toBe(4)
      expect(yield* times(2, (yield* make({ ttl: () => NaN })).get())).toEqual([1, 2])
    })
  )

  it.effect("renews a sliding entry with each hit", () =>
    Effect.gen(function* () {
      const { cache, get } = yield* make({ ttl: 100, sliding: true })
      yield* cache.clear
      expect(yield* Effect.forEach([0, 99, 99, 100], (pause) => Effect.andThen(tick(pause), get()))).toEqual([
        1, 1, 1, 2
      ])
    })
  )

  it.effect("invalidates one key, or all", () =>
    Effect.gen(function* () {
      const { cache, get } = yield* make({ ttl: 100 })
      const both = Effect.all([get("1"), get("2")])
      expect([
        yield* both,
        yield* Effect.andThen(cache.invalidate(1), both),
        yield* Effect.andThen(cache.clear, both)
      ]).toEqual([
        [1, 2],
        [3, 2],
        [4, 5]
      ])
    })
  )

  it.effect("shares one load among ten, which goes on when the first is cancelled", () =>
    Effect.gen(function* () {
      const { k, next, state } = yield* make({ ttl: 100 })
      const [first, ...others] = yield* times(10, start(k(Effect.tap(next, Effect.sleep(50)))))
      yield* Fiber.interrupt(first!)
      yield* tick(50)
      expect([yield* Fiber.joinAll(others), state.loads]).toEqual([Array(9).fill(1), 1])
    })
  )

  it.effect("stops a load that nobody waits for, and loads afresh even while it is stopping", () =>
    Effect.gen(function* () {
      const { get, k } = yield* make({ ttl: 100 })
      const callers = yield* times(10, start(k(Effect.ensuring(Effect.never, Effect.sleep(50)))))
      for (const caller of callers) caller.interruptUnsafe()
      expect([statusOf(callers[8]!), statusOf(callers[9]!), yield* get()]).toEqual(["interrupt", "running", 1])
      yield* tick(50)
      expect([statusOf(callers[9]!), yield* get()]).toEqual(["interrupt", 1])
    })
  )

  it.effect("shares a load's failure, but not its interrupting itself", () =>
    Effect.gen(function* () {
      const { get, k } = yield* make({ ttl: 100 })
      expect(yield* endOf(k(Effect.interrupt))).toBe("interrupt")
      for (const [end, expected] of [
        [boom, ["Boom", "Boom"]],
        [Effect.interrupt, ["interrupt", "ok"]]
      ] as const) {
        const fibers = [yield* start(k(Effect.delay(end, 5))), yield* start(get())]
        yield* tick(5)
        expect(fibers.map(statusOf)).toEqual(expected)
      }
    })
  )

  it.effect.each(["invalidate", "clear"].flatMap((how) => ["finishes", "is cancelled"].map((end) => ({ how, end }))))(
    "keeps the newer value after $how, when the old load $end",
    ({ end, how }) =>
      Effect.gen(function* () {
        const { cache, get, k } = yield* make({ ttl: 100 })
        const old = yield* start(k(Effect.delay(Effect.succeed("old"), 50)))
        yield* how === "clear" ? cache.clear : cache.invalidate("k")
        expect(yield* get()).toBe(1)
        yield* end === "finishes" ? tick(50) : Fiber.interrupt(old)
        expect([statusOf(old), yield* get()]).toEqual([end === "finishes" ? "ok" : "interrupt", 1])
      })
  )

  it.effect("does not load again for a caller whose hook outlasted the shared load", () =>
    Effect.gen(function* () {
      const { cache, k, next } = yield* make({
        ttl: 100,
        onMiss: ({ execution }) => Effect.sleep(execution.properties["slow"] ? 50 : 0)
      })
      const fibers = [
        yield* start(k(Effect.delay(next, 10))),
        yield* start(next.pipe(cache.with({ key: "k", properties: { slow: true } })))
      ]
      yield* tick(50)
      expect(yield* Fiber.joinAll(fibers)).toEqual([1, 1])
    })
  )

  it.effect("does not bind a shared load to its first caller's timeout", () =>
    Effect.gen(function* () {
      const { k } = yield* make({ ttl: 100 })
      const load = k(
        Effect.tap(
          Effect.map(Execution.current, ({ remaining }) => remaining),
          Effect.sleep(50)
        )
      )
      const fibers = [yield* start(load.pipe(Timeout.make(10))), yield* start(load)] as const
      yield* tick(50)
      expect([statusOf(fibers[0]), fibers[1].pollUnsafe()]).toEqual(["TimeoutRejected", Exit.succeed(undefined)])
    })
  )

  it.effect("serves a stale value while one refresh replaces it", () =>
    Effect.gen(function* () {
      const hits: Array<boolean> = []
      const { get, k, next } = yield* make({
        ttl: 100,
        staleWhileRevalidate: 50,
        onHit: ({ stale }) => hits.push(stale)
      })
      yield* Effect.andThen(get(), tick(100))
      expect(yield* times(3, k(Effect.delay(next, 10)))).toEqual([1, 1, 1])
      yield* tick(10)
      expect([yield* get(), hits, yield* pendingSleeps]).toEqual([2, [true, true, true, false], 0])
      yield* tick(150)
      expect(yield* get()).toBe(3)
    })
  )

  it.effect("reports a refresh that fails, and stops one that outlasts the stale value", () =>
    Effect.gen(function* () {
      const { events, layer } = captureEvents()
      const { get, k } = yield* make({ ttl: 100, staleWhileRevalidate: 50, sliding: true })
      yield* Effect.andThen(get(), tick(120))
      expect(yield* Effect.provide(k(boom), layer)).toBe(1)
      expect(events).toMatchObject([
        { _tag: "CacheFailed", during: "refresh", cause: { _tag: "Boom" } },
        { _tag: "CacheHit", key: "k", stale: true }
      ])
      let stopped = false
      yield* k(Effect.onInterrupt(Effect.never, () => Effect.sync(() => (stopped = true))))
      yield* tick(29)
      expect(stopped).toBe(false)
      yield* tick(1)
      expect([stopped, yield* get()]).toEqual([true, 2])
    })
  )

  it.effect("serves a stale value for a typed failure, for a time, unless it was invalidated meanwhile", () =>
    Effect.gen(function* () {
      const { events, layer } = captureEvents()
      const { cache, get, k } = yield* make({ ttl: 100, staleIfError: 50 })
      yield* Effect.andThen(get(), tick(149))
      expect([yield* Effect.provide(k(boom), layer), yield* endOf(k(Effect.die("bug")))]).toEqual([1, "die"])
      expect(events).toMatchObject([
        { _tag: "CacheMiss", key: "k" },
        { _tag: "CacheHit", stale: true }
      ])
      yield* tick(1)
      expect(yield* endOf(k(boom))).toBe("Boom")
      yield* Effect.andThen(get(), tick(100))
      expect(yield* endOf(k(Effect.andThen(cache.invalidate("k"), boom)))).toBe("Boom")
    })
  )

  it.effect("counts hits and misses, with their mean times", () =>
    Effect.gen(function* () {
      const { cache, get } = yield* make({ ttl: 1000 })
      expect(yield* cache.stats).toMatchObject({ hits: 0, misses: 0, ratio: 0, meanHitTime: Duration.zero })
      yield* tick(7)
      for (const time of [10, 30]) yield* start(Effect.sleep(time).pipe(cache.with({ key: time })))
      yield* tick(30)
      yield* times(6, get("10"))
      expect(yield* cache.stats).toEqual({
        hits: 6,
        misses: 2,
        ratio: 0.75,
        meanHitTime: Duration.zero,
        meanMissTime: Duration.millis(20),
        size: where === "memory" ? 2 : undefined
      })
    })
  )
})

describe("Caching", () => {
  it.effect("drops the least recently used entry at maxEntries, and ignores the wall clock", () =>
    Effect.gen(function* () {
      yield* TestClock.setTime(1e6)
      const cache = yield* Caching.make({ ttl: 100, maxEntries: 2 })
      const { next } = counter()
      const get = (keys: string) => Effect.forEach(keys, (key) => next.pipe(cache.with({ key })))
      expect([yield* get("abacab"), (yield* cache.stats).size]).toEqual([[1, 2, 1, 3, 1, 4], 2])
      yield* TestClock.setTime(0)
      yield* tick(100)
      expect(yield* get("abab")).toEqual([5, 6, 5, 6])
      yield* cache.clear
      expect(yield* get("xyzy")).toEqual([7, 8, 9, 8])
    })
  )

  it.effect("gives a store wall-clock entries and how long to keep them, and renews where it can", () =>
    Effect.gen(function* () {
      yield* Effect.andThen(TestClock.setTime(9000), TestClock.setTime(5000))
      const { entries, kept, store } = mapStore()
      const renewed: Array<string> = []
      const renew = (key: string) => Effect.sync(() => void renewed.push(key))
      const cache = yield* Caching.make({
        ttl: 100,
        staleIfError: 30,
        staleWhileRevalidate: 20,
        sliding: true,
        store: { ...store, renew }
      })
      yield* times(2, Effect.succeed("v").pipe(cache.with({ key: "k" })))
      expect([[...entries], kept, renewed]).toEqual([[["k", { value: "v", ttl: 100, expiresAt: 5100 }]], [130], ["k"]])
    })
  )

  it.effect("takes a failing store for a miss, but does not hide a failed invalidation", () =>
    Effect.gen(function* () {
      const { events, layer } = captureEvents()
      const store = {
        get: () => JSON.parse("{") as Effect.Effect<undefined>,
        set: () => boom,
        remove: () => boom,
        clear: Effect.fail(new Other())
      }
      const cache = yield* Caching.make({ ttl: 100, store })
      expect(yield* Effect.succeed(1).pipe(cache.with({ key: "k" }), Effect.provide(layer))).toBe(1)
      expect(events).toMatchObject([{ during: "get" }, { _tag: "CacheMiss" }, { during: "set" }])
      expect([yield* endOf(cache.invalidate("k")), yield* endOf(cache.clear)]).toEqual(["Boom", "Other"])
    })
  )

  it.effect.each(["invalidate", "clear"])("lets no slow write undo %s", (how) =>
    Effect.gen(function* () {
      const { entries, store } = mapStore(50)
      const cache = yield* Caching.make({ ttl: 100, store })
      yield* start(Effect.succeed("old").pipe(cache.with({ key: "k" })))
      expect(yield* endOf(cache.invalidate("another"))).toBe("ok")
      const removal = yield* start(how === "clear" ? cache.clear : cache.invalidate("k"))
      yield* tick(50)
      expect([statusOf(removal), entries.size]).toEqual(["ok", 0])
    })
  )

  it.effect.each(["before", "during"])(
    "lets no sliding hit that was read %s an invalidation bring the entry back",
    (when) =>
      Effect.gen(function* () {
        const { entries, store } = mapStore()
        const [read, removed] = [yield* Deferred.make<void>(), yield* Deferred.make<void>()]
        entries.set("k", { value: "old", ttl: 100, expiresAt: 100 })
        const slow = {
          ...store,
          get: (key: string) => Effect.tap(store.get(key), Deferred.await(read)),
          remove: (key: string) => Effect.andThen(store.remove(key), Deferred.await(removed))
        }
        const cache = yield* Caching.make({
          ttl: 100,
          sliding: true,
          store:
            when === "before"
              ? slow
              : { ...slow, remove: (key: string) => Effect.andThen(Deferred.await(removed), store.remove(key)) }
        })
        const steps = [start(Effect.void.pipe(cache.with({ key: "k" }))), start(cache.invalidate("k"))]
        yield* Effect.all(when === "before" ? steps : steps.toReversed())
        yield* Effect.all([Deferred.succeed(removed, undefined), settle, Deferred.succeed(read, undefined), settle])
        expect(entries.size).toBe(0)
      })
  )

  it.effect("neither shares nor keeps a load in a transaction, whose key is Effect's", () =>
    Effect.gen(function* () {
      const cache = yield* Caching.make({ ttl: 1000 })
      const keptUnder = (key: string) =>
        Effect.gen(function* () {
          yield* cache.clear
          yield* cache
            .with({ key: "k" })(Effect.void)
            .pipe(Effect.provideService(Context.Service<object>(key), {}))
          return (yield* cache.stats).size
        })
      const keys = [
        "effect/sql/SqlClient/TransactionConnection/0",
        "@effect/sql/Transaction",
        "app/effect/sql/Transaction"
      ]
      expect(yield* Effect.forEach(keys, keptUnder)).toEqual([0, 0, 1])
    })
  )
})

describe("Caching's details", () => {
  it.effect("leaves other keys' loads alone when it invalidates one", () =>
    Effect.gen(function* () {
      const cache = yield* Caching.make({ ttl: 100 })
      const k = cache.with({ key: "k" })
      yield* start(k(Effect.delay(Effect.succeed("loaded"), 10)))
      yield* Effect.andThen(cache.invalidate("other"), tick(10))
      expect(yield* k(Effect.succeed("again"))).toBe("loaded")
    })
  )

  /** A `slow` call waits 15 ms between its miss and its load. */
  const slowToMiss = Caching.make({
    ttl: 100,
    onMiss: ({ execution }) => Effect.sleep(execution.properties["slow"] ? 15 : 0)
  })

  it.effect("lets no old load take a newer one's place, or answer a later call", () =>
    Effect.gen(function* () {
      const cache = yield* slowToMiss
      const k = cache.with({ key: "k" })
      yield* start(k(Effect.delay(Effect.succeed("old"), 10)))
      yield* cache.invalidate("k")
      yield* start(k(Effect.delay(Effect.succeed("new"), 20)))
      const late = yield* start(Effect.succeed("third").pipe(k.with({ properties: { slow: true } })))
      yield* tick(20)
      expect(yield* Fiber.join(late)).toBe("new")
    })
  )

  it.effect("does not answer a slow caller with a load that failed meanwhile", () =>
    Effect.gen(function* () {
      const cache = yield* slowToMiss
      const k = cache.with({ key: "k" })
      yield* start(k(Effect.delay(boom, 10)))
      const late = yield* start(Effect.succeed("own").pipe(k.with({ properties: { slow: true } })))
      yield* tick(20)
      expect(yield* Fiber.join(late)).toBe("own")
    })
  )

  it.effect.each([
    { removing: "k", served: "Boom" },
    { removing: undefined, served: "Boom" },
    { removing: "other", served: "ok" }
  ])("serves a stale value as $served while $removing is being removed", ({ removing, served }) =>
    Effect.gen(function* () {
      for (const removalFirst of [true, false]) {
        const { entries, store } = mapStore()
        entries.set("k", { value: "old", ttl: 1, expiresAt: 0 })
        const cache = yield* Caching.make({
          ttl: 1,
          staleIfError: 1e6,
          store: { ...store, remove: () => Effect.sleep(10), clear: Effect.sleep(10) }
        })
        const removal = start(removing === undefined ? cache.clear : cache.invalidate(removing))
        if (removalFirst) yield* removal
        const call = yield* start(Effect.delay(boom, 10).pipe(cache.with({ key: "k" })))
        if (!removalFirst) yield* removal
        yield* tick(10)
        expect(statusOf(call)).toBe(served)
      }
    })
  )

  it.effect("keeps nothing whose ttl is zero, and counts a replaced entry as just used", () =>
    Effect.gen(function* () {
      const cache = yield* Caching.make({ ttl: (ttl: number) => ttl, maxEntries: 2 })
      const put = (key: string, ttl: number) => Effect.succeed(ttl).pipe(cache.with({ key }))
      yield* put("none", 0)
      expect((yield* cache.stats).size).toBe(0)
      yield* Effect.all([put("a", 1), tick(1), put("a", 50), put("b", 60), put("a", 0), put("c", 70)])
      expect(yield* Effect.all([put("a", 0), put("b", 0), put("c", 0)])).toEqual([50, 0, 70])
    })
  )

  it.effect("starts one refresh, and one timer, however many stale hits there are", () =>
    Effect.gen(function* () {
      for (const [staleWhileRevalidate, timers] of [
        [1000, 1],
        [Infinity, 0]
      ] as const) {
        const k = (yield* Caching.make({ ttl: 1, staleWhileRevalidate })).with({ key: "k" })
        yield* Effect.all([k(Effect.void), tick(1), times(5, k(Effect.never))])
        expect(yield* pendingSleeps).toBe(timers)
        yield* tick(1000)
      }
    })
  )

  it.effect.each(["get", "set", "remove", "clear"])("refuses a store without %s", (missing) =>
    Effect.gen(function* () {
      const store = { ...mapStore().store, [missing]: undefined }
      expect(yield* defectOf(() => Caching.make({ ttl: 1, store }))).toContain(
        "expected a store with get, set, remove and clear"
      )
    })
  )
})
