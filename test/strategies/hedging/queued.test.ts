import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { Bulkhead, Execution, Hedging, Pipeline, Timeout } from "effect-resilience"
import { boom, timed } from "../../support/tools.ts"

it.effect.each([
  [Effect.void, [0]],
  [boom, [0, 1, 2]]
] as const)("A hedge that waits in a bulkhead starts its work only if no attempt has won (%#)", ([outcome, expected]) =>
  Effect.gen(function* () {
    const bulkhead = yield* Bulkhead.make({ limit: 1, queueLimit: 10 })
    const [timeout, hedging] = [Timeout.make(5000), Hedging.make({ delay: 10, maxHedges: 2 })]
    const pipeline = yield* Pipeline.make("p", [bulkhead, timeout, hedging])
    const started: Array<number> = []
    const work = Effect.flatMap(
      Execution.current,
      ({ attempt }) => (started.push(attempt), Effect.delay(outcome as Effect.Effect<void, unknown>, 100))
    )
    for (const call of [pipeline(work), work.pipe(bulkhead, timeout, hedging)]) {
      yield* timed(call)
      expect([started.splice(0), (yield* bulkhead.stats).inUse]).toEqual([expected, 0])
    }
  })
)

it.effect("A delay that is no duration is passed over for the default", () =>
  Effect.gen(function* () {
    const hedged = Effect.never.pipe(Hedging.make({ delay: () => NaN, action: () => Effect.void }))
    expect(yield* timed(hedged)).toMatchObject({ ending: "ok", millis: 2000 })
  })
)
