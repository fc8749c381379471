/** The state of a Keyed, a breaker and a cache, as only an unusual call meets it. */
import { describe, expect, it } from "@effect/vitest"
import { Context, Deferred, Effect, Option, Stream } from "effect"
import {
  Backoff,
  Bulkhead,
  Caching,
  CircuitBreaker,
  Keyed,
  Pipeline,
  RateLimiter,
  Streams,
  Timeout
} from "effect-resilience"
import { Registry } from "effect-resilience/config"
import { boom, captureLogs, endOf, millis, settle, start, statusOf, tick, timed, times } from "../support/tools.ts"

const limiter = (limit = 1) => RateLimiter.make({ limit, window: "1 hour" })

describe("Keyed", () => {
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

  it.effect("gives a busy key its new options at once after a reload, and an idle key with its next call", () =>
    Effect.gen(function* () {
      const config = (limit: number) => ({
        pipelines: { p: [{ keyed: { strategies: [{ bulkhead: { limit, queueLimit: 1 } }] } }] }
      })
      const registry = yield* Registry.make(config(1))
      const call = (yield* registry.get("p")).with({ key: "a" })
      yield* start(call(Effect.never))
      const waiting = yield* start(call(Effect.void))
      yield* Effect.andThen(registry.update(config(2)), settle)
      expect(statusOf(waiting)).toBe("ok")
    })
  )
})

describe("CircuitBreaker", () => {
  it.effect("tells the rest of the break in each state", () =>
    Effect.gen(function* () {
      const breaker = yield* CircuitBreaker.make()
      const rest = Effect.map(breaker.health, ({ retryAfter }) => millis(retryAfter))
      const after = [Effect.void, Effect.andThen(breaker.openFor(500), tick(100)), breaker.isolate]
      expect(yield* Effect.forEach(after, (step) => Effect.andThen(step, rest))).toEqual([0, 400, Infinity])
    })
  )

  it.effect("drops the oldest hooks, and says so, once 1024 wait behind one that hangs", () =>
    Effect.gen(function* () {
      const [logs, gate] = [captureLogs(), yield* Deferred.make<void>()]
      let ran = 0
      const breaker = yield* CircuitBreaker.make({ onOpened: () => Effect.map(Deferred.await(gate), () => ran++) })
      const flip = Effect.andThen(start(breaker.isolate), start(breaker.close))
      yield* times(1027, flip).pipe(Effect.provide(logs.layer))
      yield* Effect.andThen(Deferred.succeed(gate, undefined), times(60, settle))
      expect([ran, logs.lines.map(({ message }) => message)]).toEqual([
        1025,
        Array(2).fill(expect.stringContaining("hook was dropped"))
      ])
    })
  )

  it.effect.each([
    ["a hook that hangs", { onOpened: () => Effect.never }, boom],
    ["the hook of a probe that hangs", { onHalfOpened: () => Effect.never }, Effect.void]
  ] as const)("does not outlast the timeout around it with %s", ([, hooks, work]) =>
    Effect.gen(function* () {
      const breaker = yield* CircuitBreaker.make({ consecutiveFailures: 1, ...hooks })
      const pipeline = yield* Pipeline.make("p", [Timeout.make(100), breaker, Timeout.make(500)])
      if ("onHalfOpened" in hooks) yield* Effect.andThen(breaker.openFor(1), tick(1))
      expect(yield* timed(pipeline(work))).toMatchObject({ ending: "TimeoutRejected", millis: 500 })
    })
  )

  it.effect("counts a stream that was a probe and then broke off as a failure of the closed circuit", () =>
    Effect.gen(function* () {
      const breaker = yield* CircuitBreaker.make()
      const probe = (stream: Stream.Stream<number, unknown>) =>
        Effect.gen(function* () {
          yield* Effect.andThen(breaker.openFor(1), tick(1))
          yield* endOf(stream.pipe(Streams.protect(breaker), Stream.runDrain))
          const { calls, failures } = yield* breaker.health
          return [yield* breaker.state, calls, failures]
        })
      expect(yield* probe(Stream.concat(Stream.make(1), Stream.fail("cut")))).toEqual(["Closed", 1, 1])
      expect((yield* probe(Stream.fail("down")))[0]).toBe("Open")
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

it.effect("A breaker's Schedule that has run out repeats its last break", () =>
  Effect.gen(function* () {
    const breaker = yield* CircuitBreaker.make({ consecutiveFailures: 1, breakDuration: Backoff.delays([10, 20]) })
    const reopened = Effect.gen(function* () {
      yield* Effect.andThen(tick(100), endOf(breaker(boom)))
      return millis((yield* breaker.health).retryAfter)
    })
    expect(yield* times(3, reopened)).toEqual([10, 20, 20])
  })
)
