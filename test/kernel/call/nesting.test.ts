/** Timeouts inside one another, and the waits between them. */
import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber, Layer } from "effect"
import { Bulkhead, Execution, Keyed, Pipeline, RateLimiter, Retry, Strategy, Timeout } from "effect-resilience"
import { boom, captureEvents, pendingSleeps, settle, start, tick, timed } from "../../support/tools.ts"

describe("Nested timeouts", () => {
  const nested = (...between: Array<Strategy.Strategy<unknown>>) =>
    Pipeline.make("p", [Timeout.make(100), ...between, Timeout.make(500)])

  it.effect("bind a fiber that the work forked no longer once the call has ended", () =>
    Effect.gen(function* () {
      const later = Effect.forkDetach(Effect.delay(Execution.current, 10))
      const fiber = yield* (yield* nested())(later)
      yield* tick(10)
      expect((yield* Fiber.join(fiber)).remaining).toBeUndefined()
    })
  )

  it.effect("end a wait between them, and keep the defect of its finalizer", () =>
    Effect.gen(function* () {
      const slowly = Retry.make({ delayFor: () => Effect.onInterrupt(Effect.never, () => Effect.die("bug")) })
      expect(yield* timed((yield* nested(slowly))(boom))).toMatchObject({ ending: "die", millis: 500 })
      const onValue = Retry.make({ handleResult: () => true, onRetry: () => Effect.never })
      expect(yield* timed((yield* nested(onValue))(Effect.void))).toMatchObject({
        ending: "TimeoutRejected",
        millis: 500
      })
    })
  )

  const forever = () => Effect.never
  const taken = { limit: 1, window: "1 hour" } as const
  const waiting: Record<string, Effect.Effect<Strategy.Strategy<unknown>>> = {
    "a bulkhead's queue": Bulkhead.make({ limit: 1, queueLimit: 5 }),
    "a bulkhead's hook": Bulkhead.make({ limit: 1, onRejected: forever }),
    "a limiter's hook": RateLimiter.make({ ...taken, onRejected: forever }),
    "a key's queue": Keyed.make(() => Bulkhead.make({ limit: 1, queueLimit: 5 })),
    "the building of a key's instance": Keyed.make(forever),
    "a key's own strategy": Keyed.make(() => Strategy.make({ kind: "slow", run: forever }))
  }

  it.effect.each(Object.keys(waiting))("end a wait for %s, with or without a listener", (name) =>
    Effect.gen(function* () {
      for (const layer of [Layer.empty, captureEvents().layer]) {
        const part = yield* waiting[name]!
        const holder = yield* start(part(Effect.never))
        const call = Effect.provide((yield* nested(part))(Effect.void), layer)
        expect(yield* timed(call)).toMatchObject({ ending: "TimeoutRejected", millis: 500 })
        yield* Fiber.interrupt(holder)
        expect(yield* pendingSleeps).toBe(0)
      }
    })
  )

  it.effect("end at the outermost deadline when there are three", () =>
    Effect.gen(function* () {
      const pipeline = yield* Pipeline.make("p", [
        Timeout.make(300),
        Timeout.make(200),
        Timeout.make({ name: "outer", duration: 100 })
      ])
      const { exit, millis: took } = yield* timed(pipeline(Effect.never))
      expect([String(exit).includes('"outer"'), took]).toEqual([true, 100])
    })
  )

  it.effect("leave no timer when the caller leaves during a wait between them", () =>
    Effect.gen(function* () {
      const call = yield* start((yield* nested(Retry.make({ onRetry: () => Effect.never })))(boom))
      yield* Effect.andThen(settle, Fiber.interrupt(call))
      expect(yield* pendingSleeps).toBe(0)
    })
  )
})
