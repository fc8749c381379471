import { Readable } from "node:stream"
import { describe, expect, it } from "@effect/vitest"
import { Clock, Effect, Fiber } from "effect"
import { SqlClient } from "effect/sql"
import { Caching, Chaos, CircuitBreaker, Fallback, Hedging, Keyed, Pipeline, Retry } from "effect-resilience"
import { boom, endOf, settle, start, tick, times } from "../../support/tools.ts"

const counter = () => {
  let count = 0
  return Effect.sync(() => ++count)
}

/** As most stores keep their entries: as JSON. */
const jsonStore = () => {
  const texts = new Map<string, string>()
  const store: Caching.Store<unknown, never> = {
    get: (key) => Effect.sync(() => (texts.has(key) ? JSON.parse(texts.get(key)!) : undefined)),
    set: (key, entry) => Effect.sync(() => void texts.set(key, JSON.stringify(entry))),
    remove: (key) => Effect.sync(() => void texts.delete(key)),
    clear: Effect.sync(() => texts.clear())
  }
  return { store, texts }
}

describe.each(["memory", "a store"])("Two operations with one key, in %s,", (where) => {
  const setUp = Effect.gen(function* () {
    const { store, texts } = jsonStore()
    const options = { ttl: 1000, store: where === "memory" ? undefined : store }
    const cache = yield* Caching.make(options)
    const next = counter()
    const get = (operation: string | undefined, key = 1) => next.pipe(cache.with({ key, operation }))
    // With a store, another process invalidates, which knows of no operation.
    const other = where === "memory" ? cache : yield* Caching.make(options)
    return {
      all: Effect.forEach(["user", "order", undefined], (operation) => get(operation)),
      cache,
      get,
      other,
      texts
    }
  })

  it.effect("each have their own value, and invalidating the key removes them all", () =>
    Effect.gen(function* () {
      const { all, get, other, texts } = yield* setUp
      expect([yield* all, yield* all, yield* get("user", 2)]).toEqual([[1, 2, 3], [1, 2, 3], 4])
      yield* other.invalidate(1)
      expect([yield* all, yield* get("user", 2)]).toEqual([[5, 6, 7], 4])
      yield* Effect.forEach([1, 2], (id) => other.invalidate(id))
      expect(texts.size).toBe(0)
    })
  )

  it.effect("share no load, and neither load undoes an invalidation", () =>
    Effect.gen(function* () {
      const { cache, get } = yield* setUp
      const fibers = yield* Effect.forEach(["user", "order"], (operation) =>
        start(Effect.delay(Effect.succeed(operation), 10).pipe(cache.with({ key: 1, operation })))
      )
      yield* Effect.andThen(cache.invalidate(1), tick(10))
      expect([yield* Fiber.joinAll(fibers), yield* get("user"), yield* get("order")]).toEqual([["user", "order"], 1, 2])
    })
  )
})

describe("A cache", () => {
  it.effect("in the overflow instance of a Keyed keeps and shares nothing", () =>
    Effect.gen(function* () {
      const tenants = yield* Keyed.make(() => Caching.make({ ttl: 1000, keyFor: () => "profile" }), { maxKeys: 1 })
      const profileOf = (key: string) => Effect.delay(Effect.succeed(key), 10).pipe(tenants.with({ key }))
      const fibers = yield* Effect.forEach(["a", "b", "c"], (key) => start(profileOf(key)))
      yield* tick(10)
      expect(yield* Fiber.joinAll(fibers)).toEqual(["a", "b", "c"])
    })
  )

  const isBad = (value: unknown) => value === "bad"
  const standIn = Fallback.make({ action: () => Effect.succeed("bad") })
  const bad = Effect.succeed("bad")

  it.effect.each([
    ["a result that Retry gave up on", Retry.make({ maxRetries: 0, handleResult: isBad }), bad],
    ["a result that no hedge bettered", Hedging.make({ handleResult: isBad }), bad],
    ["a result that a breaker counted", CircuitBreaker.make({ handleResult: isBad }), bad],
    ["a fallback's substitute", standIn, boom],
    ["a result of chaos", Chaos.result({ rate: ({ properties }) => (properties["good"] ? 0 : 1), value: "bad" }), bad]
  ] as const)("does not keep %s, in a pipe or a pipeline", ([, part, work]) =>
    Effect.gen(function* () {
      const inner = yield* Pipeline.make("inner", [part])
      const cache = yield* Caching.make({ ttl: 1000 })
      const both = yield* Pipeline.make("both", [inner, cache])
      const good = { properties: { good: true } }
      const any: Effect.Effect<unknown, unknown> = work
      const answers = [
        yield* any.pipe(inner, cache.with({ key: 1 })),
        yield* Effect.succeed("good").pipe(inner, cache.with({ key: 1, ...good })),
        yield* any.pipe(both.with({ key: 2 })),
        yield* Effect.succeed("good").pipe(both.with({ key: 2, ...good })),
        yield* any.pipe(both.with({ key: 2 }))
      ]
      expect(answers).toEqual(["bad", "good", "bad", "good", "good"])
    })
  )

  it.effect("does not keep what is made from a substitute, also beyond another cache", () =>
    Effect.gen(function* () {
      const [inner, outer] = [yield* Caching.make({ ttl: 1000 }), yield* Caching.make({ ttl: 1000 })]
      const page = boom.pipe(
        standIn,
        inner.with({ key: 1 }),
        Effect.map((part) => ({ part })),
        outer.with({ key: 1 })
      )
      yield* page
      expect([(yield* inner.stats).size, (yield* outer.stats).size]).toEqual([0, 0])
    })
  )

  it.effect.each([{ staleIfError: 9000 }, { staleWhileRevalidate: 9000 }])(
    "does not keep the stale value of a cache with %j",
    (stale) =>
      Effect.gen(function* () {
        const [inner, outer] = [yield* Caching.make({ ttl: 100, ...stale }), yield* Caching.make({ ttl: 60_000 })]
        yield* Effect.andThen(Effect.succeed("old").pipe(inner.with({ key: 1 })), tick(200))
        expect(yield* boom.pipe(inner.with({ key: 1 }), outer.with({ key: 1 }))).toBe("old")
        expect((yield* outer.stats).size).toBe(0)
      })
  )

  it.effect("keeps a value that a retry got after a failed result", () =>
    Effect.gen(function* () {
      const cache = yield* Caching.make({ ttl: 1000 })
      const call = counter().pipe(Retry.make({ delay: 0, handleResult: (n) => n === 1 }), cache.with({ key: 1 }))
      expect(yield* times(2, call)).toEqual([2, 2])
    })
  )

  it.effect.each([
    ["a Response", () => new Response("text")],
    ["a web stream", () => new Blob(["text"]).stream()],
    ["a generator", function* () {}],
    ["a result with a Node stream in it", () => ({ Body: Readable.from(["text"]) })],
    ["a result with an unread Response in it", () => ({ response: new Response("text") })],
    ["a list of results with streams in them", () => ({ files: [{ body: Readable.from(["text"]) }] })],
    ["a Map of streams", () => new Map([["a", Readable.from(["text"])]])]
  ] as const)("gives %s to one caller alone", ([, make]) =>
    Effect.gen(function* () {
      const cache = yield* Caching.make({ ttl: 1000 })
      const call = Effect.delay(
        Effect.sync((): unknown => make()),
        10
      ).pipe(cache.with({ key: 1 }))
      const fiber = yield* start(Effect.zip(Effect.all([call, call, call], { concurrency: 3 }), call))
      yield* tick(30)
      expect([new Set((yield* Fiber.join(fiber)).flat()).size, (yield* cache.stats).size]).toEqual([4, 0])
    })
  )

  it.effect.each([
    { shouldCache: (value: unknown) => value !== null },
    { ttl: (value: unknown) => (value === null ? 0 : 100) }
  ])("ends the old entry when a refresh gives a value that is declined (%#)", (declining) =>
    Effect.gen(function* () {
      const cache = (yield* Caching.make({
        ttl: 100,
        staleWhileRevalidate: 1000,
        staleIfError: 1000,
        ...declining
      })).with({ key: 1 })
      yield* Effect.andThen(cache(Effect.succeed("record")), tick(100))
      expect(yield* cache(Effect.succeed(null))).toBe("record")
      yield* settle
      expect([yield* cache(Effect.succeed(null)), yield* endOf(cache(boom))]).toEqual([null, "Boom"])
    })
  )

  it.effect.each([
    [undefined, { status: 503 }, true],
    [undefined, new Error("says nothing"), true],
    [undefined, { _tag: "BrokenCircuit" }, true],
    [undefined, { status: 403 }, false],
    [undefined, { cause: { response: { status: 404 } } }, false],
    [undefined, { isRetryable: false }, false],
    [["Gone"], { _tag: "Gone", status: 410 }, true],
    [["Gone"], { status: 503 }, false]
  ] as const)("with the handle %j stands in for %j: %s", ([handle, error, covered]) =>
    Effect.gen(function* () {
      const cache = (yield* Caching.make({ ttl: 100, staleIfError: 1000, handle })).with({ key: 1 })
      yield* Effect.andThen(cache(Effect.succeed("document")), tick(100))
      expect(yield* Effect.isSuccess(cache(Effect.fail(error)))).toBe(covered)
    })
  )

  it.effect("does not bring a document back for a later outage, once its source has said 403", () =>
    Effect.gen(function* () {
      const cache = (yield* Caching.make({ ttl: 100, staleIfError: 1000 })).with({ key: 1 })
      yield* Effect.andThen(cache(Effect.succeed("document")), tick(100))
      yield* endOf(cache(Effect.fail({ status: 403 })))
      expect(yield* endOf(cache(boom))).toBe("Boom")
    })
  )

  it.effect("ends an entry when the wall clock says so, as after the machine has slept", () =>
    Effect.gen(function* () {
      const clock = yield* Clock.clockWith(Effect.succeed)
      let slept = 0
      const sleepy = Object.create(clock, {
        currentTimeMillisUnsafe: { value: () => clock.currentTimeMillisUnsafe() + slept }
      })
      const token = counter().pipe(
        (yield* Caching.make({ ttl: "55 minutes" })).with({ key: 1 }),
        Effect.provideService(Clock.Clock, sleepy)
      )
      expect(yield* times(2, token)).toEqual([1, 1])
      slept = 8 * 3_600_000
      expect(yield* times(2, token)).toEqual([2, 2])
    })
  )

  it.effect("caches where BeginTransaction is provided, outside any transaction", () =>
    Effect.gen(function* () {
      const call = counter().pipe((yield* Caching.make({ ttl: 1000 })).with({ key: 1 }))
      expect(yield* Effect.provideService(times(2, call), SqlClient.BeginTransaction, "BEGIN IMMEDIATE")).toEqual([
        1, 1
      ])
    })
  )
})
