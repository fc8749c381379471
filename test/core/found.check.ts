// Type holes found in review. Each `@ts-expect-error` is unused until its hole is closed.
import { Effect } from "effect"
import { Fallback, Keyed, Pipeline, Retry } from "effect-resilience"

declare const flag: boolean
const fallback = Fallback.make({ action: () => Effect.succeed("guest") })
const retry = Retry.make()
const failing = Effect.fail("down" as const)

export const holes = Effect.gen(function* () {
  const pipeline = yield* Pipeline.make("p", [flag ? fallback : retry])
  // @ts-expect-error with the retry, it still fails
  const a: Effect.Effect<unknown> = pipeline(failing)
  const keyed = yield* Keyed.make((key) => (key === "free" ? fallback : retry))
  // @ts-expect-error likewise
  const b: Effect.Effect<unknown> = keyed(failing)
  return [a, b]
})
