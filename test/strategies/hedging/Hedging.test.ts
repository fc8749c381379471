import { assert, describe, expect, it } from "@effect/vitest"
import { Clock, Effect, Exit, Fiber } from "effect"
import { Budget, Execution, Hedging, Pipeline, Timeout } from "effect-resilience"
import {
  boom,
  Boom,
  captureEvents,
  endOf,
  millis,
  pendingSleeps,
  start,
  statusOf,
  tick,
  timed,
  times
} from "../../support/tools.ts"

/** Attempt n takes `plan[n]` milliseconds and gives n; a negative time ends in a failure. */
const planned = (...plan: Array<number>) => {
  const log: Array<string> = []
  const note = (text: string) => Effect.map(Clock.currentTimeMillis, (time) => void log.push(`${text} ${time}`))
  const work = Effect.flatMap(Execution.current, ({ attempt }) =>
    note(`start${attempt}`).pipe(
      Effect.andThen(Effect.sleep(Math.abs(plan[attempt]!))),
      Effect.andThen(plan[attempt]! < 0 ? Effect.fail(new Boom({ id: attempt })) : Effect.succeed(attempt)),
      Effect.onInterrupt(() => note(`stop${attempt}`))
    )
  )
  return { log, work }
}

describe("Hedging", () => {
  it.effect.each([100, Infinity])("leaves no timer when it is interrupted before a hedge after %d ms", (delay) =>
    Effect.gen(function* () {
      const call = yield* start(Effect.never.pipe(Hedging.make({ delay })))
      expect(yield* pendingSleeps).toBe(delay === Infinity ? 0 : 1)
      yield* Fiber.interrupt(call)
      expect([statusOf(call), yield* pendingSleeps]).toEqual(["interrupt", 0])
    })
  )

  it.effect("asks for the delay of each hedge that it may make, and of no other", () =>
    Effect.gen(function* () {
      const asked: Array<number> = []
      yield* timed(
        planned(500, 500, 500).work.pipe(Hedging.make({ maxHedges: 2, delay: (hedge) => (asked.push(hedge), 10) }))
      )
      expect(asked).toEqual([1, 2])
    })
  )

  it.effect.each([
    { what: "a quick primary is not hedged", options: {}, plan: [1999], value: 0, log: ["start0 0"] },
    {
      what: "one hedge after 2 s",
      options: {},
      plan: [9000, 3000],
      value: 1,
      log: ["start0 0", "start1 2000", "stop0 5000"]
    },
    {
      what: "the primary can still win",
      options: { delay: 50 },
      plan: [70, 70],
      value: 0,
      log: ["start0 0", "start1 50", "stop1 70"]
    },
    {
      what: "all at once",
      options: { delay: 0, maxHedges: 2 },
      plan: [9, 9, 5],
      value: 2,
      log: ["start0 0", "start1 0", "start2 0", "stop0 5", "stop1 5"]
    },
    {
      what: "one after another",
      options: { delay: Infinity, maxHedges: 2 },
      plan: [-9000, -5, 5],
      value: 2,
      log: ["start0 0", "start1 9000", "start2 9005"]
    },
    {
      what: "a failure starts the next at once",
      options: { delay: 100, maxHedges: 2 },
      plan: [-10, 500, 5],
      value: 2,
      log: ["start0 0", "start1 10", "start2 110", "stop1 115"]
    },
    {
      what: "a failed last hedge leaves the primary running",
      options: { delay: 10 },
      plan: [500, -5],
      value: 0,
      log: ["start0 0", "start1 10"]
    },
    {
      what: "a delay for each hedge",
      options: { delay: (hedge: number) => hedge * 10, maxHedges: 2 },
      plan: [99, 99, 1],
      value: 2,
      log: ["start0 0", "start1 10", "start2 30", "stop0 31", "stop1 31"]
    },
    { what: "no hedges", options: { delay: 1, maxHedges: 0 }, plan: [99], value: 0, log: ["start0 0"] }
  ])("$what", ({ log, options, plan, value }) =>
    Effect.gen(function* () {
      const race = planned(...plan)
      expect((yield* timed(race.work.pipe(Hedging.make(options)))).exit).toEqual(Exit.succeed(value))
      expect(race.log).toEqual(log)
    })
  )

  it.effect("returns the primary's outcome when all are handled", () =>
    Effect.gen(function* () {
      const result = yield* timed(planned(-20, -50, -5).work.pipe(Hedging.make({ delay: 10, maxHedges: 2 })))
      expect(result).toMatchObject({ exit: Exit.fail(new Boom({ id: 0 })), millis: 60 })
    })
  )

  it.effect("lets an unhandled error or a defect win", () =>
    Effect.gen(function* () {
      expect(yield* timed(planned(99, -5).work.pipe(Hedging.make({ delay: 10, handle: ["Other"] })))).toMatchObject({
        ending: "Boom",
        millis: 15
      })
      expect(
        yield* timed(Effect.never.pipe(Hedging.make({ delay: 10, action: () => Effect.die("bug") })))
      ).toMatchObject({ ending: "die", millis: 10 })
    })
  )

  it.effect("runs the hook and then the action for a hedge, outside the strategies that it wraps", () =>
    Effect.gen(function* () {
      const { layer, tags } = captureEvents()
      const hooked: Array<number> = []
      const hedging = Hedging.make({
        name: "twice",
        delay: 10,
        onHedge: ({ attempt }) => hooked.push(attempt),
        action: ({ source }) =>
          Effect.delay(
            Effect.map(Execution.current, ({ attempt, key }) => [attempt, key, source.strategy, [...hooked]]),
            100
          )
      })
      const pipeline = yield* Pipeline.make("p", [Timeout.make(50), hedging])
      const { exit } = yield* timed(Effect.never.pipe(pipeline.with({ key: "k" }), Effect.provide(layer)))
      expect([exit, tags()]).toEqual([Exit.succeed([1, "k", "twice", [1]]), ["Hedge", "Timeout"]])
    })
  )

  it.effect.each([
    { what: "a hedge wins", bad: [0, 1], value: 2, gone: [1, 0] },
    { what: "all are handled", bad: [0, 1, 2], value: 0, gone: [1, 2] },
    { what: "the primary wins at once", bad: [], value: 0, gone: [] }
  ])("discards each result but the returned one, once, when $what", ({ bad, gone, value }) =>
    Effect.gen(function* () {
      const discarded: Array<number> = []
      const hedging = Hedging.make({
        maxHedges: 2,
        handleResult: (n: number) => bad.includes(n),
        discard: (n) => discarded.push(n)
      })
      expect([(yield* timed(planned(1, 1, 1).work.pipe(hedging))).exit, discarded]).toEqual([Exit.succeed(value), gone])
    })
  )

  it.effect("discards a kept result, and the winner's, if the caller is interrupted first", () =>
    Effect.gen(function* () {
      const discarded: Array<string> = []
      const options = {
        handleResult: (text: string) => text === "bad",
        discard: (text: string) => discarded.push(text)
      }
      yield* Fiber.interrupt(
        yield* start(Effect.succeed("bad").pipe(Hedging.make({ ...options, action: () => Effect.never })))
      )
      const slowLoser = Effect.ensuring(Effect.never, Effect.sleep(100))
      const fiber = yield* start(
        slowLoser.pipe(Hedging.make({ ...options, delay: 0, action: () => Effect.succeed("winner") }))
      )
      fiber.interruptUnsafe()
      yield* tick(100)
      expect([statusOf(fiber), discarded]).toEqual(["interrupt", ["bad", "winner"]])
    })
  )

  it.effect("leaves the winner's resources open", () =>
    Effect.gen(function* () {
      const closed: Array<number> = []
      const open = Effect.acquireRelease(
        Effect.map(Execution.current, ({ attempt }) => attempt),
        (n) => Effect.sync(() => closed.push(n))
      )
      const used = Effect.map(Effect.andThen(open, planned(99, 5).work).pipe(Hedging.make({ delay: 10 })), (n) =>
        closed.includes(n)
      )
      expect((yield* timed(Effect.scoped(used))).exit).toEqual(Exit.succeed(false))
      expect(closed).toEqual([1, 0])
    })
  )

  it.effect("goes on with the other attempts when one hits its own timeout", () =>
    Effect.gen(function* () {
      const result = yield* timed(planned(999, 90).work.pipe(Timeout.make(100), Hedging.make({ delay: 50 })))
      expect(result).toMatchObject({ exit: Exit.succeed(1), millis: 140 })
    })
  )

  it.effect("stops every attempt and its timer when it wins, is interrupted, or a callback throws", () =>
    Effect.gen(function* () {
      const { log, work } = planned(999, 999, 999)
      const fiber = yield* start(work.pipe(Hedging.make({ delay: 10, maxHedges: 2 })))
      yield* tick(15)
      yield* Fiber.interrupt(fiber)
      expect([log, yield* pendingSleeps]).toEqual([["start0 0", "start1 10", "stop0 15", "stop1 15"], 0])
      expect(
        yield* endOf(work.pipe(Hedging.make({ delay: 0, action: () => boom, handle: () => JSON.parse("{") })))
      ).toBe("die")
      yield* start(Effect.sleep(1).pipe(Hedging.make()))
      yield* tick(1)
      expect(yield* pendingSleeps).toBe(0)
    })
  )

  it.effect("with its budget spent, lets the running attempt win or fail", () =>
    Effect.gen(function* () {
      const { layer, tags } = captureEvents()
      const hedging = Hedging.make({ delay: 10, budget: yield* Budget.make({ ratio: 0, minPerSecond: 0 }) })
      expect(yield* timed(planned(99).work.pipe(hedging, Effect.provide(layer)))).toMatchObject({
        exit: Exit.succeed(0),
        millis: 99
      })
      expect([yield* endOf(hedging(boom)), tags()]).toEqual(["Boom", ["BudgetSpent"]])
    })
  )

  it.effect("sends no further hedge once an attempt has succeeded", () =>
    Effect.gen(function* () {
      let started = 0
      const work = Effect.suspend(() => (started++ === 0 ? Effect.delay(Effect.succeed(200), 60) : Effect.succeed(503)))
      const hedged = work.pipe(
        Hedging.make({ maxHedges: 2, delay: 50, handleResult: (n) => n === 503, discard: () => Effect.sleep(100) })
      )
      const call = yield* start(hedged)
      yield* tick(60)
      const untilSuccess = started
      yield* tick(1000)
      assert.deepStrictEqual([yield* Fiber.join(call), started], [200, untilSuccess])
    })
  )
})

describe("Hedging.adaptive", () => {
  const run = (hedging: Hedging.AdaptiveHedging<never, never, unknown, unknown, void>, latencies: Array<number>) =>
    Effect.gen(function* () {
      for (const latency of latencies) {
        yield* start(hedging(Effect.sleep(latency)))
        yield* tick(latency)
      }
      return millis(yield* hedging.delay)!
    })
  const spread = (count: number, scale: number) =>
    Array.from({ length: count }, (_, i) => (((i * 37) % 100) + 1) * scale)
  const justAbove = (delay: number, quantile: number) => delay >= quantile && delay <= quantile * 1.08

  it.effect("starts from its delay, learns the quantile, and follows it down and up", () =>
    Effect.gen(function* () {
      const hedging = yield* Hedging.adaptive({ delay: 5000 })
      expect(yield* run(hedging, spread(39, 1))).toBe(5000)
      expect(yield* run(hedging, [50])).toBeLessThan(110)
      expect(yield* run(hedging, spread(400, 1))).toSatisfy((delay) => justAbove(delay, 95))
      expect(yield* run(hedging, spread(4000, 0.1))).toSatisfy((delay) => justAbove(delay, 9.5))
      expect(yield* run(hedging, spread(2000, 10))).toSatisfy((delay) => justAbove(delay, 940))
      expect(yield* run(yield* Hedging.adaptive({ quantile: 0.5 }), spread(200, 1))).toSatisfy((delay) =>
        justAbove(delay, 50)
      )
    })
  )

  it.effect.each([
    [0, 0.0105],
    [100, 101.1],
    [1e7, 2_990_333]
  ])("rounds a latency of %d ms up to a bound of its histogram, every eighth call", ([latency, bound]) =>
    Effect.gen(function* () {
      const hedging = yield* Hedging.adaptive({ quantile: 0.5, delay: 1e8 })
      expect(yield* run(hedging, Array(7).fill(latency))).toBe(1e8)
      expect((yield* run(hedging, [latency!])) / bound!).toBeCloseTo(1, 3)
    })
  )

  it.effect.each([
    [0.5, 200, 96],
    [0.9375, 400, 8]
  ])("at a quantile of %d halves the weight of old calls after %d", ([quantile, memory, outweighed]) =>
    Effect.gen(function* () {
      const hedging = yield* Hedging.adaptive({ quantile, action: () => Effect.never })
      yield* run(hedging, Array(memory).fill(10))
      expect(yield* run(hedging, Array(outweighed).fill(100))).toSatisfy((delay) => justAbove(delay, 10))
      expect(yield* run(hedging, Array(8).fill(100))).toSatisfy((delay) => justAbove(delay, 100))
    })
  )

  it.effect("learns nothing from quick failures, but counts a primary that lost", () =>
    Effect.gen(function* () {
      const hedging = yield* Hedging.adaptive({
        delay: 100,
        action: () => Effect.sleep(20),
        budget: yield* Budget.make({ ratio: 1 }),
        handle: []
      })
      yield* times(100, Effect.flip(hedging(boom)))
      expect(yield* run(hedging, [])).toBe(100)
      expect(yield* run(hedging, Array(40).fill(999))).toSatisfy((delay) => justAbove(delay, 120))
    })
  )

  it.effect("spends only its credit when all calls turn slow at once", () =>
    Effect.gen(function* () {
      let hedges = 0
      const hedging = yield* Hedging.adaptive({ delay: 10, onHedge: () => hedges++ })
      yield* times(1000, start(hedging(Effect.sleep(100))))
      yield* tick(100)
      expect(hedges).toBe(3 + 1000 / 200)
    })
  )
})
