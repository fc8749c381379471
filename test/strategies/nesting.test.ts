/** Timeouts, retries and services inside one another. */
import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber, Layer } from "effect"
import { Backoff, Bulkhead, Execution, Keyed, Pipeline, RateLimiter, Retry, Strategy, Timeout } from "effect-resilience"
import { Guard } from "effect-resilience/promise"
import { boom, captureEvents, endOf, pendingSleeps, settle, start, tick, timed } from "../support/tools.ts"

it.effect("protectAll follows a member that is replaced, and otherwise gives the same one each time", () =>
  Effect.gen(function* () {
    const symbol = Symbol()
    const operation = Effect.map(Execution.current, (execution) => execution.operation)
    const service = Object.assign(Object.create(null) as object, { get: () => operation, [symbol]: operation })
    const guarded = Pipeline.protectAll(service, Retry.make())
    expect([
      guarded.get === guarded.get,
      Reflect.ownKeys(guarded),
      yield* guarded.get(),
      yield* guarded[symbol]
    ]).toEqual([true, ["get", symbol], "get", undefined])
    service.get = () => Effect.succeed("replaced")
    expect(yield* guarded.get()).toBe("replaced")
    expect(
      Reflect.ownKeys(
        Pipeline.protectAll(
          new (class {
            run() {}
          })(),
          Retry.make()
        )
      )
    ).toEqual(["run"])
  })
)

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

it.effect("A timeout releases a value that the work gives although it was interrupted, and no other", () =>
  Effect.gen(function* () {
    const discarded: Array<unknown> = []
    const timeout = Timeout.make({ duration: 100, discard: (value) => discarded.push(value) })
    const guard = Guard.make(timeout, { context: yield* Effect.context() })
    let answer!: (value: string) => void
    const late = guard.executeAndCapture(() => new Promise((resolve) => (answer = resolve)))
    yield* Effect.andThen(Effect.succeed("in time").pipe(Effect.delay(0), timeout), tick(100))
    yield* Effect.promise(() => late.then(() => answer("late")))
    yield* settle
    expect(discarded).toEqual(["late"])
  })
)

it.effect("A Retry tells delayFor of each retry that will happen, and of no other", () =>
  Effect.gen(function* () {
    const asked: Array<string> = []
    yield* endOf(
      boom.pipe(Retry.make({ schedule: Backoff.delays([0]), delayFor: ({ _tag }) => void asked.push(_tag) }))
    )
    expect(asked).toEqual(["Retry"])
  })
)
