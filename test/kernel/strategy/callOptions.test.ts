import { describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { Caching, Execution, Hedging, Pipeline, RateLimiter, Retry, Timeout } from "effect-resilience"
import { boom, endOf, millis, times } from "../../support/tools.ts"

const limiter = (limit = 1) => RateLimiter.make({ limit, window: "1 hour" })

describe("The options of a call", () => {
  it.effect("are kept through a second `with`", () =>
    Effect.gen(function* () {
      const limiter = yield* RateLimiter.make({ limit: 10, window: 1000 })
      const twice = limiter.with({ actualCost: () => 4, properties: { a: 1 } }).with({ operation: "read" })
      const { properties } = yield* twice(Execution.current)
      expect([properties, (yield* limiter.stats).available]).toEqual([{ a: 1 }, 6])
    })
  )

  it.effect("count attempts from 0 again in a Retry that the work of another calls", () =>
    Effect.gen(function* () {
      const seen: Array<string> = []
      const work = Effect.flatMap(
        Execution.current,
        ({ attempt, hedge, retry }) => (seen.push(`${attempt} ${retry} ${hedge}`), boom)
      )
      const inner = Effect.suspend(() => Retry.make({ maxRetries: 0 })(work))
      yield* endOf(Hedging.make({ maxHedges: 1, delay: 1000 })(inner))
      yield* endOf(Retry.make({ maxRetries: 1, delay: 0 })(inner))
      expect(seen).toEqual(["0 0 0", "0 0 1", "0 0 0", "0 0 0"])
    })
  )
})

it.effect("A fresh cache has spent no time, and a cost of 0 is free unless an actual cost is to come", () =>
  Effect.gen(function* () {
    expect(millis((yield* (yield* Caching.make({ ttl: 1 })).stats).meanHitTime)).toBe(0)
    const pipeline = yield* Pipeline.make("p", [Timeout.make(10), limiter()])
    expect(yield* times(3, endOf(pipeline.with({ cost: 0 })(Effect.void)))).toEqual(["ok", "ok", "ok"])
    const one = yield* limiter()
    expect(yield* times(3, endOf(Effect.void.pipe(Timeout.make(10), one.with({ cost: 0 }))))).toEqual([
      "ok",
      "ok",
      "ok"
    ])
    expect(yield* endOf(Effect.die("bug").pipe(Timeout.make(10), one))).toBe("die")
  })
)
