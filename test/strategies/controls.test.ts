import { describe, expect, it } from "@effect/vitest"
import { Clock, Duration, Effect, Fiber, Option, Random } from "effect"
import { Bulkhead, Caching, CircuitBreaker, Execution, Fallback, Hedging, RateLimiter, Retry } from "effect-resilience"
import { Registry } from "effect-resilience/config"
import { ResilientHttp } from "effect-resilience/http"
import { scripted } from "../http/support.ts"
import { controls } from "../support/controls.ts"
import { boom, Boom, defectOf, endOf, settle, start, statusOf, tick, timed, times } from "../support/tools.ts"

describe("In memory", () => controls(Effect.succeed({})))

describe("Retry", () => {
  it.effect("waits a delay that is longer than the default cap", () =>
    Effect.map(timed(boom.pipe(Retry.make({ delay: "5 minutes", maxRetries: 2, jitter: "none" }))), ({ millis }) =>
      expect(millis).toBe(600_000)
    )
  )

  it.effect("spreads the callers who are told the same retryAfter over a fifth of it", () =>
    Effect.gen(function* () {
      const busy = Effect.fail({ retryAfter: Duration.seconds(5) })
      const call = Effect.andThen(Effect.exit(busy.pipe(Retry.make({ maxRetries: 1 }))), Clock.currentTimeMillis)
      const calls = yield* times(200, start(call))
      yield* tick(7000)
      const tenths = (yield* Fiber.joinAll(calls)).map((time) => Math.floor(time / 100))
      expect([...new Set(tenths)].toSorted((a, b) => a - b)).toEqual([50, 51, 52, 53, 54, 55, 56, 57, 58, 59])
    }).pipe(Random.withSeed(1))
  )

  it.effect("starts no retry after a hook has used up maxElapsed, and keeps the result", () =>
    Effect.gen(function* () {
      const seen: Array<string> = []
      const retry = Retry.make({
        maxElapsed: 1000,
        handleResult: () => true,
        onRetry: () => Effect.sleep(5000),
        discard: () => seen.push("discarded"),
        onExhausted: ({ reason }) => seen.push(reason)
      })
      yield* timed(retry(Effect.sync(() => seen.push("tried"))))
      expect(seen).toEqual(["tried", "OutOfTime"])
    })
  )

  it.effect("and Hedging are counted apart", () =>
    Effect.gen(function* () {
      const seen: Array<string> = []
      const work = Effect.flatMap(
        Execution.current,
        ({ attempt, hedge, retry }) => (seen.push(`${retry}${hedge}${attempt}`), boom)
      )
      yield* timed(work.pipe(Hedging.make(), Retry.make({ maxRetries: 1 })))
      expect(seen).toEqual(["000", "011", "100", "111"])
    })
  )
})

describe("maxWait alone", () => {
  it.effect("makes a call wait, whatever it costs, in a queue of 10,000", () =>
    Effect.gen(function* () {
      const limiter = yield* RateLimiter.make({ limit: 50_000, window: 1000, maxWait: 5000 })
      yield* limiter.acquire(50_000)
      expect(yield* timed(limiter.acquire(50_000))).toMatchObject({ ending: "ok", millis: 1000 })
      const bulkhead = yield* Bulkhead.make({ limit: 1, maxWait: 5000 })
      yield* times(10_001, start(bulkhead(Effect.never)))
      expect(yield* Effect.flip(bulkhead(Effect.void))).toMatchObject({ reason: "QueueFull" })
    })
  )
})

describe("A breaker", () => {
  it.effect("runs its hooks one at a time, and holds no caller for an earlier one", () =>
    Effect.gen(function* () {
      const seen: Array<string> = []
      const breaker = yield* CircuitBreaker.make({
        consecutiveFailures: 1,
        breakDuration: 10,
        onOpened: () => Effect.map(Effect.sleep(1000), () => seen.push("opened")),
        onHalfOpened: () => seen.push("half"),
        onClosed: () => seen.push("closed")
      })
      yield* Effect.andThen(start(breaker(boom)), tick(10))
      expect([yield* endOf(breaker(Effect.void)), yield* breaker.state, seen]).toEqual(["ok", "Closed", []])
      yield* tick(990)
      expect(seen).toEqual(["opened", "half", "closed"])
    })
  )

  it.effect("gives breakDuration the failure", () =>
    Effect.gen(function* () {
      const breaker = yield* CircuitBreaker.make({
        consecutiveFailures: 1,
        breakDuration: (_, failure) => (failure as Boom).id!
      })
      yield* Effect.andThen(endOf(breaker(Effect.fail(new Boom({ id: 700 })))), tick(200))
      expect((yield* breaker.health).retryAfter).toEqual(Duration.millis(500))
    })
  )

  it.effect("refuses probeFailures that leave no probe to succeed", () =>
    Effect.map(
      defectOf(() => CircuitBreaker.make({ probeFailures: 1 })),
      (message) => expect(message).toContain("fewer than probes (1)")
    )
  )

  it.effect("of an HTTP client is there for each origin, also before its first request", () =>
    Effect.gen(function* () {
      const http = yield* ResilientHttp.make(scripted(() => Effect.succeed({})).client)
      yield* Option.getOrThrow(yield* http.breaker("http://a.test/any/path")).isolate
      expect([yield* endOf(http.get("http://a.test")), yield* endOf(http.get("http://b.test"))]).toEqual([
        "IsolatedCircuit",
        "ok"
      ])
    })
  )
})

describe("A promise", () => {
  it.effect("may be an action's result", () =>
    Effect.gen(function* () {
      const value: string = yield* boom.pipe(Fallback.make({ action: async () => "v" }))
      const tagged: string = yield* boom.pipe(
        Fallback.make({ handle: ["Boom"], action: async ({ outcome }) => outcome._tag }),
        Effect.orDie
      )
      expect([value, tagged, yield* boom.pipe(Hedging.make({ action: async () => "h" }))]).toEqual([
        "v",
        "Failure",
        "h"
      ])
    })
  )

  it.effect("is a clear defect as a predicate's result", () =>
    Effect.gen(function* () {
      const predicate = (async () => false) as never
      const calls = {
        handleResult: Effect.void.pipe(Retry.make({ handleResult: predicate })),
        handle: boom.pipe(Retry.make({ handle: predicate })),
        shouldCache: Effect.void.pipe((yield* Caching.make({ ttl: 1, shouldCache: predicate })).with({ key: 1 }))
      }
      for (const [option, call] of Object.entries(calls)) {
        expect(yield* defectOf(() => call)).toContain(`the result of ${option} is a promise or an Effect`)
      }
    })
  )
})

describe("A reload", () => {
  it.effect("that raises a keyed limit serves the call that waits", () =>
    Effect.gen(function* () {
      const config = (limit: number) => ({
        pipelines: { p: [{ keyed: { strategies: [{ bulkhead: { limit, queueLimit: 1 } }] } }] }
      })
      const registry = yield* Registry.make(config(1))
      const pipeline = (yield* registry.get("p")).with({ key: "k" })
      yield* start(pipeline(Effect.never))
      const waiter = yield* start(pipeline(Effect.void))
      yield* Effect.andThen(registry.update(config(2)), settle)
      expect(statusOf(waiter)).toBe("ok")
    })
  )

  it.effect("can turn an observing breaker into one that enforces, with its state", () =>
    Effect.gen(function* () {
      const config = (mode: string) => ({
        pipelines: { p: [{ circuitBreaker: { mode, consecutiveFailures: 1, probes: 2, probeFailures: 1 } }] }
      })
      const registry = yield* Registry.make(config("observe"))
      const call = endOf((yield* registry.get("p"))(boom))
      expect(yield* times(2, call)).toEqual(["Boom", "Boom"])
      expect(yield* Effect.andThen(registry.update(config("enforce")), call)).toBe("BrokenCircuit")
    })
  )
})
