/** Which key is forgotten at `maxKeys`. */
import { describe, expect, it } from "@effect/vitest"
import { Effect, Option } from "effect"
import { CircuitBreaker, Keyed, Pipeline, RateLimiter, type Strategy } from "effect-resilience"
import { Registry } from "effect-resilience/config"
import { boom, endOf, start, tick, times } from "../../support/tools.ts"

type Any = Strategy.Strategy<unknown>

const daily = { limit: 100, window: "1 day" } as const
const call = (keyed: Any, key: string, cost = 1) => endOf(keyed.with({ key, cost })(Effect.void))
const admitted = (endings: ReadonlyArray<string>) => endings.filter((ending) => ending === "ok").length
const visit = (keyed: Any, count: number, name = "visitor", cost = 1) =>
  Effect.map(
    Effect.forEach([...Array(count).keys()], (n) => call(keyed, `${name}-${n}`, cost)),
    admitted
  )

const limiter = () => RateLimiter.make(daily)
const maxKeys = 200
const doors: Record<string, Effect.Effect<Any, unknown>> = {
  "a sliding window": Keyed.make(limiter, { maxKeys }),
  "a fixed window": Keyed.make(() => RateLimiter.make({ ...daily, algorithm: "fixedWindow" }), { maxKeys }),
  "a token bucket": Keyed.make(() => RateLimiter.make({ ...daily, algorithm: "tokenBucket" }), { maxKeys }),
  "two limits": Keyed.make(() => RateLimiter.make({ limits: [{ limit: 500, window: 1000 }, daily] }), { maxKeys }),
  "a pipeline": Keyed.make(() => Pipeline.make("each", [limiter(), CircuitBreaker.make()]), { maxKeys }),
  "a limiter with options": Keyed.make(() => Effect.map(limiter(), (one) => one.with({ operation: "a" })), { maxKeys }),
  "a Keyed": Keyed.make(() => Keyed.make(limiter), { maxKeys }),
  "a file's limiter": Effect.flatMap(
    Registry.make({ pipelines: { p: [{ keyed: { maxKeys, strategies: [{ rateLimiter: daily }] } }] } }),
    (registry) => registry.get("p")
  )
}

describe("A Keyed with more keys than maxKeys", () => {
  it.effect("refuses none of 150,000 visitors on a first request", () =>
    Effect.gen(function* () {
      const keyed = yield* Keyed.make(limiter)
      yield* call(keyed, "spent", 100)
      expect([yield* visit(keyed, 150_000), yield* keyed.size]).toEqual([150_000, 100_000])
      expect(yield* call(keyed, "spent")).toBe("RateLimiterRejected")
    })
  )

  it.effect.each(Object.keys(doors))("of %s forgets those that have used least, and no spent one", (door) =>
    Effect.gen(function* () {
      const keyed = yield* doors[door]!
      yield* visit(keyed, 50, "spent", 100)
      yield* Effect.andThen(visit(keyed, 50, "heavy", 89), visit(keyed, 50, "heavy"))
      expect(yield* visit(keyed, 5000)).toBe(5000)
      expect([yield* visit(keyed, 50, "spent"), yield* visit(keyed, 50, "heavy", 11)]).toEqual([0, 0])
    })
  )

  it.effect("finds the one key that is not spent, while the spent ones go on calling", () =>
    Effect.gen(function* () {
      const keyed = yield* Keyed.make(limiter, { maxKeys })
      yield* visit(keyed, maxKeys - 1, "spent", 100)
      const round = (n: number) => Effect.all([call(keyed, `new-${n}`), visit(keyed, 20, "spent")])
      expect(yield* Effect.forEach(Array(300).keys(), round)).toEqual(Array(300).fill(["ok", 0]))
    })
  )

  it.effect("takes a key for spent if it has no room for another call like its last", () =>
    Effect.gen(function* () {
      const keyed = yield* Keyed.make(limiter, { maxKeys: 1 })
      yield* times(3, call(keyed, "a", 30))
      expect([yield* call(keyed, "b"), yield* call(keyed, "a", 30)]).toEqual(["ok", "RateLimiterRejected"])
    })
  )

  it.effect("still limits new keys that take turns, though all others have used more", () =>
    Effect.gen(function* () {
      const keyed = yield* Keyed.make(limiter, { maxKeys })
      yield* visit(keyed, maxKeys, "old", 40)
      expect((yield* times(300, visit(keyed, 3, "greedy"))).reduce((sum, count) => sum + count)).toBe(300)
    })
  )

  it.effect("keeps a key that was picked to go, and has been spent since", () =>
    Effect.gen(function* () {
      const keyed = yield* Keyed.make(limiter, { maxKeys })
      yield* visit(keyed, maxKeys + 1)
      yield* call(keyed, "visitor-1", 99)
      yield* Option.getOrThrow(yield* keyed.get("visitor-2")).acquire(99)
      yield* visit(keyed, 1000, "later")
      expect([yield* call(keyed, "visitor-1"), yield* call(keyed, "visitor-2")]).not.toContain("ok")
    })
  )

  it.effect("forgets a spent key once its permits are back", () =>
    Effect.gen(function* () {
      const keyed = yield* Keyed.make(() => RateLimiter.make({ limit: 1, window: 1000 }), { maxKeys })
      expect(yield* visit(keyed, 2 * maxKeys)).toBe(maxKeys + 1)
      yield* tick(1000)
      expect(yield* visit(keyed, maxKeys, "later")).toBe(maxKeys)
    })
  )

  it.effect("forgets hosts that have failed once, and none that is open, isolated, in use or closer to opening", () =>
    Effect.gen(function* () {
      const make = () => CircuitBreaker.make({ consecutiveFailures: 3, breakDuration: "1 hour" })
      const keyed = yield* Keyed.make(make, { maxKeys: 20 })
      const fail = (key: string) => endOf(keyed.with({ key })(boom))
      yield* Effect.all([times(3, fail("open")), times(2, fail("failing")), call(keyed, "isolated")])
      yield* Option.getOrThrow(yield* keyed.get("isolated")).isolate
      yield* start(keyed.with({ key: "busy" })(Effect.never))
      expect(new Set(yield* Effect.forEach(Array(500).keys(), (n) => fail(`dead-${n}`)))).toEqual(new Set(["Boom"]))
      expect((yield* keyed.keys).slice(0, 4)).toEqual(["open", "failing", "isolated", "busy"])
    })
  )
})

describe("The limiters of a Keyed", () => {
  it.effect("have their own settings, however alike they are", () =>
    Effect.gen(function* () {
      const heard: Array<string> = []
      const keyed = yield* Keyed.make((key) =>
        RateLimiter.make({
          algorithm: "tokenBucket",
          limit: 2,
          window: "1 day",
          burst: key === "fixed" ? 2 : undefined,
          onRejected: () => void heard.push(key)
        })
      )
      const keys = ["fixed", "following", "other"]
      yield* Effect.forEach(keys, (key) => times(3, call(keyed, key)))
      const limiters = (yield* Effect.forEach(keys, (key) => keyed.get(key))).map(Option.getOrThrow)
      for (const one of limiters.slice(0, 2)) yield* one.update({ limit: 5 })
      expect((yield* Effect.forEach(limiters, ({ stats }) => stats)).map(({ available }) => available)).toEqual([
        0, 3, 0
      ])
      expect(heard).toEqual(keys)
    })
  )

  it.effect("are what the function gave, and the same each time", () =>
    Effect.gen(function* () {
      const own = yield* limiter()
      const keyed = yield* Keyed.make((key) => (key === "own" ? Effect.succeed(own) : limiter()))
      const get = (key: string) => Effect.andThen(call(keyed, key), Effect.map(keyed.get(key), Option.getOrThrow))
      expect(yield* get("own")).toBe(own)
      expect(yield* get("new")).toBe(yield* get("new"))
      expect(RateLimiter.isRateLimiter(yield* get("new"))).toBe(true)
    })
  )
})
