import { expect, it } from "@effect/vitest"
import { Effect, Fiber, Schema } from "effect"
import { Bulkhead, InvalidOptions, Timeout } from "effect-resilience"
import { start, tick } from "../../support/tools.ts"

it.effect("A rejection outside any pipeline names only its strategy", () =>
  Effect.gen(function* () {
    const fiber = yield* start(Effect.flip(Timeout.make(5)(Effect.never)))
    yield* tick(5)
    expect((yield* Fiber.join(fiber)).source).toStrictEqual({ strategy: "timeout" })
  })
)

it.effect("InvalidOptions keeps its problems when encoded", () =>
  Effect.gen(function* () {
    const problems = [{ option: "limit", value: "0", expected: "more" }]
    const error = yield* Effect.catchDefect(Bulkhead.make({ limit: -1 }), Effect.succeed)
    const encoded = Schema.encodeUnknownSync(InvalidOptions)(error)
    expect(Object.keys(encoded.problems[0]!)).toEqual(Object.keys(problems[0]!))
    expect(() => Schema.decodeUnknownSync(InvalidOptions)({ ...encoded, problems: [{}] })).toThrow("option")
  })
)
