import { describe, expect, it } from "@effect/vitest"
import { Deferred, Effect, Fiber } from "effect"
import { Bulkhead, Pipeline, type Strategy } from "effect-resilience"
import {
  boom,
  captureEvents,
  defectOf,
  endOf,
  pendingSleeps,
  settle,
  start,
  statusOf,
  tick,
  times
} from "../../support/tools.ts"

/** Starts calls that hold their permits until `finish`, and logs each start and rejection. */
const caller = (bulkhead: Bulkhead.Bulkhead) => {
  const log: Array<string> = []
  const gates = new Map<string, Deferred.Deferred<void>>()
  const call = (name: string, options: Strategy.CallOptions = {}) => {
    const gate = Deferred.makeUnsafe<void>()
    gates.set(name, gate)
    return Effect.andThen(
      Effect.sync(() => log.push(name)),
      Deferred.await(gate)
    ).pipe(
      bulkhead.with(options),
      Effect.catch(({ reason }) => Effect.sync(() => log.push(`${name} ${reason}`))),
      start
    )
  }
  return {
    log,
    call,
    finish: (...names: Array<string>) => Effect.forEach(names, (name) => Deferred.succeed(gates.get(name)!, undefined))
  }
}

describe("Bulkhead", () => {
  it.effect("runs up to its limit, queues up to its queueLimit, and rejects the rest", () =>
    Effect.gen(function* () {
      const bulkhead = yield* Bulkhead.make({ limit: 2, queueLimit: 2 })
      const { call, finish, log } = caller(bulkhead)
      for (const name of "abcde") yield* call(name)
      expect(yield* bulkhead.stats).toEqual({ limit: 2, inUse: 2, available: 0, queued: 2 })
      yield* finish("b", "a", "c")
      expect(log).toEqual(["a", "b", "e QueueFull", "c", "d"])
      expect(yield* bulkhead.stats).toEqual({ limit: 2, inUse: 1, available: 1, queued: 0 })
    })
  )

  it.effect("has no queue by default, and tells its hook and listeners before it fails", () =>
    Effect.gen(function* () {
      const { events, layer } = captureEvents()
      const hooked: Array<unknown> = []
      const bulkhead = yield* Bulkhead.make({ name: "pool", limit: 1, onRejected: (event) => hooked.push(event) })
      const error = yield* Effect.void.pipe(bulkhead, bulkhead, Effect.provide(layer), Effect.flip)
      expect(error).toMatchObject({ _tag: "BulkheadRejected", reason: "LimitReached", source: { strategy: "pool" } })
      expect([events, hooked]).toMatchObject(Array(2).fill([{ _tag: "BulkheadFull", reason: "LimitReached" }]))
    })
  )

  it.effect("gives permits back however the work ends, and takes none for a bad cost", () =>
    Effect.gen(function* () {
      const bulkhead = yield* Bulkhead.make({ limit: 1, queueLimit: 9 })
      for (const work of [Effect.void, boom, Effect.die("bug"), Effect.interrupt]) yield* Effect.exit(bulkhead(work))
      const { call, log } = caller(bulkhead)
      for (const cost of [2, -1, NaN]) yield* call(`${cost}`, { cost })
      expect(log).toEqual(["2 CostTooHigh", "-1 InvalidCost", "NaN InvalidCost"])
      expect(yield* bulkhead.stats).toEqual({ limit: 1, inUse: 0, available: 1, queued: 0 })
    })
  )

  it.effect("counts fractional costs without drift, and lets a cost of zero pass", () =>
    Effect.gen(function* () {
      const bulkhead = yield* Bulkhead.make({ limit: 1, queueLimit: 0.5 })
      const { call, finish, log } = caller(bulkhead)
      for (const [name, cost] of Object.entries({ a: 0.1, b: 0.2, c: 0.7, big: 0.6, d: 0.1, free: 0 }))
        yield* call(name, { cost })
      expect(log).toEqual(["a", "b", "c", "big QueueFull", "free"])
      yield* finish("b", "a", "c", "d")
      expect((yield* bulkhead.stats).inUse).toBe(0)
    })
  )

  it.effect("lets no light call overtake a heavy one", () =>
    Effect.gen(function* () {
      const { call, finish, log } = caller(yield* Bulkhead.make({ limit: 3, queueLimit: 9 }))
      yield* Effect.all([call("a"), call("heavy", { cost: 3 }), call("light")])
      yield* finish("a", "heavy")
      expect(log).toEqual(["a", "heavy", "light"])
    })
  )

  it.effect("rejects a waiter at maxWait, which lets those behind it through", () =>
    Effect.gen(function* () {
      const { call, log } = caller(yield* Bulkhead.make({ limit: 2, queueLimit: 9, maxWait: 100 }))
      yield* Effect.all([call("a"), call("heavy", { cost: 2 }), tick(50), call("light"), tick(49)])
      expect(log).toEqual(["a"])
      yield* tick(1)
      expect([log, yield* pendingSleeps]).toEqual([["a", "heavy WaitTooLong", "light"], 0])
      const impatient = caller(yield* Bulkhead.make({ limit: 1, queueLimit: 9, maxWait: 0 }))
      yield* Effect.all([impatient.call("a"), impatient.call("b")])
      expect(impatient.log).toEqual(["a", "b WaitTooLong"])
    })
  )

  it.effect.each([
    ["oldestFirst", ["n2 Evicted", "low2 QueueFull", "n3 QueueFull", "critical", "high", "n1"]],
    ["newestFirst", ["n1 Evicted", "low2 QueueFull", "n2 Evicted", "critical", "high", "n3"]]
  ] as const)("serves higher priorities first, and sheds lower ones: %j", ([queueOrder, expected]) =>
    Effect.gen(function* () {
      const { call, finish, log } = caller(yield* Bulkhead.make({ limit: 1, queueLimit: 3, queueOrder }))
      yield* Effect.all([call("a"), call("low", { priority: "low" }), call("n1"), call("n2")])
      yield* Effect.all([
        call("high", { priority: "high" }),
        call("critical", { priority: "critical" }),
        call("low2", { priority: "low" }),
        call("n3")
      ])
      yield* finish("a", "critical", "high")
      expect(log).toEqual(["a", "low Evicted", ...expected])
    })
  )

  it.effect("lets a higher priority take free permits that a lower one is waiting for more of", () =>
    Effect.gen(function* () {
      const { call, log } = caller(yield* Bulkhead.make({ limit: 2, queueLimit: 2 }))
      yield* Effect.all([call("a"), call("heavy", { cost: 2 }), call("high", { priority: "high" })])
      expect(log).toEqual(["a", "high"])
    })
  )

  it.effect("follows a new limit while calls are running", () =>
    Effect.gen(function* () {
      const bulkhead = yield* Bulkhead.make({ limit: 1, queueLimit: 9 })
      const { call, finish, log } = caller(bulkhead)
      for (const name of "abc") yield* call(name)
      yield* bulkhead.update({ limit: 2 })
      yield* bulkhead.update({ limit: 1 })
      expect(yield* bulkhead.stats).toEqual({ limit: 1, inUse: 2, available: 0, queued: 1 })
      yield* call("free", { cost: 0 })
      yield* finish("a")
      expect(log).toEqual(["a", "b", "free"])
      yield* finish("b")
      expect(log).toEqual(["a", "b", "free", "c"])
      expect(yield* defectOf(() => bulkhead.update({ limit: 0 }))).toContain("Bulkhead.update: limit is 0")
    })
  )

  it.effect("lets other fibers run while looping callers hand a permit round", () =>
    Effect.gen(function* () {
      const bulkhead = yield* Bulkhead.make({ limit: 1, queueLimit: 9 })
      const holder = yield* start(bulkhead(Effect.never))
      let calls = 0
      const loopers = yield* times(
        2,
        start(Effect.whileLoop({ while: () => calls < 1e6, body: () => bulkhead(Effect.void), step: () => calls++ }))
      )
      yield* Fiber.interrupt(holder)
      yield* settle
      expect(loopers.map(statusOf)).toEqual(["running", "running"])
      yield* Fiber.interruptAll(loopers)
      expect(yield* endOf(bulkhead(Effect.void))).toBe("ok")
    })
  )
})

describe("A bulkhead", () => {
  it.effect("describes the limit that it was updated to, unless it finds its own", () =>
    Effect.gen(function* () {
      const both = [yield* Bulkhead.make({ limit: 2 }), yield* Bulkhead.adaptive()]
      yield* Effect.forEach(both, (each) => each.update({ limit: 7 }))
      expect(both.map((each) => Pipeline.describe(each)[0]!.options["limit"])).toEqual([7, undefined])
    })
  )
})
