import { expect, it } from "@effect/vitest"
import { Cause, Effect, Exit } from "effect"
import { Hedging, Pipeline, Timeout } from "effect-resilience"
import { pendingSleeps, start, statusOf, tick, timed } from "../../support/tools.ts"

it.effect.each([0, -5])("A computed duration of %d fires at once, and starts no work", (duration) =>
  Effect.gen(function* () {
    let [started, hooked] = [0, 0]
    const timeout = Timeout.make({ duration: () => duration, onTimeout: () => hooked++ })
    expect(yield* timed(timeout(Effect.sync(() => started++)))).toMatchObject({ ending: "TimeoutRejected", millis: 0 })
    expect([started, hooked]).toEqual([0, 1])
  })
)

it.effect.each([
  [undefined, 400, 700],
  [undefined, 60_000, 1300],
  ["wait", 60_000, 60_300],
  ["abandon", 60_000, 300]
] as const)(
  "With the mode %s, a rollback of %d ms ends the call after %d ms, and is finished all the same",
  ([mode, rollback, millis]) =>
    Effect.gen(function* () {
      let rolledBack = 0
      const work = Effect.ensuring(
        Effect.never,
        Effect.delay(
          Effect.sync(() => rolledBack++),
          rollback
        )
      )
      expect(yield* timed(work.pipe(Timeout.make({ duration: 300, mode })))).toMatchObject({
        ending: "TimeoutRejected",
        millis
      })
      expect([rolledBack, yield* pendingSleeps]).toEqual([1, 0])
    })
)

const hangingRollback = Effect.ensuring(Effect.never, Effect.never)

it.effect("A caller who is interrupted waits for a hanging finalizer no longer than the timeout would", () =>
  Effect.gen(function* () {
    const fiber = yield* start(hangingRollback.pipe(Timeout.make(300)))
    fiber.interruptUnsafe()
    yield* tick(1299)
    expect(statusOf(fiber)).toBe("running")
    yield* tick(1)
    expect(statusOf(fiber)).toBe("interrupt")
  })
)

it.effect("A hedge that has won is not held for ever by the loser's rollback", () =>
  Effect.gen(function* () {
    const hedged = hangingRollback.pipe(Timeout.make(300), Hedging.make({ delay: 100, action: () => Effect.void }))
    expect(yield* timed(hedged)).toMatchObject({ ending: "ok", millis: 1300 })
  })
)

it.effect("A finalizer's defect is not lost when the outer of two timeouts fires", () =>
  Effect.gen(function* () {
    const work = Effect.ensuring(Effect.never, Effect.delay(Effect.die("bug"), 5))
    const [inner, outer] = [Timeout.make(100), Timeout.make(10)]
    for (const protect of [work.pipe(inner, outer), (yield* Pipeline.make("p", [inner, outer]))(work)]) {
      const { exit } = yield* timed(protect)
      const defects = Exit.isFailure(exit)
        ? exit.cause.reasons.filter(Cause.isDieReason).map(({ defect }) => defect)
        : []
      expect(defects).toEqual([expect.objectContaining({ _tag: "TimeoutRejected" }), "bug"])
    }
  })
)
