import { expect, it } from "@effect/vitest"
import { Effect, type Scope } from "effect"
import { RateLimiter } from "effect-resilience"
import { boom, endOf } from "./tools.ts"

/** The same in memory and with a store. */
export const actualCosts = (where: Effect.Effect<object, never, Scope.Scope>) =>
  it.live.each(["slidingWindow", "fixedWindow", "tokenBucket"] as const)(
    "a %s settles the actual cost, also into debt",
    (algorithm) =>
      Effect.gen(function* () {
        const limiter = yield* RateLimiter.make({ ...(yield* where), algorithm, limit: 1000, window: "1000 days" })
        const call = (cost: number, work: Effect.Effect<number, unknown>) =>
          Effect.zip(
            endOf(work.pipe(limiter.with({ cost, actualCost: (tokens) => tokens }))),
            Effect.map(limiter.stats, ({ available }) => Math.round(available))
          )
        expect(yield* call(500, Effect.succeed(100))).toEqual(["ok", 900])
        expect(yield* call(100, Effect.succeed(300))).toEqual(["ok", 600])
        expect(yield* call(100, boom)).toEqual(["Boom", 500])
        expect(yield* call(100, Effect.succeed(5000))).toEqual(["ok", 0])
        expect(yield* call(0, Effect.succeed(1))).toEqual(["RateLimiterRejected", 0])
      })
  )
