import { assert, describe, expect, it } from "@effect/vitest"
import { Context, Effect, Fiber, Option } from "effect"
import {
  Budget,
  Bulkhead,
  Caching,
  CircuitBreaker,
  Execution,
  Hedging,
  Keyed,
  Pipeline,
  RateLimiter,
  Retry,
  Strategy,
  Throttle,
  Timeout
} from "effect-resilience"
import { boom, defectOf, endOf, settle, start, statusOf, tick, times } from "../../support/tools.ts"

const call = (
  keyed: Strategy.Strategy<unknown>,
  key?: string | number,
  work: Effect.Effect<unknown, unknown> = Effect.void
) => endOf(keyed.with({ key })(work))
const onePer = (window: number) => () => RateLimiter.make({ limit: 1, window })

describe("Keyed", () => {
  it.effect("builds one instance for each key, and one for calls without a key", () =>
    Effect.gen(function* () {
      const built: Array<string> = []
      const keyed = yield* Keyed.make((key) => (built.push(key), onePer(1000)()))
      const endings = yield* Effect.forEach(["a", "__proto__", "a", undefined, undefined], (key) => call(keyed, key))
      expect(endings).toEqual(["ok", "ok", "RateLimiterRejected", "ok", "RateLimiterRejected"])
      expect([built, yield* keyed.size]).toEqual([["a", "__proto__", ""], 3])
    })
  )

  it.effect("passes the key on, and names the pipeline in its instance's rejections", () =>
    Effect.gen(function* () {
      const pipeline = (yield* Pipeline.make("p", [Keyed.make(onePer(1000))])).with({ key: "k" })
      expect((yield* pipeline(Execution.current)).key).toBe("k")
      expect((yield* Effect.flip(pipeline(Effect.void))).source).toEqual({ pipeline: "p", strategy: "rateLimiter" })
    })
  )

  it.effect("sweeps with each call, counts idleness from a key's last call, and looks again at what it kept", () =>
    Effect.gen(function* () {
      const built: Array<string> = []
      const keyed = yield* Keyed.make(
        (key) => (built.push(key), RateLimiter.make({ limit: 9, window: key === "long" ? 150 : 1 })),
        { idleAfter: 100 }
      )
      for (const step of ["a", "b", "long", 60, "a", 60, "a", "b"])
        yield* typeof step === "number" ? tick(step) : call(keyed, step)
      expect([built, yield* keyed.size]).toEqual([["a", "b", "long", "b"], 3])
      yield* tick(100)
      expect(yield* keyed.size).toBe(0)
    })
  )

  it.effect("at maxKeys replaces an instance at rest, and else sends new keys to one overflow instance", () =>
    Effect.gen(function* () {
      const built: Array<string> = []
      const keyed = yield* Keyed.make((key) => (built.push(key), onePer(key === "brief" ? 10 : 1000)()), { maxKeys: 2 })
      expect(yield* Effect.forEach(["long", "brief", "x", "y"], (key) => call(keyed, key))).toEqual([
        "ok",
        "ok",
        "ok",
        "RateLimiterRejected"
      ])
      yield* tick(10)
      expect([yield* call(keyed, "y"), yield* call(keyed, "long"), yield* keyed.size]).toEqual([
        "ok",
        "RateLimiterRejected",
        2
      ])
      expect(built).toEqual(["long", "brief", Keyed.overflowKey, "y"])
    })
  )

  it.effect(
    "keeps a breaker with recent failures, a throttling throttle, a loading cache and a Keyed that is not empty",
    () =>
      Effect.gen(function* () {
        const kept = (
          make: () => Effect.Effect<Strategy.Strategy<unknown>>,
          work: Effect.Effect<unknown, unknown>,
          pause: number,
          calls = 1
        ) =>
          Effect.gen(function* () {
            const keyed = yield* Keyed.make(make, { idleAfter: 0 })
            yield* times(calls, call(keyed, "k", work))
            return yield* Effect.forEach([pause - 1, 1], (step) => Effect.andThen(tick(step), keyed.size))
          })
        expect(yield* kept(() => Throttle.make(), boom, 10_000, 30)).toEqual([1, 0])
        expect(yield* kept(() => CircuitBreaker.make({ failureRatio: 0.5 }), boom, 30_000)).toEqual([1, 0])
        expect(yield* kept(() => Keyed.make(onePer(1), { idleAfter: 500 }), Effect.void, 500)).toEqual([1, 0])

        const caches = yield* Keyed.make(() => Caching.make({ ttl: 1, staleWhileRevalidate: 99 }), { idleAfter: 10 })
        yield* Effect.all([call(caches, "k"), tick(1), call(caches, "k", Effect.sleep(15))])
        expect(yield* times(2, Effect.andThen(tick(10), caches.size))).toEqual([1, 0])
      })
  )

  it.effect("builds once for concurrent first calls, with the services it was made with", () =>
    Effect.gen(function* () {
      class Limit extends Context.Service<Limit, number>()("Limit") {}
      let built = 0
      const slow = Effect.flatMap(
        Effect.delay(Limit, 10),
        (limit) => (built++, RateLimiter.make({ limit, window: 1000 }))
      )
      const keyed = yield* Keyed.make(() => slow).pipe(Effect.provideService(Limit, 2))
      const [builder, ...others] = yield* times(4, start(keyed(Effect.void)))
      yield* Fiber.interrupt(builder!)
      yield* tick(10)
      yield* settle
      expect([others.map(statusOf), built]).toEqual([["ok", "ok", "RateLimiterRejected"], 1])
    })
  )

  it.effect("keeps nothing of a build that fails, and tries again", () =>
    Effect.gen(function* () {
      let tries = 0
      const keyed = yield* Keyed.make(() => Effect.suspend(() => (tries++ === 0 ? boom : Effect.succeed(Retry.make()))))
      expect([yield* call(keyed), yield* keyed.size, yield* call(keyed), yield* keyed.size]).toEqual([
        "Boom",
        0,
        "ok",
        1
      ])
      const wrong = yield* Keyed.make(() => 5 as unknown as Strategy.Strategy, { name: "each" })
      expect(yield* defectOf(() => wrong(Effect.void))).toContain('Keyed "each": the result of its function is 5')
    })
  )

  it.effect("counts a look at an instance as use, lists no key that is still being built, and shows the overflow", () =>
    Effect.gen(function* () {
      const keyed = yield* Keyed.make((key) => Effect.delay(Bulkhead.make(), key === "slow" ? 1000 : 0), {
        idleAfter: 100,
        maxKeys: 2
      })
      const has = (key: string) => Effect.map(keyed.get(key), Option.isSome)
      yield* keyed.with({ key: "a" })(Effect.void)
      yield* start(keyed.with({ key: "slow" })(Effect.void))
      expect([yield* keyed.keys, yield* has("slow"), yield* has(Keyed.overflowKey)]).toEqual([["a"], false, false])
      expect(yield* Effect.forEach([60, 60, 200], (wait) => Effect.andThen(tick(wait), has("a")))).toEqual([
        true,
        true,
        false
      ])
      for (const key of ["b", "c"]) yield* Effect.andThen(start(keyed.with({ key })(Effect.never)), settle)
      expect([yield* has(Keyed.overflowKey), yield* has("c")]).toEqual([true, false])
    })
  )

  it.effect("keeps an open circuit for two weeks after its break or its last call", () =>
    Effect.gen(function* () {
      const week = 7 * 86_400_000
      const keyed = yield* Keyed.make(() => CircuitBreaker.make({ consecutiveFailures: 1, breakDuration: week }))
      yield* Effect.andThen(tick(week), endOf(keyed(boom)))
      expect(yield* Effect.forEach([3 * week - 1, 600_000], (wait) => Effect.andThen(tick(wait), keyed.size))).toEqual([
        1, 0
      ])
    })
  )

  it.effect("grants no fresh budget by eviction", () =>
    Effect.gen(function* () {
      const retry = Effect.map(Budget.make({ ratio: 0, minPerSecond: 0.2 }), (budget) =>
        Retry.make({ budget, delay: 0 })
      )
      const keyed = yield* Keyed.make(() => retry, { maxKeys: 1 })
      let attempts = 0
      const call = Effect.exit(keyed.with({ key: "a" })(Effect.suspend(() => (attempts++, boom))))
      yield* call
      yield* keyed.with({ key: "b" })(Effect.void)
      attempts = 0
      yield* call
      assert.strictEqual(attempts, 1)
    })
  )

  it.effect("releases what a dropped instance acquired", () =>
    Effect.gen(function* () {
      let open = 0
      const instance = Effect.acquireRelease(
        Effect.sync(() => (open++, Retry.make())),
        () => Effect.sync(() => open--)
      )
      const keyed = yield* Keyed.make(() => instance, { maxKeys: 2 })
      for (let key = 0; key < 100; key++) yield* keyed.with({ key })(Effect.void)
      yield* settle
      assert.strictEqual(open, yield* keyed.size)
    })
  )

  it.effect("survives one instance whose atRest throws", () =>
    Effect.gen(function* () {
      const atRest = (key: string) => key !== "bad" || assert.fail("broken")
      const make = (key: string) => Strategy.make({ kind: "own", atRest: () => atRest(key), run: (work) => work })
      const keyed = yield* Keyed.make(make, { idleAfter: 10 })
      yield* keyed.with({ key: "bad" })(Effect.void)
      yield* tick(20)
      assert.strictEqual((yield* times(5, endOf(keyed.with({ key: "good" })(Effect.void)))).at(-1), "ok")
    })
  )

  it.effect("uses the overflow instance only when none is at rest", () =>
    Effect.gen(function* () {
      const built: Array<string> = []
      const make = (key: string) => (built.push(key), RateLimiter.make({ limit: 1, window: "1 hour" }))
      const keyed = yield* Keyed.make(make, { maxKeys: 100 })
      for (let key = 0; key < 100; key++) yield* keyed.with({ key, cost: key < 40 ? 1 : 0 })(Effect.void)
      yield* keyed.with({ key: "new" })(Effect.void)
      assert.strictEqual(built.at(-1), "new")
    })
  )
})

describe("Keyed, with an instance that is not at rest,", () => {
  const sizesAfter = (
    make: () => Effect.Effect<Strategy.Strategy<unknown>>,
    work: Effect.Effect<unknown, unknown>,
    ...pauses: Array<number>
  ) =>
    Effect.gen(function* () {
      yield* tick(50_000)
      const keyed = yield* Keyed.make(make, { idleAfter: 0 })
      yield* call(keyed, "k", work)
      return yield* Effect.forEach(pauses, (pause) => Effect.andThen(tick(pause), keyed.size))
    })

  it.effect("keeps an open circuit for two weeks without a call", () =>
    Effect.gen(function* () {
      expect(yield* sizesAfter(() => CircuitBreaker.make({ consecutiveFailures: 1 }), boom, 1e9, 1e9)).toEqual([1, 0])
    })
  )

  it.effect("keeps a budget for as long as what was taken from it counts", () =>
    Effect.gen(function* () {
      const retry = () => Effect.map(Budget.make(), (budget) => Retry.make({ budget, delay: 0 }))
      const hedging = () => Effect.map(Budget.make(), (budget) => Hedging.make({ budget }))
      for (const make of [retry, hedging]) {
        expect(yield* sizesAfter(make, boom, 9999, 1)).toEqual([1, 0])
        expect(yield* sizesAfter(make, Effect.void, 1)).toEqual([0])
      }
      expect(yield* sizesAfter(() => Effect.succeed(Hedging.make()), boom, 1)).toEqual([0])
    })
  )

  it.effect("keeps a bulkhead whose permit is still held by abandoned work", () =>
    Effect.gen(function* () {
      const pipeline = () => Pipeline.make("p", [Bulkhead.make(), Timeout.make({ duration: 5, mode: "abandon" })])
      const keyed = yield* Keyed.make(pipeline, { idleAfter: 0 })
      yield* start(keyed(Effect.uninterruptible(Effect.sleep(100))))
      expect(yield* times(2, Effect.andThen(tick(60), keyed.size))).toEqual([1, 0])
    })
  )

  it.effect("keeps a bulkhead whose permit is held from outside", () =>
    Effect.gen(function* () {
      const bulkhead = yield* Bulkhead.make()
      yield* start(bulkhead(Effect.sleep(100)))
      const keyed = yield* Keyed.make(() => bulkhead, { idleAfter: 0 })
      yield* call(keyed)
      expect(yield* times(2, Effect.andThen(tick(60), keyed.size))).toEqual([1, 0])
    })
  )

  it.effect("keeps a Keyed whose overflow instance is in use", () =>
    Effect.gen(function* () {
      const inner = yield* Keyed.make((key) => onePer(key === "(overflow)" ? 100 : 10)(), { maxKeys: 1, idleAfter: 0 })
      yield* Effect.forEach(["a", "b"], (key) => call(inner, key))
      const keyed = yield* Keyed.make(() => inner, { idleAfter: 0 })
      yield* call(keyed, "a")
      expect(yield* times(2, Effect.andThen(tick(60), keyed.size))).toEqual([1, 0])
    })
  )

  it.effect("keeps one whose atRest throws, and drops one that has none", () =>
    Effect.gen(function* () {
      const atRest = () => {
        throw new Error("unsure")
      }
      const unsure = () => Effect.succeed(Strategy.make({ kind: "unsure", atRest, run: (work) => work }))
      expect(yield* sizesAfter(unsure, Effect.void, 1)).toEqual([1])
      expect(yield* sizesAfter(() => Effect.succeed(Timeout.make(5)), Effect.void, 1)).toEqual([0])
    })
  )

  it.effect.each<[string, () => Effect.Effect<Strategy.Any>]>([
    ["a retry without a budget", () => Effect.succeed(Retry.make())],
    ["a hedging without a budget", () => Effect.succeed(Hedging.make())],
    ["a strategy of the user's", () => Effect.succeed(Strategy.make({ kind: "own", run: (work) => work }))],
    ["a timeout with call options", () => Effect.succeed(Timeout.make(5).with({ operation: "read" }))],
    ["a breaker that has seen only successes", () => CircuitBreaker.make()]
  ])("drops %s, which has nothing to lose", ([, make]) =>
    Effect.gen(function* () {
      expect(yield* sizesAfter(make as () => Effect.Effect<Strategy.Strategy>, Effect.void, 1)).toEqual([0])
    })
  )

  it.effect("keeps a limiter if any one of its limits is in use", () =>
    Effect.gen(function* () {
      const limiter = () =>
        RateLimiter.make({
          limits: [
            { limit: 9, window: 10 },
            { limit: 9, window: 100 }
          ]
        })
      expect(yield* sizesAfter(limiter, Effect.void, 99, 1)).toEqual([1, 0])
    })
  )
})

it.effect("A Keyed drops a strategy of the user's that says nothing of rest, also with options", () =>
  Effect.gen(function* () {
    const own = Strategy.make({ kind: "own", run: (work) => work })
    const keyed = yield* Keyed.make((key) => (key === "own" ? own : Timeout.make(5).with({ cost: 1 })), {
      idleAfter: 10
    })
    yield* Effect.forEach(["own", "other"], (key) => keyed.with({ key })(Effect.void))
    yield* tick(11)
    expect(yield* keyed.size).toBe(0)
  })
)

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
