/** What a limiter and a breaker must do alike in memory and with a store. Nothing here waits for time to pass. */
import { expect, it } from "@effect/vitest"
import { Duration, Effect, type Scope } from "effect"
import { CircuitBreaker, Pipeline, RateLimiter, Retry } from "effect-resilience"
import { boom, endOf, times } from "./tools.ts"

type Shared = Pick<CircuitBreaker.Options, "name" | "store">

export const controls = (shared: Effect.Effect<Shared, never, Scope.Scope>) => {
  const isolated = Effect.tap(CircuitBreaker.make(), (breaker) => breaker.isolate)
  const available = (limiter: RateLimiter.RateLimiter) =>
    Effect.map(limiter.stats, (stats) => Math.floor(stats.available))

  it.live.each(["slidingWindow", "fixedWindow", "tokenBucket"] as const)(
    "a %s gives back the permits of a call that was refused before its work began",
    (algorithm) =>
      Effect.gen(function* () {
        const limiter = yield* RateLimiter.make({ ...(yield* shared), algorithm, limit: 100, window: "1000 days" })
        const breaker = yield* isolated
        const pipeline = yield* Pipeline.make("p", [breaker, limiter])
        yield* times(
          60,
          Effect.andThen(endOf(pipeline(Effect.void)), endOf(Effect.void.pipe(breaker, Retry.make(), limiter)))
        )
        expect(yield* available(limiter)).toBe(100)
        // This work has begun, and may have reached the dependency before it met the rejection.
        yield* endOf(limiter(Effect.andThen(Effect.yieldNow, breaker(Effect.void))))
        const tripping = yield* CircuitBreaker.make({ consecutiveFailures: 1 })
        expect(yield* endOf(boom.pipe(tripping, Retry.make({ delay: 0 }), limiter))).toBe("BrokenCircuit")
        expect(yield* available(limiter)).toBe(98)
        yield* limiter.reset
        expect(yield* available(limiter)).toBe(100)
      })
  )

  it.live("a bucket of less than one permit admits a call, and then waits until it is paid off", () =>
    Effect.gen(function* () {
      const limiter = yield* RateLimiter.make({
        ...(yield* shared),
        algorithm: "tokenBucket",
        limit: 0.5,
        window: "1 hour"
      })
      yield* limiter.acquire()
      expect(Math.round(Duration.toHours((yield* Effect.flip(limiter.acquire())).retryAfter!))).toBe(2)
    })
  )

  it.live("a breaker opens by hand for a time, and an isolated one stays isolated", () =>
    Effect.gen(function* () {
      const breaker = yield* CircuitBreaker.make(yield* shared)
      yield* breaker.openFor("2 hours")
      const left = Math.round(Duration.toHours((yield* breaker.health).retryAfter))
      expect([yield* endOf(breaker(Effect.void)), left]).toEqual(["BrokenCircuit", 2])
      yield* Effect.andThen(breaker.isolate, breaker.openFor(1))
      expect(yield* breaker.state).toBe("Isolated")
    })
  )

  it.live.each([
    ["xoo", "Closed"],
    ["oox", "Closed"],
    ["xox", "Open"]
  ] as const)("a breaker that allows one failure in three probes meets %s and is %s", ([outcomes, state]) =>
    Effect.gen(function* () {
      const breaker = yield* CircuitBreaker.make({
        ...(yield* shared),
        probes: 3,
        probeFailures: 1,
        breakDuration: "1 hour"
      })
      yield* Effect.andThen(breaker.openFor(1), Effect.sleep(20))
      const ends = yield* Effect.forEach(outcomes, (outcome) => endOf(breaker(outcome === "o" ? Effect.void : boom)))
      expect([ends.includes("BrokenCircuit"), yield* breaker.state]).toEqual([false, state])
    })
  )

  it.live("a probe that succeeds after probeTimeout closes the circuit", () =>
    Effect.gen(function* () {
      const breaker = yield* CircuitBreaker.make({ ...(yield* shared), probeTimeout: 5 })
      yield* Effect.andThen(breaker.openFor(1), Effect.sleep(20))
      yield* breaker(Effect.sleep(50))
      expect(yield* breaker.state).toBe("Closed")
    })
  )

  it.live("an observing breaker opens, and rejects only when it is isolated", () =>
    Effect.gen(function* () {
      const breaker = yield* CircuitBreaker.make({
        ...(yield* shared),
        mode: "observe",
        consecutiveFailures: 1,
        breakDuration: "1 hour"
      })
      expect([yield* times(2, endOf(breaker(boom))), yield* breaker.state]).toEqual([["Boom", "Boom"], "Open"])
      yield* breaker.isolate
      expect(yield* endOf(breaker(boom))).toBe("IsolatedCircuit")
    })
  )
}
