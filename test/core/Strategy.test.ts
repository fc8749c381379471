import { describe, expect, it } from "@effect/vitest"
import { Duration, Effect } from "effect"
import { Bulkhead, Caching, Execution, Keyed, Pipeline, Retry, Strategy, Timeout } from "effect-resilience"
import { boom, captureEvents, defectOf, millis, tick } from "../support/tools.ts"

const nothing = {
  attempt: 0,
  retry: 0,
  hedge: 0,
  operation: undefined,
  key: undefined,
  priority: "normal",
  properties: {},
  target: undefined,
  remaining: undefined
}

/** A strategy that notes what it sees of each call. */
const spy = () => {
  const seen: Array<object> = []
  const strategy = Strategy.make({
    kind: "spy",
    run: (work, { cost, execution: { key }, priority }) => (seen.push({ key, cost, priority }), work)
  })
  return { seen, strategy }
}

describe("A strategy", () => {
  it.effect("has a kind and a name, and ignores the extra arguments of Effect.fn", () =>
    Effect.gen(function* () {
      const named = Retry.make({ name: "__proto__" })
      expect([named.kind, named.name, named.with({ key: "k" }).name, Retry.make().name]).toEqual([
        "retry",
        "__proto__",
        "__proto__",
        "retry"
      ])
      const run = Effect.fn(function* (_: { key: string }) {
        return yield* Execution.current
      }, named)
      expect(yield* run({ key: "k" })).toEqual(nothing)
    })
  )

  it.effect("shows the work its per-call options, and only for that call", () =>
    Effect.gen(function* () {
      const retry = Retry.make()
      const options = { key: "k", operation: "read", properties: { a: 1 } }
      expect(yield* Execution.current.pipe(retry.with(options))).toEqual({ ...nothing, ...options })
      expect(yield* Execution.current.pipe(retry.with({ key: 7, operation: undefined }))).toEqual({
        ...nothing,
        key: "7"
      })
      expect(yield* Execution.current.pipe(retry)).toEqual(nothing)
      expect(yield* Execution.current).toEqual(nothing)
    })
  )

  it.effect("lets a later `with` add to an earlier one", () =>
    Effect.gen(function* () {
      const { seen, strategy } = spy()
      const base = strategy.with({ key: "a", cost: 2, priority: "low", operation: "x", properties: { a: 1, b: 1 } })
      expect(yield* Execution.current.pipe(base.with({}))).toMatchObject({ operation: "x", properties: { a: 1, b: 1 } })
      const next = base.with({ key: "b", cost: 3, priority: "high", operation: "y", properties: { b: 2 } })
      expect(yield* Execution.current.pipe(next)).toMatchObject({ operation: "y", properties: { a: 1, b: 2 } })
      expect(seen).toEqual([
        { key: "a", cost: 2, priority: "low" },
        { key: "b", cost: 3, priority: "high" }
      ])
    })
  )

  it.effect("keeps key and cost from a pipeline that the work calls, and passes on the rest", () =>
    Effect.gen(function* () {
      const { seen, strategy } = spy()
      const outer = yield* Pipeline.make("outer", [strategy, Pipeline.make("nested", [strategy])])
      const options = { key: "k", cost: 5, priority: "high", operation: "read", properties: { a: 1 } } as const
      const inner = yield* Pipeline.make("inner", [strategy])
      expect(yield* Execution.current.pipe(inner.with({ properties: { b: 2 } }), outer.with(options))).toEqual({
        ...nothing,
        operation: "read",
        priority: "high",
        properties: { a: 1, b: 2 }
      })
      const own = { key: "k", cost: 5, priority: "high" }
      expect(seen).toEqual([own, own, { key: undefined, cost: 1, priority: "high" }])
      expect((yield* Execution.current.pipe(Retry.make(), outer.with(options))).key).toBeUndefined()
    })
  )

  it.effect("does not mix up the entries of a cache that calls itself", () =>
    Effect.gen(function* () {
      const cache = yield* Caching.make({ ttl: 1000 })
      const outer = Effect.map(cache(Effect.succeed("inner")), (text) => `outer of ${text}`)
      expect(yield* outer.pipe(cache.with({ key: "k" }))).toBe("outer of inner")
      expect((yield* cache.stats).misses).toBe(1)
    })
  )

  it.effect("keeps the key and cost of one part from the others", () =>
    Effect.gen(function* () {
      const { seen, strategy } = spy()
      const pipeline = yield* Pipeline.make("p", [strategy, strategy.with({ key: "own", cost: 9 })])
      yield* Effect.void.pipe(pipeline.with({ key: "call", cost: 2 }))
      expect(seen).toMatchObject([
        { key: "own", cost: 9 },
        { key: "call", cost: 2 }
      ])
    })
  )

  it.effect.each([
    [{ priority: "urgent" }, 'priority is "urgent", expected one of "low", "normal", "high", "critical"'],
    [{ keys: "a" }, "keys is not an option, expected one of key, cost, priority, operation, properties"],
    [{ prio: "low" }, "prio is not an option"],
    [{ key: {} }, "expected a string or a number"],
    [{ cost: "1" }, 'cost is "1", expected a number'],
    [{ operation: "" }, 'operation is ""'],
    [{ properties: 1 }, "properties is 1, expected an object"],
    ["key", 'the argument is "key", expected an object']
  ] as const)("refuses per-call options like %j", ([options, message]) =>
    Effect.gen(function* () {
      const text = yield* defectOf(() => Retry.make().with(options as never))
      expect(text).toContain("Invalid options for retry.with: ")
      expect(text).toContain(message)
    })
  )
})

describe("Strategy.make", () => {
  it.effect("is described, and reports events, like a built-in strategy", () =>
    Effect.gen(function* () {
      const { events, layer } = captureEvents()
      const loop: Record<string, unknown> = {}
      loop["self"] = loop
      const audit = Strategy.make({
        kind: "audit",
        name: "books",
        options: { keep: Duration.seconds(1), loop },
        run: (work, call) =>
          Effect.tapError(work, () => Effect.andThen(call.emit("failed", { ...call.source }), call.emit("done")))
      })
      const pipeline = yield* Pipeline.make("p", [audit])
      yield* boom.pipe(pipeline, Effect.provide(layer), Effect.flip)
      const source = { pipeline: "p", strategy: "books" }
      expect(events.slice(0, 2)).toEqual([
        { _tag: "Custom", name: "failed", fields: source, source, execution: nothing },
        { _tag: "Custom", name: "done", fields: {}, source, execution: nothing }
      ])
      expect(Pipeline.describe(pipeline)).toMatchObject([{ kind: "audit", name: "books", options: { keep: 1000 } }])
      expect(JSON.stringify(Pipeline.describe(pipeline))).toContain('"<code>"')
    })
  )

  it.effect("can use other strategies, and the work then sees both theirs and the call's", () =>
    Effect.gen(function* () {
      const bulkhead = yield* Bulkhead.make()
      const both = Strategy.make({ kind: "both", run: (work) => work.pipe(Timeout.make(50), Retry.make({ delay: 0 })) })
      const pipeline = yield* Pipeline.make("p", [bulkhead, both])
      const work = Effect.gen(function* () {
        const { attempt, key, remaining } = yield* Execution.current
        return attempt === 0 ? yield* boom : [attempt, key, millis(remaining), (yield* bulkhead.stats).inUse]
      })
      expect(yield* work.pipe(pipeline.with({ key: "k", cost: 3 }))).toEqual([1, "k", 50, 3])
    })
  )

  it.effect("tells Keyed whether it is at rest", () =>
    Effect.gen(function* () {
      const keyed = yield* Keyed.make((key) =>
        Strategy.make({
          kind: "k",
          run: (work) => work,
          atRest: key === "silent" ? undefined : () => key === "resting"
        }).with({ cost: 1 })
      )
      for (const key of ["silent", "resting", "busy"]) yield* keyed.with({ key })(Effect.void)
      yield* tick(300_000)
      expect(yield* keyed.size).toBe(1)
    })
  )
})
