import { describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { Caching, Fallback, Hedging, Retry } from "effect-resilience"
import { boom, defectOf } from "../../support/tools.ts"

describe("A promise", () => {
  it.effect("may be an action's result", () =>
    Effect.gen(function* () {
      const value: string = yield* boom.pipe(Fallback.make({ action: async () => "v" }))
      const tagged: string = yield* boom.pipe(
        Fallback.make({ handle: ["Boom"], action: async ({ outcome }) => outcome._tag }),
        Effect.orDie
      )
      expect([value, tagged, yield* boom.pipe(Hedging.make({ action: async () => "h" }))]).toEqual([
        "v",
        "Failure",
        "h"
      ])
    })
  )

  it.effect("is a clear defect as a predicate's result", () =>
    Effect.gen(function* () {
      const predicate = (async () => false) as never
      const calls = {
        handleResult: Effect.void.pipe(Retry.make({ handleResult: predicate })),
        handle: boom.pipe(Retry.make({ handle: predicate })),
        shouldCache: Effect.void.pipe((yield* Caching.make({ ttl: 1, shouldCache: predicate })).with({ key: 1 }))
      }
      for (const [option, call] of Object.entries(calls)) {
        expect(yield* defectOf(() => call)).toContain(`the result of ${option} is a promise or an Effect`)
      }
    })
  )
})
