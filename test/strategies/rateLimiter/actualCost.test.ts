import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { Keyed, Pipeline, RateLimiter, Retry } from "effect-resilience"
import { ResilientFetch } from "effect-resilience/http"
import { Guard } from "effect-resilience/promise"
import { actualCosts } from "../../support/actualCost.ts"
import { captureLogs, settle, start, statusOf, tick, timed } from "../../support/tools.ts"

actualCosts(Effect.succeed({}))

const tokens = { limit: 100, window: "1 minute" } as const
const left = (limiter: RateLimiter.RateLimiter) => Effect.map(limiter.stats, ({ available }) => available)

it.effect("A refund serves the queue at once, and a debt is worked off", () =>
  Effect.gen(function* () {
    const limiter = yield* RateLimiter.make({ ...tokens, algorithm: "tokenBucket", maxWait: "1 hour" })
    yield* start(Effect.delay(Effect.succeed(0), 1).pipe(limiter.with({ cost: 100, actualCost: (used) => used })))
    const next = yield* start(Effect.succeed(250).pipe(limiter.with({ cost: 100, actualCost: (used) => used })))
    yield* Effect.andThen(tick(1), settle)
    expect([statusOf(next), (yield* timed(limiter.acquire(50))).millis]).toEqual(["ok", 120_000])
  })
)

it.effect("actualCost reaches a pipeline's limiters, and not one that the work calls", () =>
  Effect.gen(function* () {
    const [own, other] = [yield* RateLimiter.make(tokens), yield* RateLimiter.make(tokens)]
    const pipeline = yield* Pipeline.make("p", [Keyed.make(() => own), Retry.make()])
    yield* Effect.succeed(30).pipe(other, pipeline.with({ actualCost: (used) => used }))
    expect([yield* left(own), yield* left(other)]).toEqual([70, 99])
  })
)

it.effect.each([() => NaN, () => -1, () => JSON.parse("{")])(
  "A faulty actualCost keeps the answer and the estimate, with a warning",
  (actualCost) =>
    Effect.gen(function* () {
      const { layer, lines } = captureLogs()
      const limiter = yield* RateLimiter.make(tokens)
      expect(
        yield* Effect.succeed("paid for").pipe(limiter.with({ cost: 10, actualCost }), Effect.provide(layer))
      ).toBe("paid for")
      expect([yield* left(limiter), lines.map(({ level }) => level)]).toEqual([90, ["Warn"]])
    })
)

it("A guard and an HTTP request take actualCost", async () => {
  const rateLimiter = Effect.runSync(RateLimiter.make(tokens))
  await Guard.make(rateLimiter).execute(async () => ({ used: 20 }), { actualCost: ({ used }) => used })
  const fetch = ResilientFetch.make({ rateLimiter, fetch: async () => new Response("", { headers: { used: "30" } }) })
  await fetch("http://127.0.0.1/", { resilience: { actualCost: ({ headers }) => Number(headers["used"]) } })
  expect(Effect.runSync(left(rateLimiter))).toBe(50)
})
