import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber, Option, Stream } from "effect"
import { Bulkhead, Keyed, Pipeline, type Strategy, Streams, Timeout } from "effect-resilience"
import { Simulation } from "effect-resilience/testing"
import {
  boom,
  captureEvents,
  defectOf,
  endOf,
  reasonOf,
  settle,
  start,
  statusOf,
  tick,
  timed,
  times
} from "../../support/tools.ts"

/** The figures of a simulation, and each change of the limit. */
const simulate = (options: Bulkhead.AdaptiveOptions, scenario: Partial<Simulation.Scenario>) =>
  Effect.gen(function* () {
    const { events, layer } = captureEvents()
    const bulkhead = yield* Bulkhead.adaptive(options)
    const full = { duration: 30_000, rate: 200, workers: Infinity, latency: { median: 50, spread: 0.1 }, ...scenario }
    const result = yield* Effect.provide(Simulation.run(bulkhead, full), layer)
    const changes = events.filter((event) => event._tag === "LimitChanged")
    return { ...result, changes, limit: (yield* bulkhead.stats).limit }
  })

const limitOf = (bulkhead: Bulkhead.Bulkhead) => Effect.map(bulkhead.stats, ({ limit }) => limit)

const burst = (
  strategy: Strategy.Strategy<unknown>,
  count: number,
  work: Effect.Effect<unknown, unknown>,
  millis: number
) => Effect.tap(times(count, start(strategy(work))), tick(millis))

describe("Bulkhead.adaptive", () => {
  it.effect.each([
    [29, 44],
    [30, 45]
  ])("grows from the peak of a cold start, whether or not %i calls fill its limit", ([calls, limit]) =>
    Effect.gen(function* () {
      const bulkhead = yield* Bulkhead.adaptive({ initial: 30 })
      yield* burst(bulkhead, calls!, Effect.sleep(100), 100)
      expect(yield* limitOf(bulkhead)).toBe(limit)
    })
  )

  it.effect("does not grow further for bursts that fill it only after their measured calls began", () =>
    Effect.gen(function* () {
      const bulkhead = yield* Bulkhead.adaptive({ initial: 30 })
      yield* burst(bulkhead, 30, Effect.sleep(100), 100)
      yield* burst(bulkhead, 45, Effect.sleep(100), 100)
      expect(yield* limitOf(bulkhead)).toBe(45)
    })
  )

  it.effect("refuses a cost above its max at once, though it has a queue", () =>
    Effect.gen(function* () {
      const bulkhead = yield* Bulkhead.adaptive({ max: 5, queueLimit: 10 })
      expect((yield* Effect.flip(bulkhead.with({ cost: 6 })(Effect.void))).reason).toBe("CostTooHigh")
    })
  )

  it.effect("does not grow while its limit is unused", () =>
    Effect.gen(function* () {
      expect(yield* simulate({}, {})).toMatchObject({ limit: 100, changes: [], total: { rejected: 0 } })
    })
  )

  it.effect("grows with demand while latency holds, up to max", () =>
    Effect.gen(function* () {
      const { changes, limit, timeline } = yield* simulate({ initial: 2 }, { rate: 1000, duration: 10_000 })
      expect([timeline.at(-1)!.rejected, new Set(changes.map(({ reason }) => reason))]).toEqual([
        0,
        new Set(["Headroom"])
      ])
      expect(changes[0]).toMatchObject({ from: 2, to: 3, source: { strategy: "adaptiveBulkhead" } })
      expect(limit).toSatisfy((limit) => limit > 75 && limit < 130)
      expect((yield* simulate({ initial: 2, max: 20 }, { rate: 1000, duration: 10_000 })).limit).toBe(20)
    })
  )

  it.effect.each([1.5, 3])(
    "settles where latency is a little under %d times its base, from above and from below",
    (tolerance) =>
      Effect.gen(function* () {
        for (const initial of [2, 300]) {
          const { changes, phases } = yield* simulate(
            { tolerance, initial },
            { workers: 20, rate: 1200, duration: 40_000, script: [{ at: 15_000 }] }
          )
          expect(phases[1]!.latency!.p50 / 50 / tolerance).toSatisfy((share) => share > 0.8 && share < 1)
          expect(phases[1]!.goodput / 400).toBeGreaterThan(0.93)
          expect(changes.map(({ reason }) => reason)).toEqual(expect.arrayContaining(["Probe", "Queueing", "Headroom"]))
        }
      })
  )

  it.effect("stays at or above min", () =>
    Effect.gen(function* () {
      const { changes } = yield* simulate({ min: 30 }, { workers: 5, rate: 300 })
      expect(Math.min(...changes.map(({ to }) => to))).toBe(30)
    })
  )

  it.effect.each([20, 200, 1000])(
    "does not take a lasting rise in base latency for a queue, at %i calls a second",
    (rate) =>
      Effect.gen(function* () {
        const { phases } = yield* simulate(
          {},
          { rate, duration: 40_000, script: [{ at: 5000, slowdown: 5 }, { at: 25_000 }] }
        )
        expect(phases[2]!.rejected / phases[2]!.offered).toBeLessThan(0.001)
      })
  )

  it.effect("takes a lasting fall in base latency for its new base", () =>
    Effect.gen(function* () {
      const { phases } = yield* simulate(
        {},
        { workers: 10, rate: 1200, slowdown: 2, script: [{ at: 10_000, slowdown: 0.5 }, { at: 20_000 }] }
      )
      expect(phases[2]!.latency!.p50).toBeLessThan(2 * 25)
    })
  )

  it.effect.each(["inside", "outside", "Effect's own"])("goes down on timeouts, %s", (where) =>
    Effect.gen(function* () {
      const { events, layer } = captureEvents()
      const bulkhead = yield* Bulkhead.adaptive()
      const parts = {
        inside: [Timeout.make(100), bulkhead],
        outside: [bulkhead, Timeout.make(1e6), Timeout.make(100)]
      }[where] ?? [bulkhead]
      const work = where === "Effect's own" ? Effect.timeout(Effect.never, 100) : Effect.never
      yield* Effect.provide(burst(yield* Pipeline.make("p", parts), 20, work, 100), layer)
      expect(events.filter(({ _tag }) => _tag === "LimitChanged")).toMatchObject([
        { from: 100, to: 1, reason: "Timeouts" }
      ])
    })
  )

  it.effect("learns nothing from failures and interruptions, and is not stopped by them or by calls that hang", () =>
    Effect.gen(function* () {
      const bulkhead = yield* Bulkhead.adaptive({ initial: 10 })
      yield* times(10, burst(bulkhead, 10, Effect.delay(boom, 1), 1))
      yield* times(
        10,
        Effect.flatMap(
          burst(yield* Pipeline.make("p", [bulkhead, Timeout.make(100)]), 10, Effect.never, 99),
          Fiber.interruptAll
        )
      )
      expect(yield* limitOf(bulkhead)).toBe(10)
      yield* times(2, burst(bulkhead, 10, Effect.sleep(10), 10))
      expect(yield* limitOf(bulkhead)).toBeGreaterThanOrEqual(10)
      yield* bulkhead.update({ limit: 10 })
      yield* burst(bulkhead, 5, Effect.never, 1)
      yield* times(400, burst(bulkhead, 5, Effect.sleep(10), 10))
      expect(yield* limitOf(bulkhead)).toBeGreaterThan(10)
    })
  )

  it.effect("admits a call while its equals and betters leave room, and no more than max", () =>
    Effect.gen(function* () {
      const admitted = (bulkhead: Bulkhead.Bulkhead, ...priorities: Array<Strategy.Priority>) =>
        Effect.forEach(priorities, (priority) =>
          Effect.map(
            times(9, start(bulkhead.with({ priority })(Effect.never))),
            (fibers) => fibers.filter((fiber) => statusOf(fiber) === "running").length
          )
        )
      expect(yield* admitted(yield* Bulkhead.adaptive({ initial: 2 }), "low", "normal", "high", "critical")).toEqual([
        2, 2, 2, 6
      ])
      expect(yield* admitted(yield* Bulkhead.adaptive({ initial: 2 }), "high", "normal", "low")).toEqual([2, 0, 0])
      expect(yield* admitted(yield* Bulkhead.adaptive({ initial: 2, max: 3 }), "normal", "critical")).toEqual([2, 1])
    })
  )

  it.effect("lets a call that costs more than the limit run alone, and can be set by hand within its bounds", () =>
    Effect.gen(function* () {
      const bulkhead = yield* Bulkhead.adaptive({ initial: 2, max: 9, queueLimit: 1 })
      expect(yield* endOf(bulkhead.with({ cost: 10 })(Effect.void))).toBe("BulkheadRejected")
      yield* start(bulkhead.with({ cost: 5 })(Effect.never))
      const waiter = yield* start(bulkhead(Effect.void))
      expect(statusOf(waiter)).toBe("running")
      yield* bulkhead.update({ limit: 50 })
      expect([statusOf(waiter), yield* limitOf(bulkhead)]).toEqual(["ok", 9])
    })
  )

  it.effect(
    "lets calls wait for its limit to grow, for half of their time, unless the queue is the user's choice",
    () =>
      Effect.gen(function* () {
        const oneTooMany = (options: Bulkhead.AdaptiveOptions) =>
          Effect.gen(function* () {
            const pipeline = yield* Pipeline.make("p", [Bulkhead.adaptive(options), Timeout.make(2000)])
            const fiber = (yield* times(101, start(pipeline(Effect.never)))).at(-1)!
            const atOnce = statusOf(fiber)
            yield* tick(1000)
            return [atOnce, yield* Effect.flip(Fiber.join(fiber))]
          })
        const rejected = { _tag: "BulkheadRejected", reason: "LimitReached" }
        expect(yield* oneTooMany({})).toMatchObject(["running", rejected])
        for (const options of [{ queueLimit: 0 }, { initial: 100 }])
          expect(yield* oneTooMany(options)).toMatchObject(["BulkheadRejected", rejected])
      })
  )

  it.effect.each([
    [undefined, 30_000],
    [100, 5000],
    // Two calls of the round have not ended yet, and count as a little longer.
    [4000, 8240],
    [20_000, 30_000]
  ] as const)("after calls of %s ms, lets a call wait for %s ms", ([latency, wait]) =>
    Effect.gen(function* () {
      const bulkhead = yield* Bulkhead.adaptive({ max: 100 })
      if (latency !== undefined) yield* burst(bulkhead, 20, Effect.sleep(latency), latency)
      const fiber = (yield* burst(bulkhead, 101, Effect.never, wait - 1)).at(-1)!
      const before = statusOf(fiber)
      yield* tick(3)
      expect([before, statusOf(fiber)]).toEqual(["running", "BulkheadRejected"])
    })
  )

  it.effect.each([1.5, 3])("rejects at once when %s times capacity lasts, and lets calls wait again after it", (load) =>
    Effect.gen(function* () {
      const script = [{ at: 20_000 }, { at: 30_000, rate: 180 }, { at: 45_000 }]
      const { phases } = yield* simulate({}, { duration: 60_000, workers: 10, rate: 200 * load, script })
      expect(phases[1]!.latency!.p99).toBeLessThan(120)
      expect(phases[3]!.rejected).toBe(0)
    })
  )

  it.effect.each([
    [1.5, false],
    [3, true]
  ] as const)("under congestion, takes half a second at %s times capacity for an overload: %s", ([load, rejects]) =>
    Effect.gen(function* () {
      const script = [
        { at: 8000, rate: 170 },
        { at: 12_000, rate: 200 * load },
        { at: 12_500, rate: 0 }
      ]
      const { phases } = yield* simulate({}, { duration: 13_000, workers: 10, rate: 215, script })
      expect(phases[2]!.rejected > 0).toBe(rejects)
    })
  )
})

describe("An adaptive bulkhead", () => {
  it.effect("lets a free call pass, though it holds more than its lowered limit", () =>
    Effect.gen(function* () {
      const bulkhead = yield* Bulkhead.adaptive({ initial: 4 })
      yield* times(4, start(bulkhead(Effect.never)))
      yield* bulkhead.update({ limit: 1 })
      expect(yield* Effect.forEach([0, 1], (cost) => reasonOf(bulkhead.with({ cost })(Effect.void)))).toEqual([
        "ok",
        "LimitReached"
      ])
    })
  )

  it.effect("serves the newest waiter first while it knows of no congestion", () =>
    Effect.gen(function* () {
      const bulkhead = yield* Bulkhead.adaptive({ max: 1 })
      const served: Array<number> = []
      const holder = yield* start(bulkhead(Effect.never))
      const waiters = yield* Effect.forEach([1, 2, 3], (n) => start(bulkhead(Effect.sync(() => served.push(n)))))
      yield* Effect.andThen(Fiber.interrupt(holder), Fiber.joinAll(waiters))
      expect(served).toEqual([3, 2, 1])
    })
  )

  it.effect("keeps to a queue of the user's, also in a stall", () =>
    Effect.gen(function* () {
      const bulkhead = yield* Bulkhead.adaptive({ initial: 20, queueLimit: 50, maxWait: "1 minute" })
      yield* times(8, start(bulkhead(Effect.never)))
      yield* times(12, start(bulkhead(Effect.delay(Effect.fail({ _tag: "TimeoutError" }), 100))))
      const waiter = yield* start(bulkhead.with({ cost: 20 })(Effect.void))
      yield* tick(59_999)
      expect([(yield* bulkhead.stats).limit, statusOf(waiter)]).toEqual([1, "running"])
    })
  )

  it.effect("has a tolerance from 1.1 to 10", () =>
    Effect.gen(function* () {
      for (const tolerance of [1, 11])
        expect(yield* defectOf(() => Bulkhead.adaptive({ tolerance }))).toContain("tolerance")
    })
  )

  it.effect("is dropped by a Keyed once it is idle", () =>
    Effect.gen(function* () {
      const keyed = yield* Keyed.make(() => Bulkhead.adaptive(), { idleAfter: 10 })
      yield* keyed.with({ key: "idle" })(Effect.void)
      yield* keyed.with({ key: "held" })(Effect.void)
      yield* start(Option.getOrThrow(yield* keyed.get("held"))(Effect.never))
      yield* tick(11)
      expect(yield* keyed.keys).toEqual(["held"])
    })
  )

  it.effect.each([
    [-1, "InvalidCost"],
    [11, "CostTooHigh"],
    [0, "ok"]
  ] as const)("judges the cost in %j, also when it is fair and full", ([cost, reason]) =>
    Effect.gen(function* () {
      const bulkhead = yield* Bulkhead.adaptive({ max: 10, fair: true })
      yield* times(10, start(bulkhead(Effect.never)))
      expect(yield* reasonOf(bulkhead.with({ cost, key: "a" })(Effect.void))).toBe(reason)
    })
  )

  it.effect("counts a flowing stream towards max alone, until it ends", () =>
    Effect.gen(function* () {
      const bulkhead = yield* Bulkhead.adaptive({ initial: 1, max: 2 })
      const read = start(Stream.concat(Stream.make(1), Stream.never).pipe(Streams.protect(bulkhead), Stream.runDrain))
      const readers = yield* times(
        2,
        Effect.tap(read, () => settle)
      )
      expect([(yield* bulkhead.stats).inUse, yield* reasonOf(bulkhead(Effect.void))]).toEqual([2, "LimitReached"])
      yield* Fiber.interruptAll(readers)
      expect([(yield* bulkhead.stats).inUse, yield* reasonOf(bulkhead(Effect.void))]).toEqual([0, "ok"])
      yield* start(bulkhead(Effect.never))
      expect(yield* reasonOf(bulkhead(Effect.void))).toBe("LimitReached")
    })
  )

  it.effect("lets a call wait for half of the time that it has left", () =>
    Effect.gen(function* () {
      const bulkhead = yield* Bulkhead.adaptive({ max: 1 })
      yield* Effect.andThen(tick(60_000), start(bulkhead(Effect.never)))
      expect(yield* timed(Effect.void.pipe(bulkhead, Timeout.make(1000)))).toMatchObject({
        ending: "BulkheadRejected",
        millis: 500
      })
    })
  )

  it.effect("is dropped by a Keyed when it is idle", () =>
    Effect.gen(function* () {
      const keyed = yield* Keyed.make(() => Bulkhead.adaptive(), { idleAfter: 10 })
      expect(yield* keyed(Effect.void).pipe(Effect.andThen(tick(20)), Effect.andThen(keyed.size))).toBe(0)
    })
  )
})
