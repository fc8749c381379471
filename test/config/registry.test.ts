import { describe, expect, expectTypeOf, it } from "@effect/vitest"
import { Effect, Option } from "effect"
import { Budget, Bulkhead, Caching, CircuitBreaker, Pipeline, Strategy } from "effect-resilience"
import { Registry, type UnknownPipeline } from "effect-resilience/config"
import { Boom, boom, captureLogs, defectOf, endOf, Other, timed, times } from "../support/tools.ts"
import { everyKind, only, open, problemsOf } from "./support.ts"

const custom = Strategy.make({ kind: "custom", run: (work) => work })
const action = () => Effect.succeed("substitute")

const counting = () => {
  const counter = { tries: 0, work: Effect.suspend((): Effect.Effect<never, Boom> => (counter.tries++, boom)) }
  return counter
}

describe("Registry", () => {
  it.effect("builds every kind of strategy, and shows the state of each", () =>
    Effect.gen(function* () {
      const attach = { error: new Boom({}), value: 1, action, predicate: () => true, custom }
      const { p, registry } = yield* open(everyKind, { attach, allowChaos: true })
      expect(yield* p.with({ key: "k" })(Effect.succeed("real"))).toBe("real")
      const snapshot = yield* registry.snapshot
      expect(JSON.parse(JSON.stringify(snapshot))).toStrictEqual(snapshot)
      expect(snapshot.pipelines["p"]!.strategies.map(({ kind, state }) => [kind, state])).toEqual([
        ["chaosFault", {}],
        ["chaosResult", {}],
        ["chaosLatency", {}],
        ["chaosBehavior", {}],
        ["timeout", {}],
        ["circuitBreaker", { circuit: "Closed" }],
        ["throttle", { rejectionProbability: 0 }],
        ["bulkhead", { limit: 5, inUse: 0, available: 5, queued: 0 }],
        ["adaptiveBulkhead", { limit: 10, inUse: 0, available: 10, queued: 0 }],
        ["rateLimiter", { available: 1, queued: 0 }],
        ["hedging", { budgetAvailable: 100 }],
        ["adaptiveHedging", { budgetAvailable: 10, hedgeDelayMillis: 2000 }],
        ["retry", { budgetAvailable: 10 }],
        ["keyed", { keys: 1, circuit: "Closed", available: 0, queued: 0 }],
        ["caching", { entries: 1 }],
        ["fallback", {}],
        ["custom", {}]
      ])
    })
  )

  it.effect("wraps in the order of the list", () =>
    Effect.gen(function* () {
      const { p } = yield* open(only({ timeout: "1s" }, { retry: { maxRetries: 2, delay: "200ms", jitter: "none" } }))
      expect(yield* timed(p(Effect.never))).toMatchObject({ ending: "TimeoutRejected", millis: 3600 })
    })
  )

  it.effect("names the pipeline in a rejection, also from inside a keyed strategy", () =>
    Effect.gen(function* () {
      const { p } = yield* open(
        only({ keyed: { strategies: [{ rateLimiter: { name: "user", limit: 1, window: "1m" } }] } })
      )
      const call = (key: string) => p.with({ key })(Effect.void)
      yield* Effect.all([call("a"), call("b")])
      expect((yield* Effect.flip(call("a"))).source).toEqual({ pipeline: "p", strategy: "user" })
    })
  )

  it.effect("fails with UnknownPipeline, also for a name that every object has", () =>
    Effect.gen(function* () {
      const registry = yield* Registry.make(JSON.parse('{"pipelines":{"payments":[],"__proto__":["bulkhead"]}}'))
      const { message } = yield* Effect.flip(registry.get("payment"))
      expect(message).toBe('There is no pipeline named "payment"; did you mean "payments"?')
      expect(yield* endOf(registry.get("constructor"))).toBe("UnknownPipeline")
      expect((yield* registry.get("__proto__")).name).toBe("__proto__")
      expect(Object.keys((yield* registry.snapshot).pipelines)).toEqual(["payments", "__proto__"])
    })
  )

  it.effect("is a service, whose pipelines share their state", () =>
    Effect.gen(function* () {
      const calls = times(2, endOf(Effect.void.pipe(Registry.protect("p"))))
      expect(yield* calls).toEqual(["ok", "RateLimiterRejected"])
      expect(yield* endOf(Effect.void.pipe(Registry.protect("q")))).toBe("UnknownPipeline")
    }).pipe(Effect.provide(Registry.layer(only({ rateLimiter: { limit: 1, window: "1m" } }))))
  )

  it("adds the library's rejections to the error type, and those that the program states", () => {
    expectTypeOf(boom.pipe(Registry.protect<Other>("p"))).toEqualTypeOf<
      Effect.Effect<never, Boom | Other | Registry.Rejection | UnknownPipeline, Registry.Registry>
    >()
    expectTypeOf(Effect.succeed(1).pipe(Registry.protect("p"))).toEqualTypeOf<
      Effect.Effect<number, Registry.Rejection | UnknownPipeline, Registry.Registry>
    >()
  })

  it.effect("gives pipelines that can be described, searched and nested", () =>
    Effect.gen(function* () {
      const { p, registry } = yield* open(only("circuitBreaker"))
      const outer = yield* Pipeline.make("outer", [p])
      yield* registry.update(only({ timeout: "1.5s" }, { circuitBreaker: { probes: 2 } }))
      expect(Pipeline.describe(p)).toMatchObject([{ options: { duration: 1500 } }, { options: { probes: 2 } }])
      yield* Option.getOrThrow(Pipeline.find(p, "circuitBreaker", CircuitBreaker.isCircuitBreaker)).isolate
      expect(yield* endOf(outer(Effect.void))).toBe("IsolatedCircuit")
    })
  )

  it.effect("gives snapshots that are copies, with the warnings", () =>
    Effect.gen(function* () {
      const { registry } = yield* open(only({ timeout: "2s" }, { timeout: "1s" }))
      const first = yield* registry.snapshot
      expect(first.pipelines["p"]!.warnings).toEqual([expect.stringContaining("is not shorter than the outer")])
      Object.assign(first.config.pipelines, { p: [] })
      expect((yield* registry.snapshot).config.pipelines["p"]).toHaveLength(2)
    })
  )

  it.effect("refuses a bad option of its own as a defect", () =>
    Effect.map(
      defectOf(() => Registry.make(only(), { allowChaos: "yes" as never })),
      (message) => expect(message).toContain("allowChaos")
    )
  )
})

describe("what the program attaches", () => {
  it.effect("serves as an action, a predicate and a hook", () =>
    Effect.gen(function* () {
      const retried: Array<number> = []
      const attach = {
        action,
        isBoom: (error: unknown) => error instanceof Boom,
        note: ({ attempt }: { attempt: number }) => retried.push(attempt)
      }
      const retry = { maxRetries: 2, delay: 0, handle: { use: "isBoom" }, onRetry: "note" }
      const { p } = yield* open(only({ retry }, { fallback: { action: "action", handle: "Boom" } }), { attach })
      expect(yield* p(boom)).toBe("substitute")
      expect(yield* endOf(p(Effect.fail(new Other())))).toBe("Other")
      expect(retried).toEqual([0, 1])
    })
  )

  it.effect("serves as a store", () =>
    Effect.gen(function* () {
      const entries = new Map<string, Caching.Entry>()
      const store = {
        get: (key: string) => Effect.sync(() => entries.get(key)),
        set: (key: string, entry: Caching.Entry) => Effect.sync(() => void entries.set(key, entry)),
        remove: () => Effect.void,
        clear: Effect.void
      }
      const { p } = yield* open(only({ caching: { ttl: "1m", store: "mine" } }), { attach: { mine: store } })
      yield* p.with({ key: "k" })(Effect.succeed(7))
      expect(entries.get("k")?.value).toBe(7)
    })
  )

  it.effect("is looked up and checked before anything is in force, also inside a keyed strategy", () =>
    Effect.gen(function* () {
      const attach = { action, isBoom: () => true, broken: Effect.fail(new Error("no licence")), ten: 10 }
      const config = {
        budgets: { ten: {}, shared: {} },
        ...only(
          { fallback: { action: "actoin" } },
          { bulkhead: { name: "b", store: "action" } },
          { retry: { handle: "isBoom", budget: "shard" } },
          { keyed: { strategies: [{ use: "toString" }, { adaptiveBulkhead: { min: { use: "ten" }, max: 5 } }] } },
          { use: "broken" }
        )
      }
      expect(yield* problemsOf(Registry.make(config, { attach }))).toEqual([
        "budgets.ten: duplicate of a name that the program has attached",
        'pipelines.p[0].fallback.action: the program has attached no "actoin" -> action',
        expect.stringMatching(/^pipelines.p\[1\].bulkhead.store: expected a store.*, but "action" is a function$/),
        'pipelines.p[2].retry.budget: the program has attached no "shard" -> shared',
        'pipelines.p[2].retry.handle: "isBoom" is an attached function, not a tag; write { use: isBoom }',
        'pipelines.p[3].keyed.strategies[0].use: the program has attached no "toString"; expected "broken"',
        "pipelines.p[4].use: it could not be built: Error: no licence"
      ])
      const inside = only({ keyed: { strategies: [{ adaptiveBulkhead: { min: { use: "ten" }, max: 5 } }] } })
      expect(yield* problemsOf(Registry.make(inside, { attach }))).toEqual([
        "pipelines.p[0].keyed.strategies[0].adaptiveBulkhead.max: expected at least min (10), found 5"
      ])
    })
  )

  it.effect("is built once for each place that uses it, and not again by a reload", () =>
    Effect.gen(function* () {
      let builds = 0
      const attach = { slots: Effect.suspend(() => (builds++, Bulkhead.make())) }
      const { registry } = yield* open(only({ use: "slots" }, { keyed: { strategies: [{ use: "slots" }] } }), {
        attach
      })
      yield* registry.update(only("retry", { use: "slots" }))
      expect(builds).toBe(1)
    })
  )
})

describe("a budget", () => {
  const retry = (budget: unknown) => ({ retry: { maxRetries: 10, delay: 0, budget } })
  const three = { ratio: 0, minPerSecond: 0.3 }

  it.effect("that is named is shared by all who name it, and one written in place is not", () =>
    Effect.gen(function* () {
      const pipelines = { a: [retry("shared")], b: [retry("shared")], c: [retry(three)], d: [retry("code")] }
      const attach = { code: yield* Budget.make({ ratio: 0, minPerSecond: 0.1 }) }
      const registry = yield* Registry.make({ budgets: { shared: three }, pipelines }, { attach })
      const tries = yield* Effect.forEach(["a", "b", "c", "d"], (name) => {
        const counter = counting()
        return Effect.flatMap(registry.get(name), (p) => Effect.map(Effect.exit(p(counter.work)), () => counter.tries))
      })
      expect(tries).toEqual([4, 1, 4, 2])
    })
  )

  it.effect("keeps what is spent across a reload, and passes none of it to another", () =>
    Effect.gen(function* () {
      const config = (budget: unknown, minPerSecond: number) => ({
        budgets: { first: { ratio: 0, minPerSecond }, second: three },
        ...only(retry(budget))
      })
      const { p, registry, states } = yield* open(config("first", 0.3))
      const after = (budget: unknown, minPerSecond = 0.5) =>
        Effect.andThen(registry.update(config(budget, minPerSecond)), states)
      yield* Effect.exit(p(boom))
      expect(yield* after("first")).toEqual([{ budgetAvailable: 2 }])
      expect(yield* after("second")).toEqual([{ budgetAvailable: 3 }])
      expect(yield* after(three)).toEqual([{ budgetAvailable: 3 }])
      yield* Effect.exit(p(boom))
      expect(yield* after({ ratio: 0, minPerSecond: 0.4 })).toEqual([{ budgetAvailable: 1 }])
      expect(yield* after("second")).toEqual([{ budgetAvailable: 3 }])
      expect(yield* after("first")).toEqual([{ budgetAvailable: 2 }])
    })
  )
})

describe("chaos in a configuration", () => {
  const fault = { chaosFault: { rate: 1, error: "error", enabled: true } }
  const attach = { error: new Boom({}) }

  it.effect("strikes when the program allows it", () =>
    Effect.gen(function* () {
      const { p } = yield* open(only(fault), { attach, allowChaos: true })
      expect(yield* endOf(p(Effect.void))).toBe("Boom")
    })
  )

  it.effect("otherwise has no effect, and that is said", () => {
    const logs = captureLogs()
    return Effect.gen(function* () {
      const { p, registry } = yield* open(only(fault, { keyed: { strategies: [fault] } }), { attach })
      const warnings = ["pipelines.p[0].chaosFault", "pipelines.p[1].keyed.strategies[0].chaosFault"].map(
        (path) => `${path} has no effect, since the program does not allow chaos.`
      )
      expect(yield* endOf(p(Effect.void))).toBe("ok")
      expect((yield* registry.snapshot).pipelines["p"]!.warnings).toEqual(warnings)
      expect(logs.lines.map(({ message }) => message)).toEqual(warnings)
    }).pipe(Effect.provide(logs.layer))
  })
})
