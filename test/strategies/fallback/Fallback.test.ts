import { describe, expect, it } from "@effect/vitest"
import { Cause, Effect, Fiber, Result } from "effect"
import { Execution, Fallback } from "effect-resilience"
import { Boom, boom, captureEvents, captureLogs, endOf, Other, start, statusOf } from "../../support/tools.ts"

const action = () => Effect.succeed("substitute")

describe("Fallback", () => {
  it.effect("replaces every typed failure by default, and nothing else", () =>
    Effect.gen(function* () {
      const fallback = Fallback.make({ action })
      expect(yield* fallback(boom)).toBe("substitute")
      expect(yield* fallback(Effect.succeed("real"))).toBe("real")
      expect(yield* endOf(fallback(Effect.die("bug")))).toBe("die")
      expect(yield* endOf(fallback(Effect.interrupt))).toBe("interrupt")
    })
  )

  it.effect("does not replace a failure that has a defect beside it", () =>
    Effect.gen(function* () {
      const both = Cause.combine(Cause.fail("failed"), Cause.die("bug"))
      const exit = yield* Effect.exit(Fallback.make({ action })(Effect.failCause(both)))
      expect(exit._tag === "Failure" && exit.cause.reasons.map(({ _tag }) => _tag)).toEqual(["Fail", "Die"])
    })
  )

  it.effect("replaces only what it is told to handle", () =>
    Effect.gen(function* () {
      const byTag = Fallback.make({ handle: ["Boom"], action })
      expect([yield* byTag(boom), yield* endOf(byTag(Effect.fail(new Other())))]).toEqual(["substitute", "Other"])
      const byResult = Fallback.make({ handleResult: (status: number) => status === 503, action })
      expect([yield* byResult(Effect.succeed(503)), yield* byResult(Effect.succeed(200))]).toEqual(["substitute", 200])
    })
  )

  it.effect("runs the hook and then the action, within the call, and fails as the action does", () =>
    Effect.gen(function* () {
      const { layer, tags } = captureEvents()
      const log: Array<unknown> = []
      const fallback = Fallback.make({
        name: "spare",
        onFallback: (event) => log.push(event),
        action: () => Effect.flatMap(Execution.current, ({ key }) => (log.push(key), Effect.fail(new Other())))
      })
      expect(yield* endOf(boom.pipe(fallback.with({ key: "k" }), Effect.provide(layer)))).toBe("Other")
      const error = new Boom({})
      expect(log).toMatchObject([
        { _tag: "Fallback", source: { strategy: "spare" }, error, outcome: Result.fail(error) },
        "k"
      ])
      expect(tags()).toEqual(["Fallback"])
    })
  )

  it.effect("discards a replaced result once the action is done with it, unless the action returns it", () =>
    Effect.gen(function* () {
      const log: Array<string> = []
      const options = {
        handleResult: (value: string) => value !== "good",
        discard: (value: string) => log.push(`discard ${value}`)
      }
      const reading = Fallback.make({
        ...options,
        action: ({ error }) => Effect.sync(() => log.push(`action ${String(error)}`))
      })
      yield* reading(Effect.succeed("bad"))
      yield* reading(Effect.succeed("good"))
      yield* Effect.succeed("kept").pipe(Fallback.make({ ...options, action: () => Effect.succeed("kept") }))
      yield* Fiber.interrupt(
        yield* start(Effect.succeed("left").pipe(Fallback.make({ ...options, action: () => Effect.never })))
      )
      yield* boom.pipe(Fallback.make({ ...options, action }))
      expect(log).toEqual(["action undefined", "discard bad", "discard left"])
    })
  )

  it.effect("logs a discard that fails", () =>
    Effect.gen(function* () {
      const { layer, lines } = captureLogs()
      const fallback = Fallback.make({ handleResult: () => true, discard: () => Effect.fail("no"), action })
      expect(yield* Effect.void.pipe(fallback, Effect.provide(layer))).toBe("substitute")
      expect(lines).toMatchObject([{ message: "discard failed" }])
    })
  )

  it.effect("is not started by the caller's interruption", () =>
    Effect.gen(function* () {
      let started = 0
      const fiber = yield* start(Effect.never.pipe(Fallback.make({ action: () => Effect.sync(() => started++) })))
      yield* Fiber.interrupt(fiber)
      expect([statusOf(fiber), started]).toEqual(["interrupt", 0])
    })
  )
})

describe("Fallback's discard", () => {
  it.effect("also releases a result of undefined when the action fails", () =>
    Effect.gen(function* () {
      let discards = 0
      yield* Effect.void.pipe(
        Fallback.make({ handleResult: () => true, discard: () => discards++, action: () => boom }),
        Effect.flip
      )
      expect(discards).toBe(1)
    })
  )
})
