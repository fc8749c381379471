/** What a breaker makes of a stream. */
import { describe, expect, it } from "@effect/vitest"
import { Effect, Stream } from "effect"
import { CircuitBreaker, Pipeline, Retry, Streams } from "effect-resilience"
import { boom, endOf, tick, times } from "../../support/tools.ts"

describe("A stream that is a breaker's probe", () => {
  const probeWith = (stream: Stream.Stream<number, unknown>, options: CircuitBreaker.Options = {}) =>
    Effect.gen(function* () {
      const breaker = yield* CircuitBreaker.make({ consecutiveFailures: 1, breakDuration: 10, ...options })
      yield* Effect.andThen(endOf(breaker(boom)), tick(10))
      yield* endOf(Stream.runDrain(stream.pipe(Streams.protect(breaker))))
      return yield* breaker.state
    })
  const broken = Stream.concat(Stream.make(1), Stream.fromEffect(boom))

  it.effect("closes the circuit with its first item, and opens it again if it breaks off", () =>
    Effect.gen(function* () {
      expect([yield* probeWith(Stream.make(1)), yield* probeWith(broken)]).toEqual(["Closed", "Open"])
    })
  )

  it.effect("counts once among several probes", () =>
    Effect.gen(function* () {
      expect([yield* probeWith(Stream.make(1), { probes: 2 }), yield* probeWith(broken, { probes: 2 })]).toEqual([
        "HalfOpen",
        "HalfOpen"
      ])
    })
  )
})

it.effect("A breaker counts the break of a stream once, when a Retry does not resume it", () =>
  Effect.gen(function* () {
    const breaker = yield* CircuitBreaker.make({ consecutiveFailures: 2 })
    const pipeline = yield* Pipeline.make("p", [Retry.make({ maxRetries: 0 }), breaker])
    const broken = Stream.concat(Stream.make(1), Stream.fromEffect(boom))
    const read = endOf(Stream.runDrain(broken.pipe(Streams.protect(pipeline, { resume: () => broken }))))
    expect(yield* times(2, Effect.andThen(read, breaker.state))).toEqual(["Closed", "Open"])
  })
)

describe("CircuitBreaker", () => {
  it.effect("counts a stream that was a probe and then broke off as a failure of the closed circuit", () =>
    Effect.gen(function* () {
      const breaker = yield* CircuitBreaker.make({ maxWait: 0 })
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
