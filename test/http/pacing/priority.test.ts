import { expect, it } from "@effect/vitest"
import { Clock, Effect, Fiber } from "effect"
import { type Strategy, Timeout } from "effect-resilience"
import { Pacing } from "effect-resilience/http"
import { endOf, start, tick, times } from "../../support/tools.ts"

/** A server with a quota of one request a second, which is spent. */
const spent = (options: Pacing.Options) =>
  Effect.gen(function* () {
    const pacing = yield* Pacing.make(options)
    const sent: Array<string> = []
    const call = (priority: Strategy.Priority) =>
      pacing.with({ priority })(
        Effect.map(Clock.currentTimeMillis, (time) => {
          sent.push(`${priority} ${Math.round(time / 1000)}`)
          return { status: 200, headers: { ratelimit: '"q";r=0;t=1', "ratelimit-policy": '"q";q=1;w=1' } }
        })
      )
    yield* call("normal")
    return { call, sent }
  })

it.effect(
  "Pacing sends a critical call before the low ones that wait, though its timeout is shorter than their queue",
  () =>
    Effect.gen(function* () {
      const { call, sent } = yield* spent({})
      yield* times(20, start(call("low")))
      const critical = yield* start(endOf(Timeout.make(3000)(call("critical"))))
      yield* tick(2500)
      expect([yield* Fiber.join(critical), ...sent]).toEqual(["ok", "normal 0", "critical 1", "low 2"])
    })
)

it.effect("Pacing makes room in a full queue for a higher priority", () =>
  Effect.gen(function* () {
    const { call } = yield* spent({ queueLimit: 2 })
    const calls = yield* Effect.forEach(["low", "low", "high"] as const, (priority) => start(endOf(call(priority))))
    yield* tick(10_000)
    expect(yield* Fiber.joinAll(calls)).toEqual(["ok", "RateLimiterRejected", "ok"])
  })
)
