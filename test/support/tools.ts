import { assert } from "@effect/vitest"
import { Cause, Clock, Data, Duration, Effect, Exit, Fiber, Layer, Logger, Random, References } from "effect"
import { TestClock } from "effect/testing"
import { Telemetry } from "effect-resilience"

export class Boom extends Data.TaggedError("Boom")<{ readonly id?: number }> {}
export class Other extends Data.TaggedError("Other") {}

export const boom = Effect.fail(new Boom({}))

/** Starts the effect now, and runs it up to its first wait. */
export const start = <A, E, R>(effect: Effect.Effect<A, E, R>) => Effect.forkChild(effect, { startImmediately: true })

export const tick = (millis: number) => TestClock.adjust(millis)

/** Lets every fiber that can run do so, without moving time. */
export const settle = Effect.forEach(Array.from({ length: 20 }), () => Effect.yieldNow, { discard: true })

/** How an exit ended, in a word: "ok", the error's tag, "die" or "interrupt". */
export const ending = (exit: Exit.Exit<unknown, unknown> | undefined): string => {
  if (exit === undefined) return "running"
  if (Exit.isSuccess(exit)) return "ok"
  if (Cause.hasDies(exit.cause)) return "die"
  if (!Cause.hasFails(exit.cause)) return "interrupt"
  const error = Cause.squash(exit.cause)
  return (error as { _tag?: string })._tag ?? String(error)
}

export const endOf = <A, E, R>(effect: Effect.Effect<A, E, R>) => Effect.map(Effect.exit(effect), ending)

/** "ok", or the reason of the rejection. */
export const reasonOf = <A, E extends { readonly reason?: unknown }>(call: Effect.Effect<A, E>) =>
  Effect.match(call, { onSuccess: () => "ok", onFailure: ({ reason }) => reason })

export const statusOf = (fiber: Fiber.Fiber<unknown, unknown>) => ending(fiber.pollUnsafe())

export const times = <A, E, R>(count: number, effect: Effect.Effect<A, E, R>) => Effect.replicateEffect(effect, count)

/** Runs the effect to its end on virtual time, and gives its exit with the time that took. */
export const timed = <A, E, R>(effect: Effect.Effect<A, E, R>) =>
  Effect.gen(function* () {
    const from = yield* Clock.currentTimeMillis
    const fiber = yield* start(Effect.zip(Effect.exit(effect), Clock.currentTimeMillis))
    yield* TestClock.adjust("1 day")
    assert.strictEqual(statusOf(fiber), "ok", "the effect should have ended within a day")
    const [exit, to] = yield* Fiber.join(fiber)
    return { exit, ending: ending(exit), millis: to - from }
  })

export const pendingSleeps = TestClock.testClockWith((clock) => Effect.succeed(clock.stateUnsafe().sleeps.length))

export const withRandom = (next: number | (() => number)) =>
  Effect.provideService(Random.Random, {
    nextDoubleUnsafe: typeof next === "number" ? () => next : next,
    nextIntUnsafe: () => 0
  })

export const millis = (duration: Duration.Duration | undefined) => duration && Duration.toMillis(duration)

export const captureEvents = () => {
  const events: Array<Telemetry.Event> = []
  return {
    events,
    layer: Telemetry.listen((event) => events.push(event)),
    tags: () => events.map((event) => event._tag).filter((tag) => !tag.endsWith("Completed"))
  }
}

export const captureLogs = () => {
  const lines: Array<{ level: string; message: string; cause: string; annotations: Record<string, unknown> }> = []
  const logger = Logger.make(({ cause, fiber, logLevel, message }) => {
    lines.push({
      level: logLevel,
      message: [message].flat().join(" "),
      cause: Cause.pretty(cause),
      annotations: { ...fiber.getRef(References.CurrentLogAnnotations) }
    })
  })
  return { lines, layer: Logger.layer([logger]) satisfies Layer.Layer<never> }
}

/** The message of the defect that building a strategy raises. */
export const defectOf = (build: () => unknown) =>
  Effect.gen(function* () {
    const exit = yield* Effect.exit(
      Effect.suspend(() => {
        const built = build()
        return Effect.isEffect(built) ? (built as Effect.Effect<unknown>) : Effect.void
      })
    )
    assert.strictEqual(ending(exit), "die")
    const defect = Cause.squash((exit as Exit.Failure<unknown, never>).cause) as Error & { _tag?: string }
    assert.strictEqual(defect._tag, "InvalidOptions", defect.message)
    return defect.message
  })
