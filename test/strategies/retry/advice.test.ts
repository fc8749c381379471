import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { Retry } from "effect-resilience"

it.effect.each([
  ["false", 1],
  ["true", 4]
] as const)("Retry goes by x-should-retry: %s in another client's error", ([advice, attempts]) =>
  Effect.gen(function* () {
    let made = 0
    const error = { response: { status: 503, headers: { "x-should-retry": advice } } }
    yield* Effect.ignore(Retry.make({ delay: 0 })(Effect.suspend(() => (made++, Effect.fail(error)))))
    expect(made).toBe(attempts)
  })
)
