/** Which failures are handled, and what is said of a choice that cannot work. */
import { describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import {
  Bulkhead,
  BulkheadRejected,
  Chaos,
  CircuitBreaker,
  Fallback,
  Hedging,
  Pipeline,
  Retry,
  Strategy,
  Throttle,
  Timeout
} from "effect-resilience"
import { type Boom, captureLogs, endOf, timed } from "../support/tools.ts"

describe('handle: "retryable"', () => {
  it.effect.each([
    [{ isRetryable: true }, true],
    [{}, true],
    [{ isRetryable: false }, false]
  ] as const)("of %j", ([error, handled]) =>
    Effect.gen(function* () {
      let runs = 0
      const work = Effect.suspend(() => (runs++, Effect.fail(error)))
      yield* endOf(work.pipe(Retry.make({ handle: "retryable", delay: 0 })))
      expect(runs).toBe(handled ? 4 : 1)
      expect(
        yield* Effect.isSuccess(work.pipe(Fallback.make({ handle: "retryable", action: () => Effect.void })))
      ).toBe(handled)
    })
  )

  it.effect("still leaves an open circuit alone, and checked tags are a plain list", () =>
    Effect.gen(function* () {
      const breaker = yield* CircuitBreaker.make({ maxWait: 0 })
      yield* breaker.openFor(1000)
      expect((yield* timed(Effect.void.pipe(breaker, Retry.make({ handle: "retryable" })))).millis).toBe(0)
      expect(Strategy.tags<Boom>("Boom")).toEqual(["Boom"])
    })
  )
})

describe("A tag with a reason", () => {
  it.effect.each([
    [{ _tag: "Sql", reason: { _tag: "Deadlock" } }, "Sql.Deadlock", true, 0],
    [{ _tag: "Sql", reason: "Deadlock" }, "Sql.Deadlock", true, 0],
    [{ _tag: "Sql", reason: "Syntax" }, "Sql.Deadlock", false, 0],
    [{ _tag: "Sql" }, "Sql.undefined", false, 0],
    [{ reason: "Deadlock" }, "undefined.Deadlock", false, 0],
    [{ _tag: 5, reason: "Deadlock" }, "5.Deadlock", false, 0],
    [{ _tag: "Sql", reason: "Deadlock" }, "Deadlock", false, 1]
  ] as const)("matches, or warns, as in %j", ([error, tag, matches, warnings]) =>
    Effect.gen(function* () {
      const logs = captureLogs()
      const replaced = Effect.fail<unknown>(error).pipe(
        Fallback.make({ handle: [tag as string], action: () => Effect.void })
      )
      expect(yield* Effect.provide(Effect.isSuccess(replaced), logs.layer)).toBe(matches)
      expect(logs.lines.map(({ message }) => message)).toEqual(
        Array(warnings).fill(expect.stringContaining('Write "Sql.Deadlock"'))
      )
    })
  )
})

it.effect('A breaker with "retryable" counts what may pass, and no refusal of ours', () =>
  Effect.gen(function* () {
    const breaker = yield* CircuitBreaker.make({ handle: "retryable" })
    const ours = new BulkheadRejected({ source: { strategy: "inner" }, reason: "QueueFull" })
    const after = (error: unknown) =>
      Effect.map(Effect.andThen(endOf(breaker(Effect.fail(error))), breaker.health), ({ calls, failures }) => [
        calls,
        failures
      ])
    expect(yield* Effect.forEach([{ isRetryable: false }, { isRetryable: true }, {}, ours], after)).toEqual([
      [1, 0],
      [2, 1],
      [3, 2],
      [3, 2]
    ])
  })
)

it.effect("Chaos of each kind is warned of outside each strategy that could react to it", () =>
  Effect.gen(function* () {
    const action = () => Effect.void
    const chaos = [
      Chaos.fault({ rate: 1, error: 1 }),
      Chaos.result({ rate: 1, value: 1 }),
      Chaos.latency({ rate: 1, delay: 1 }),
      Chaos.behavior({ rate: 1, action })
    ]
    const reacting = [
      Timeout.make(1),
      CircuitBreaker.make(),
      Throttle.make(),
      Hedging.make(),
      Hedging.adaptive(),
      Fallback.make({ action })
    ]
    for (const inner of reacting) {
      for (const outer of chaos) {
        const pipeline = yield* Pipeline.make("p", [
          inner,
          Bulkhead.make(),
          outer,
          Bulkhead.make()
        ] as Array<Pipeline.Part>) as unknown as Effect.Effect<Strategy.Any>
        expect(Pipeline.warnings(pipeline).map(({ code }) => code)).toEqual(["ChaosUnseen"])
      }
    }
  })
)

it.effect("No more than 100 different warnings are logged", () =>
  Effect.gen(function* () {
    const logs = captureLogs()
    const mistaken = (id: number) =>
      Effect.fail<unknown>({ _tag: `E${id}`, reason: "R" }).pipe(Retry.make({ handle: ["R" as string] }), Effect.ignore)
    yield* Effect.forEach(
      Array.from({ length: 120 }, (_, id) => id),
      mistaken
    ).pipe(Effect.provide(logs.layer))
    expect(logs.lines).toHaveLength(100)
  })
)
