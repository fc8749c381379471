import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber } from "effect"
import { Bulkhead } from "effect-resilience"
import { reasonOf, start, statusOf, tick, times } from "../../support/tools.ts"

const hold = (bulkhead: Bulkhead.Bulkhead, key: string, count: number) =>
  times(count, start(bulkhead.with({ key })(Effect.never)))
const running = (fibers: ReadonlyArray<Fiber.Fiber<unknown, unknown>>) =>
  fibers.filter((fiber) => statusOf(fiber) === "running").length

describe("A fair bulkhead", () => {
  it.effect("gives a lone key all of its permits, and gets them all back", () =>
    Effect.gen(function* () {
      const bulkhead = yield* Bulkhead.make({ limit: 9, fair: true })
      const fibers = yield* hold(bulkhead, "a", 12)
      expect(running(fibers)).toBe(9)
      yield* Fiber.interruptAll(fibers)
      expect(running(yield* hold(bulkhead, "a", 12))).toBe(9)
    })
  )

  it.effect("keeps its last permits from a heavy key that has a rival, and never passes its limit", () =>
    Effect.gen(function* () {
      const bulkhead = yield* Bulkhead.make({ limit: 9, fair: true })
      yield* bulkhead.with({ key: "quiet" })(Effect.void)
      expect([running(yield* hold(bulkhead, "noisy", 12)), running(yield* hold(bulkhead, "quiet", 4))]).toEqual([6, 3])
    })
  )

  it.effect("keeps permits below the max of an adaptive one", () =>
    Effect.gen(function* () {
      const bulkhead = yield* Bulkhead.adaptive({ initial: 9, max: 9, fair: true })
      yield* bulkhead.with({ key: "quiet" })(Effect.void)
      expect([running(yield* hold(bulkhead, "noisy", 12)), running(yield* hold(bulkhead, "quiet", 4))]).toEqual([6, 3])
    })
  )

  it.effect("serves a light key first, which evicts a heavy one from a full queue", () =>
    Effect.gen(function* () {
      const bulkhead = yield* Bulkhead.make({ limit: 2, queueLimit: 2, fair: true })
      const noisy = yield* hold(bulkhead, "noisy", 4)
      const quiet = yield* start(bulkhead.with({ key: "quiet" })(Effect.void))
      yield* Effect.andThen(Fiber.interrupt(noisy[0]!), tick(0))
      expect([statusOf(quiet), statusOf(noisy[3]!)]).toEqual(["ok", "BulkheadRejected"])
    })
  )
})

describe("A bulkhead", () => {
  const afterRival = (options: Bulkhead.Options, cost = 1) =>
    Effect.gen(function* () {
      const bulkhead = yield* Bulkhead.make({ limit: 9, ...options })
      yield* start(bulkhead.with({ key: "quiet" })(Effect.never))
      yield* times(5, start(bulkhead.with({ key: "noisy" })(Effect.never)))
      const next = (cost: number) => reasonOf(bulkhead.with({ key: "noisy", cost })(Effect.void))
      return [yield* next(cost), yield* next(1)]
    })

  it.effect("keeps permits from a heavy key only if it is fair and has no queue", () =>
    Effect.gen(function* () {
      expect(yield* afterRival({ fair: true })).toEqual(["LimitReached", "LimitReached"])
      expect(yield* afterRival({})).toEqual(["ok", "ok"])
      expect(yield* afterRival({ fair: true, queueLimit: 5 })).toEqual(["ok", "ok"])
    })
  )

  it.effect.each([
    [0, "ok"],
    [-1, "InvalidCost"],
    [NaN, "InvalidCost"],
    [Infinity, "CostTooHigh"]
  ] as const)("that is fair leaves a cost of %s out of its shares", ([cost, reason]) =>
    Effect.map(afterRival({ fair: true }, cost), (ends) => expect(ends).toEqual([reason, "LimitReached"]))
  )
})

it.effect("A fair bulkhead does not take a key's only call for a heavy one", () =>
  Effect.gen(function* () {
    const bulkhead = yield* Bulkhead.make({ limit: 9, fair: true })
    yield* Effect.forEach(Array(9).keys(), (key) => start(bulkhead.with({ key })(Effect.never)))
    expect((yield* bulkhead.stats).inUse).toBe(9)
  })
)
