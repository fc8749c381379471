import { describe, expect, it } from "@effect/vitest"
import { Deferred, Effect, Fiber, Layer, Metric, Scheduler } from "effect"
import { PrometheusMetrics } from "effect/observability"
import { Execution, Bulkhead, Telemetry } from "effect-resilience"
import { type PipelineConfig, Registry } from "effect-resilience/config"
import { exactHeap, script } from "../support/process.ts"
import {
  boom,
  captureEvents,
  endOf,
  millis,
  pendingSleeps,
  settle,
  start,
  statusOf,
  tick,
  times
} from "../support/tools.ts"
import { only, open } from "./support.ts"

const limiter = (limit: number, more = {}) => ({ rateLimiter: { limit, window: "1s", ...more } })
const keyed = (...strategies: Array<PipelineConfig.Step>) => ({ keyed: { strategies } })
const ownMetrics = Layer.sync(Metric.MetricRegistry, () => new Map())
const metrics = Layer.provideMerge(Telemetry.layer({ logs: false }), ownMetrics)
const gauges = Effect.map(PrometheusMetrics.format(), (text) =>
  text.split("\n").filter((line) => /^resilience_(circuit|permits_in_use)/.test(line))
)

describe("a reload", () => {
  it.effect.each([
    ["identical", limiter(1, { queueLimit: 1 }), "ok", 1],
    ["changed", limiter(2, { queueLimit: 1 }), "ok", 2],
    ["invalid", limiter(-1), "InvalidConfig", 1]
  ] as const)(
    "with %s settings lets a running and a queued call end, and refills go on",
    ([, step, outcome, perSecond]) =>
      Effect.gen(function* () {
        const { p, registry } = yield* open(only(limiter(1, { queueLimit: 1 })))
        const running = yield* start(p(Effect.as(Effect.sleep(1500), "first")))
        const queued = yield* start(p(Effect.fail("second")))
        expect(yield* endOf(registry.update(only(step)))).toBe(outcome)
        yield* tick(2000)
        expect([yield* Fiber.join(running), yield* Effect.flip(Fiber.join(queued))]).toEqual(["first", "second"])
        for (let period = 0; period < 3; period++) {
          const calls = yield* times(3, start(p(Effect.void)))
          expect(calls.filter((call) => statusOf(call) === "ok")).toHaveLength(perSecond)
          yield* Fiber.interruptAll(calls)
          yield* tick(1000)
        }
      })
  )

  it.effect("keeps an open circuit open until its break ends, then judges by the new rule", () =>
    Effect.gen(function* () {
      const { p, registry, states } = yield* open(
        only({ circuitBreaker: { consecutiveFailures: 1, breakDuration: "10s" } })
      )
      yield* Effect.exit(p(boom))
      yield* tick(4000)
      yield* registry.update(only({ timeout: "1s" }, { circuitBreaker: { consecutiveFailures: 2, samplingCount: 50 } }))
      const error = yield* Effect.flip(p(Effect.void))
      expect(error._tag === "BrokenCircuit" && millis(error.retryAfter)).toBe(6000)
      yield* tick(6000)
      yield* p(Effect.void)
      expect(yield* times(3, endOf(p(boom)))).toEqual(["Boom", "Boom", "BrokenCircuit"])
      expect(yield* states).toEqual([{}, { circuit: "Open" }])
    })
  )

  const algorithms = ["slidingWindow", "fixedWindow", "tokenBucket"]
  const changes = algorithms.flatMap((from) =>
    algorithms.flatMap((to) => ["1s", "1m"].map((window) => ({ from, to, window })))
  )

  it.effect.each(changes)("keeps used quota used from $from to $to over $window", ({ from, to, window }) =>
    Effect.gen(function* () {
      const { p, registry } = yield* open(only(limiter(3, { algorithm: from })))
      yield* times(3, p(Effect.void))
      yield* registry.update(only(limiter(5, { algorithm: to, window })))
      expect(yield* times(3, endOf(p(Effect.void)))).toEqual(["ok", "ok", "RateLimiterRejected"])
    })
  )

  it.effect.each([
    [{ breakDuration: "1m" }, "Open"],
    [{ samplingDuration: "1m" }, "Closed"],
    [{ samplingCount: 10 }, "Closed"]
  ] as const)("keeps a breaker's sample unless its window changes: %j", ([change, circuit]) =>
    Effect.gen(function* () {
      const breaker = (more = {}) => only({ circuitBreaker: { minimumThroughput: 2, ...more } })
      const { p, registry, states } = yield* open(breaker())
      yield* Effect.exit(p(boom))
      yield* registry.update(breaker(change))
      yield* Effect.exit(p(boom))
      expect(yield* states).toEqual([{ circuit }])
    })
  )

  it.effect("still admits a probe when it lowers their number to those that have passed", () =>
    Effect.gen(function* () {
      const breaker = (probes: number) =>
        only({ circuitBreaker: { consecutiveFailures: 1, breakDuration: "1s", probes } })
      const { p, registry, states } = yield* open(breaker(3))
      yield* Effect.all([Effect.exit(p(boom)), tick(1000), p(Effect.void)])
      yield* registry.update(breaker(1))
      expect([yield* endOf(p(Effect.void)), yield* states]).toEqual(["ok", [{ circuit: "Closed" }]])
    })
  )

  it.effect.each(["retry", "hedging"])("keeps what %s took from a budget, unless its window changes", (kind) =>
    Effect.gen(function* () {
      const config = (minPerSecond: number, window: string) =>
        only({ [kind]: { delay: 0, budget: { ratio: 0, minPerSecond, window } } })
      const { p, registry, states } = yield* open(only(kind))
      yield* registry.update(config(1, "1s"))
      yield* Effect.exit(p(boom))
      yield* registry.update(config(3, "1s"))
      expect(yield* states).toEqual([{ budgetAvailable: 2 }])
      yield* registry.update(config(3, "2s"))
      expect(yield* states).toEqual([{ budgetAvailable: 6 }])
      yield* registry.update(only(kind))
      expect(yield* states).toEqual([{}])
    })
  )

  it.effect("brings an adaptive limit within its new bounds, and learns the delay of another quantile anew", () =>
    Effect.gen(function* () {
      const config = (max: number, quantile: number) =>
        only({ adaptiveBulkhead: { max, initial: max } }, { adaptiveHedging: { quantile } })
      const { p, registry, states } = yield* open(config(9, 0.5))
      yield* times(8, p(Effect.void))
      expect((yield* states)[1]!.hedgeDelayMillis).toBeLessThan(1)
      yield* registry.update(config(4, 0.6))
      expect(yield* states).toMatchObject([{ limit: 4 }, { hedgeDelayMillis: 2000 }])
    })
  )

  it.effect.each([
    ["sick", "well"],
    ["well", "sick"]
  ])("shows the worst circuit of a keyed breaker: %s, %s", (keys) =>
    Effect.gen(function* () {
      const { p, states } = yield* open(
        only(keyed({ circuitBreaker: { consecutiveFailures: 1, breakDuration: "1s" } }))
      )
      yield* Effect.forEach(keys, (key) => Effect.exit(p.with({ key })(key === "sick" ? boom : Effect.void)))
      expect(yield* states).toEqual([{ circuit: "Open", keys: 2 }])
      yield* tick(1000)
      yield* start(p.with({ key: "sick" })(Effect.never))
      expect(yield* states).toEqual([{ circuit: "HalfOpen", keys: 2 }])
      yield* Effect.exit(p.with({ key: "well" })(boom))
      expect(yield* states).toEqual([{ circuit: "Open", keys: 2 }])
    })
  )

  it.effect("matches a limiter's limits by their windows, and keeps when their permits come back", () =>
    Effect.gen(function* () {
      const limits = (...windows: Array<string>) =>
        only({ rateLimiter: { limits: windows.map((window) => ({ algorithm: "fixedWindow", limit: 3, window })) } })
      const { p, registry, states } = yield* open(limits("1s", "10s"))
      yield* times(2, p(Effect.void))
      yield* tick(5000)
      yield* registry.update(limits("1m", "10s", "1h"))
      expect(yield* states).toMatchObject([{ available: 1 }])
      yield* tick(5000)
      expect(yield* states).toMatchObject([{ available: 3 }])
    })
  )

  it.effect("gives a new timeout to later calls, and leaves a running one its own", () =>
    Effect.gen(function* () {
      const { p, registry } = yield* open(only({ timeout: "2s" }))
      const before = yield* start(p(Effect.never))
      yield* registry.update(only({ timeout: "1s" }))
      const after = yield* start(p(Effect.never))
      yield* tick(1000)
      expect([before, after].map(statusOf)).toEqual(["running", "TimeoutRejected"])
    })
  )

  it.effect("leaves a queue one timer when it moves the next turn", () =>
    Effect.gen(function* () {
      const { p, registry } = yield* open(only(limiter(1, { queueLimit: 1 })))
      yield* p(Effect.void)
      const queued = yield* start(p(Effect.void))
      yield* registry.update(only(limiter(1, { queueLimit: 1, window: "1m" })))
      expect(yield* pendingSleeps).toBe(1)
      yield* Fiber.interrupt(queued)
      expect(yield* pendingSleeps).toBe(0)
    })
  )

  it.effect("gives each limit its own use when their order changes", () =>
    Effect.gen(function* () {
      const [second, hour] = [
        { limit: 3, window: "1s" },
        { limit: 4, window: "1h" }
      ]
      const { p, registry, states } = yield* open(only({ rateLimiter: { limits: [second, hour] } }))
      yield* times(3, p(Effect.void))
      yield* tick(2000)
      yield* registry.update(only({ rateLimiter: { limits: [hour, second] } }))
      yield* tick(2000)
      expect(yield* states).toMatchObject([{ available: 1 }])
    })
  )

  it.effect("starts a throttle's counts anew when its window changes", () =>
    Effect.gen(function* () {
      const { p, registry, states } = yield* open(only({ throttle: { minimumThroughput: 9 } }))
      yield* times(9, Effect.exit(p(boom)))
      yield* registry.update(only({ throttle: { minimumThroughput: 9, window: "1m" } }))
      expect(yield* states).toEqual([{ rejectionProbability: 0 }])
    })
  )

  it.effect("follows a cache to another store, and stays with one whose other options change", () =>
    Effect.gen(function* () {
      const holding = (value: string) => ({
        get: () => Effect.succeed({ value, ttl: 1000, expiresAt: Infinity }),
        set: () => Effect.void,
        remove: () => Effect.void,
        clear: Effect.void
      })
      const attach = { old: holding("old"), new: holding("new") }
      const { p, registry, states } = yield* open(only({ caching: { ttl: "1s", store: "old" } }), { attach })
      const read = p.with({ key: "k" })(Effect.succeed("loaded"))
      yield* registry.update(only({ caching: { ttl: "2s", store: "old" } }))
      const before = yield* read
      yield* registry.update(only({ caching: { ttl: "2s", store: "new" } }))
      expect([before, yield* read, yield* states]).toStrictEqual(["old", "new", [{}]])
    })
  )

  it.effect("counts the overflow instance in a keyed strategy's figures", () =>
    Effect.gen(function* () {
      const { p, states } = yield* open(only({ keyed: { maxKeys: 1, strategies: ["bulkhead"] } }))
      yield* Effect.forEach(["a", "b", "c"], (key) => start(p.with({ key })(Effect.never)))
      expect(yield* states).toMatchObject([{ inUse: 3, keys: 1 }])
    })
  )

  it.effect("leaves an unchanged strategy its own state when one of its kind is put before it", () =>
    Effect.gen(function* () {
      const { p, registry, states } = yield* open(only(limiter(3)))
      yield* times(2, p(Effect.void))
      yield* registry.update(only(limiter(10), limiter(3)))
      expect((yield* states).map(({ available }) => available)).toEqual([10, 1])
    })
  )

  it.effect("counts running calls against a bulkhead's new limit, and serves its queue when that is raised", () =>
    Effect.gen(function* () {
      const bulkhead = (limit: number) => only({ bulkhead: { limit, queueLimit: 5 } })
      const { p, registry, states } = yield* open(bulkhead(2))
      const calls = yield* times(5, start(p(Effect.sleep(1000))))
      yield* registry.update(bulkhead(3))
      expect(yield* states).toEqual([{ limit: 3, inUse: 3, available: 0, queued: 2 }])
      yield* registry.update(bulkhead(1))
      yield* tick(1000)
      expect(yield* states).toEqual([{ limit: 1, inUse: 1, available: 0, queued: 1 }])
      yield* tick(2000)
      expect(calls.map(statusOf)).toEqual(Array(5).fill("ok"))
    })
  )

  it.effect("lets calls end that wait in a strategy that it removes", () =>
    Effect.gen(function* () {
      const { p, registry } = yield* open(
        only(limiter(1, { queueLimit: 2 }), { bulkhead: { limit: 2, queueLimit: 1 } })
      )
      const calls = yield* times(3, start(p(Effect.sleep(100))))
      yield* registry.update(only())
      yield* tick(2100)
      expect([...calls.map(statusOf), yield* pendingSleeps]).toEqual(["ok", "ok", "ok", 0])
    })
  )

  it.effect("keeps a cache's entries, a throttle's counts, an adaptive limit and a learnt delay", () =>
    Effect.gen(function* () {
      const config = (n: number) =>
        only(
          { adaptiveHedging: { maxHedges: n, handle: [] } },
          { adaptiveBulkhead: { min: 7, max: 6 + n, initial: 6 + n } },
          { caching: { ttl: `${n}h`, maxEntries: 300 / n } }
        )
      const { p, registry, states } = yield* open(config(1))
      yield* Effect.forEach(Array(200).keys(), (key) =>
        Effect.andThen(start(p.with({ key })(Effect.sleep(50))), tick(50))
      )
      const [learnt] = yield* states
      expect(learnt!.hedgeDelayMillis).toBeLessThan(60)
      yield* registry.update(config(2))
      expect(yield* states).toMatchObject([
        { hedgeDelayMillis: learnt!.hedgeDelayMillis },
        { limit: 7 },
        { entries: 150 }
      ])
      expect(yield* p.with({ key: 199 })(Effect.succeed("loaded again"))).toBeUndefined()

      yield* registry.update(only({ throttle: { minimumThroughput: 10 } }))
      yield* times(9, Effect.exit(p(boom)))
      yield* registry.update(only({ throttle: { minimumThroughput: 9 } }))
      expect(yield* states).toEqual([{ rejectionProbability: 0.9 }])
    })
  )

  it.effect(
    "keeps the state of each key, also that of an attached strategy, through reloads that the key sleeps through",
    () =>
      Effect.gen(function* () {
        const attach = { one: Bulkhead.make({ limit: 1 }) }
        const { p, registry } = yield* open(only(keyed(limiter(2), { use: "one" })), { attach })
        const call = (key: string) => endOf(p.with({ key })(Effect.void))
        yield* times(2, call("spent"))
        yield* start(p.with({ key: "busy" })(Effect.never))
        yield* registry.update(only(keyed(limiter(9), { use: "one" })))
        yield* registry.update(only(keyed({ timeout: "1s" }, limiter(3), { use: "one" })))
        expect(yield* times(2, call("spent"))).toEqual(["ok", "RateLimiterRejected"])
        expect(yield* call("busy")).toBe("BulkheadRejected")
        expect(yield* times(4, call("new"))).toEqual(["ok", "ok", "ok", "RateLimiterRejected"])
      })
  )

  it.effect("does not keep a call waiting while its key's instance is being built", () =>
    Effect.gen(function* () {
      const attach = { slow: Effect.delay(Bulkhead.make(), 100) }
      const { p, registry } = yield* open(only(keyed({ use: "slow" }, limiter(1))), { attach })
      const before = yield* start(p(Effect.void))
      yield* registry.update(only(keyed({ use: "slow" }, limiter(2))))
      const after = yield* start(p(Effect.void))
      yield* tick(100)
      expect([before, after].map(statusOf)).toEqual(["ok", "running"])
      yield* tick(100)
      expect(statusOf(after)).toBe("ok")
    })
  )

  it.effect("is whole before a waiter that it resumes can start another call", () =>
    Effect.gen(function* () {
      const config = (limit: number, q: Array<PipelineConfig.Step>) => ({
        pipelines: { p: [{ bulkhead: { limit, queueLimit: 2 } }], q }
      })
      const { p, registry } = yield* open(config(1, []))
      const q = yield* registry.get("q")
      yield* start(p(Effect.never))
      const calling = yield* start(p(q.with({ cost: 2 })(Effect.void)))
      const looking = yield* start(p(registry.snapshot))
      yield* registry.update(config(3, [limiter(1)]))
      expect(yield* endOf(Fiber.join(calling))).toBe("RateLimiterRejected")
      expect(yield* Fiber.join(looking)).toMatchObject({
        revision: 2,
        pipelines: { q: { strategies: [{ kind: "rateLimiter" }] } }
      })
    })
  )

  it.effect("changes nothing when a later pipeline cannot be built, or when it is interrupted", () =>
    Effect.gen(function* () {
      const attach = { broken: Effect.die("broken"), slow: Effect.never }
      const { registry, states } = yield* open(only(limiter(1)), { attach })
      const next = (use: string) => registry.update({ pipelines: { p: [limiter(5)], q: [{ use }] } })
      expect(yield* endOf(next("broken"))).toBe("InvalidConfig")
      yield* Fiber.interrupt(yield* start(next("slow")))
      expect(yield* states).toEqual([{ available: 1, queued: 0 }])
      yield* registry.update(only(limiter(2)))
      expect(yield* states).toEqual([{ available: 2, queued: 0 }])
    })
  )

  it.effect("waits for the one before it", () =>
    Effect.gen(function* () {
      const ready = yield* Deferred.make<void>()
      const { registry } = yield* open(only(), {
        attach: { slow: Effect.andThen(Deferred.await(ready), Bulkhead.make()) }
      })
      const updates = [
        yield* start(registry.update(only({ use: "slow" }))),
        yield* start(registry.update(only("retry")))
      ]
      yield* Deferred.succeed(ready, undefined)
      yield* Fiber.joinAll(updates)
      expect(yield* registry.snapshot).toMatchObject({ revision: 3, config: only({ retry: {} }) })
    })
  )

  it.effect("that removes a pipeline leaves it to those who hold it, with its state, until it is back", () =>
    Effect.gen(function* () {
      const { p, registry } = yield* open(only(limiter(2)))
      yield* p(Effect.void)
      yield* registry.update({ pipelines: {} })
      expect(yield* endOf(registry.get("p"))).toBe("UnknownPipeline")
      expect(yield* times(2, endOf(p(Effect.void)))).toEqual(["ok", "RateLimiterRejected"])
      yield* registry.update(only(limiter(3)))
      expect(yield* times(2, endOf(p(Effect.void)))).toEqual(["ok", "RateLimiterRejected"])
    })
  )

  it.effect("is reported with what it changed, and so is a refusal", () => {
    const { events, layer } = captureEvents()
    return Effect.gen(function* () {
      const registry = yield* Registry.make({ pipelines: { same: ["retry"], changed: ["retry"], gone: [] } })
      const { message } = yield* Effect.flip(registry.update(only("retyr")))
      expect(yield* registry.snapshot).toMatchObject({ revision: 1, rejected: message })
      yield* registry.update({ pipelines: { same: [{ RETRY: {} }], changed: [], added: [] } })
      expect(yield* registry.snapshot).not.toHaveProperty("rejected")
      expect(events).toMatchObject([
        { _tag: "ConfigRejected", message, source: { strategy: "registry" } },
        { _tag: "ConfigReloaded", pipelines: ["changed", "added", "gone"] }
      ])
    }).pipe(Effect.provide(layer))
  })

  it.effect("adds and removes gauges, also those that a call from before it brings back", () =>
    Effect.gen(function* () {
      const bulkhead = { bulkhead: { limit: 1, queueLimit: 1 } }
      const { p, registry } = yield* open(only("circuitBreaker", bulkhead))
      const inUse = 'resilience_permits_in_use{pipeline="p",strategy="bulkhead"} 0'
      expect(yield* gauges).toEqual(['resilience_circuit_state{pipeline="p",strategy="circuitBreaker"} 0', inUse])
      yield* times(2, start(p(Effect.sleep(100))))
      yield* registry.update(only(bulkhead))
      yield* tick(200)
      expect(yield* gauges).toEqual([inUse])
      yield* registry.update({ pipelines: {} })
      expect(yield* gauges).toEqual([])
    }).pipe(Effect.provide(metrics))
  )

  it.effect("shows a budget as a gauge, which counts first attempts when they start", () =>
    Effect.gen(function* () {
      yield* tick(60_000)
      const { p } = yield* open(only({ retry: { budget: { ratio: 1, minPerSecond: 0 } } }))
      yield* times(3, p(Effect.void))
      expect(yield* PrometheusMetrics.format()).toMatch(/^resilience_budget\w*\{pipeline="p",strategy="retry"\} 3$/m)
    }).pipe(Effect.provide(metrics))
  )

  it.effect("gives a key a fresh instance when the attached strategy is of another kind or name", () =>
    Effect.gen(function* () {
      const attach = {
        first: Bulkhead.make({ name: "a", limit: 1 }),
        renamed: Bulkhead.make({ name: "b", limit: 1 }),
        adaptive: Bulkhead.adaptive({ name: "b", initial: 1 })
      }
      const { p, registry } = yield* open(only(), { attach })
      for (const use of Object.keys(attach)) {
        yield* registry.update(only(keyed({ use })))
        expect((yield* times(2, start(p(Effect.never)))).map(statusOf)).toEqual(["running", "BulkheadRejected"])
      }
    })
  )

  it.effect("removes gauges also when the registry was made without the telemetry that its calls have", () =>
    Effect.gen(function* () {
      const { p, registry } = yield* open(only("circuitBreaker"))
      const services = yield* Layer.build(metrics)
      expect(yield* Effect.provide(Effect.andThen(p(Effect.void), gauges), services)).toHaveLength(1)
      yield* registry.update(only())
      expect(yield* Effect.provide(gauges, services)).toEqual([])
    })
  )
})

describe("1,000 reloads under steady traffic", () => {
  const config = (n: number) =>
    only(
      { timeout: `${1 + (n % 3)}h` },
      { circuitBreaker: { name: `breaker-${n}` } },
      { bulkhead: { limit: 2 + (n % 4), queueLimit: "infinite" } },
      ...(n % 5 === 0 ? [] : [limiter(2 + (n % 3), { window: "10ms", queueLimit: "infinite" })]),
      keyed({ bulkhead: { limit: 1 + (n % 2), queueLimit: "infinite" } })
    )

  it.effect.each([7, 2048])("lose no call, permit, timer or gauge, with a yield every %i steps", (steps) =>
    Effect.gen(function* () {
      const { p, registry, states } = yield* open(config(0))
      const calls: Array<Fiber.Fiber<number, unknown>> = []
      let [running, most, reloadsWithWaiters] = [0, 0, 0]
      const work = (n: number) =>
        Effect.suspend(() => {
          most = Math.max(most, ++running)
          return Effect.map(Effect.sleep(25), () => (running--, n))
        })
      for (let n = 0; n < 1000; n++) {
        const call = Effect.provideService(p.with({ key: n % 7 })(work(n)), Scheduler.MaxOpsBeforeYield, steps)
        calls.push(yield* start(call))
        if ((yield* states).some(({ queued = 0 }) => queued > 0)) reloadsWithWaiters++
        yield* registry.update(config(n + 1))
        yield* tick(7)
      }
      while (calls.some((call) => statusOf(call) === "running")) yield* Effect.andThen(tick(25), settle)
      expect(yield* Fiber.joinAll(calls)).toEqual(calls.map((_, n) => n))
      expect(most).toBeLessThanOrEqual(5)
      expect(reloadsWithWaiters).toBeGreaterThan(100)
      expect(yield* pendingSleeps).toBe(0)
      expect((yield* states).slice(2)).toMatchObject([
        { inUse: 0, queued: 0 },
        { inUse: 0, queued: 0, keys: 7 }
      ])
      // A figure that turned up since the last scrape shows in the next.
      expect((yield* Effect.andThen(gauges, gauges)).sort()).toEqual([
        'resilience_circuit_state{pipeline="p",strategy="breaker-1000"} 0',
        'resilience_permits_in_use{pipeline="p",strategy="bulkhead"} 0',
        'resilience_permits_in_use{pipeline="p",strategy="keyed"} 0'
      ])
    }).pipe(Effect.provide(metrics))
  )

  it("leave nothing of the old configurations in memory", async () => {
    const code = `
      import { Effect } from "effect"
      import { Pipeline, Telemetry } from "effect-resilience"
      import { Registry } from "effect-resilience/config"
      const config = (n) => ({ pipelines: { p: [{ bulkhead: { name: "b" + n } }, { retry: { maxRetries: n } }], ["q" + n]: ["throttle"] } })
      const parts = []
      const alive = (name) => parts.filter((part) => part.deref()?.name.startsWith(name)).length
      await Effect.runPromise(Effect.gen(function* () {
        const registry = yield* Registry.make(config(0))
        const p = yield* registry.get("p")
        for (let n = 1; n <= 1000; n++) {
          yield* registry.update(config(n))
          yield* p(Effect.void)
          const q = yield* registry.get("q" + n)
          for (const part of [Pipeline.find(p, "b" + n), Pipeline.find(p, "retry"), Pipeline.find(q, "throttle")]) {
            parts.push(new WeakRef(part.value["~effect-resilience/Strategy"]))
          }
        }
        yield* Effect.sleep(1)
        gc()
        console.log(alive("b"), alive("retry"), alive("throttle"))
        yield* p(registry.snapshot)
      }).pipe(Effect.provide(Telemetry.layer({ logs: false }))))`
    // The one in force of each, and the hundred pipelines that were removed last.
    expect(await script(code, exactHeap)).toEqual({ ok: true, stdout: "1 1 101\n", stderr: "" })
  })
})

it.effect("A balancer keeps what it knows of each target, and each target's own strategies, through a reload", () =>
  Effect.gen(function* () {
    const config = (limit: number, ...targets: Array<unknown>) => ({
      pipelines: { p: [{ balancer: { targets, each: [{ rateLimiter: { limit, window: "1h" } }] } }] }
    })
    const registry = yield* Registry.make(config(1, "a", { name: "b", tier: 1 }))
    const call = Effect.map(Execution.current, ({ target }) => target).pipe(yield* registry.get("p"))
    const before = yield* Effect.replicateEffect(call, 2)
    yield* registry.update(config(2, "a", { name: "c", tier: 1 }))
    expect([...before, ...(yield* Effect.replicateEffect(call, 3))].join("")).toBe("abacc")
    expect((yield* Effect.flip(registry.update(config(2, "a", "a")))).message).toContain("balancer.targets[1].name")
  })
)
