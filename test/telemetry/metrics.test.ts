import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber, Layer, Metric } from "effect"
import { PrometheusMetrics } from "effect/observability"
import {
  Budget,
  Bulkhead,
  Caching,
  CircuitBreaker,
  Hedging,
  Keyed,
  Pipeline,
  RateLimiter,
  Retry,
  Strategy,
  Telemetry,
  Throttle
} from "effect-resilience"
import { Registry } from "effect-resilience/config"
import { exactHeap, script } from "../support/process.ts"
import { boom, captureLogs, defectOf, start, tick, times } from "../support/tools.ts"
import { knownRun, metrics, samples, secret } from "./support.ts"

describe("metrics, as Prometheus reads them", () => {
  it.effect("count a known run exactly", () =>
    Effect.gen(function* () {
      yield* knownRun
      const attempt = 'pipeline="shop",strategy="retry",operation="buy",outcome='
      const pipeline = 'pipeline="shop",operation="buy",outcome='
      expect((yield* samples(/^(?!.*_bucket)/)).sort()).toEqual([
        `resilience_attempt_duration_seconds_count{${attempt}"failure",error="Boom"} 1`,
        `resilience_attempt_duration_seconds_count{${attempt}"failure",error="TimeoutRejected"} 1`,
        `resilience_attempt_duration_seconds_count{${attempt}"success"} 2`,
        `resilience_attempt_duration_seconds_sum{${attempt}"failure",error="Boom"} 0`,
        `resilience_attempt_duration_seconds_sum{${attempt}"failure",error="TimeoutRejected"} 1`,
        `resilience_attempt_duration_seconds_sum{${attempt}"success"} 0`,
        'resilience_circuit_state{pipeline="shop",strategy="circuitBreaker"} 0',
        'resilience_events_total{pipeline="shop",strategy="bulkhead",operation="buy",event="BulkheadFull"} 0',
        'resilience_events_total{pipeline="shop",strategy="circuitBreaker",event="CircuitOpened"} 0',
        'resilience_events_total{pipeline="shop",strategy="circuitBreaker",operation="buy",event="CircuitOpened"} 0',
        'resilience_events_total{pipeline="shop",strategy="rateLimiter",operation="buy",event="RateLimited"} 1',
        'resilience_events_total{pipeline="shop",strategy="retry",operation="buy",event="Retry"} 2',
        'resilience_events_total{pipeline="shop",strategy="timeout",operation="buy",event="Timeout"} 1',
        'resilience_permits_available{pipeline="shop",strategy="bulkhead"} 4',
        'resilience_permits_available{pipeline="shop",strategy="rateLimiter"} 0',
        'resilience_permits_in_use{pipeline="shop",strategy="bulkhead"} 0',
        'resilience_permits_limit{pipeline="shop",strategy="bulkhead"} 4',
        `resilience_pipeline_duration_seconds_count{${pipeline}"failure",error="RateLimiterRejected"} 1`,
        `resilience_pipeline_duration_seconds_count{${pipeline}"success"} 2`,
        `resilience_pipeline_duration_seconds_sum{${pipeline}"failure",error="RateLimiterRejected"} 0`,
        `resilience_pipeline_duration_seconds_sum{${pipeline}"success"} 1.5`,
        'resilience_queue_length{pipeline="shop",strategy="bulkhead"} 0',
        'resilience_queue_length{pipeline="shop",strategy="rateLimiter"} 0'
      ])
      expect(yield* samples(/pipeline_duration.*success.*le="(1|2.5)"/)).toEqual([
        `resilience_pipeline_duration_seconds_bucket{${pipeline}"success",le="1"} 1`,
        `resilience_pipeline_duration_seconds_bucket{${pipeline}"success",le="2.5"} 2`
      ])
      expect(yield* PrometheusMetrics.format()).not.toContain(secret)
    }).pipe(Effect.provide(metrics()))
  )

  it.effect("tell a defect from an interruption, and name an error by its tag or class, never by its text", () =>
    Effect.gen(function* () {
      const p = yield* Pipeline.make("p", [])
      yield* Effect.exit(p(Effect.die(new RangeError(secret))))
      yield* Effect.exit(p(Effect.fail(secret)))
      yield* Fiber.interrupt(yield* start(p(Effect.never)))
      expect(yield* samples(/_count/)).toEqual([
        'resilience_pipeline_duration_seconds_count{pipeline="p",outcome="defect",error="RangeError"} 1',
        'resilience_pipeline_duration_seconds_count{pipeline="p",outcome="failure",error="unknown"} 1',
        'resilience_pipeline_duration_seconds_count{pipeline="p",outcome="interrupted"} 1'
      ])
    }).pipe(Effect.provide(metrics()))
  )

  it.effect("keep a name as text, and a custom event apart from ours", () =>
    Effect.gen(function* () {
      const custom = Strategy.make({
        kind: 'a"}\n',
        run: (work, call) => Effect.andThen(call.emit("Retry", { secret }), work)
      })
      yield* custom(Effect.void)
      expect(yield* samples()).toEqual([
        String.raw`resilience_events_total{strategy="a\"}\n",event="Custom",name="Retry"} 1`
      ])
    }).pipe(Effect.provide(metrics()))
  )

  it.effect("stay as many, and log nothing, over 10,000 good calls with different keys", () => {
    const logs = captureLogs()
    return Effect.gen(function* () {
      const perKey = Keyed.make(() => RateLimiter.make({ limit: 1, window: "1 second" }))
      const p = yield* Pipeline.make("p", [
        CircuitBreaker.make(),
        Retry.make(),
        perKey,
        Caching.make({ ttl: 1000, keyFor: ({ key }) => key })
      ])
      yield* p.with({ key: "first" })(Effect.void)
      const series = Effect.map(samples(), (lines) => lines.map((line) => line.replace(/ \S+$/, "")))
      const before = yield* series
      for (let key = 0; key < 10_000; key++) yield* p.with({ key })(Effect.void)
      expect(yield* series).toEqual(before)
      expect(yield* samples(/pipeline_duration_seconds_count/)).toEqual([expect.stringMatching(/ 10001$/)])
      expect(logs.lines).toEqual([])
    }).pipe(Effect.provide(Layer.provideMerge(metrics({ logs: true }), logs.layer)))
  })

  it.effect("stop at the cap, lose no count, and still have room for a gauge", () =>
    Effect.gen(function* () {
      const p = yield* Pipeline.make("p", [])
      for (let n = 0; n < 100; n++) yield* p.with({ operation: `op${n}` })(Effect.void)
      yield* (yield* CircuitBreaker.make())(Effect.void)
      expect(yield* samples(/_count\{pipeline/)).toHaveLength(15)
      expect(yield* samples(/_count\{overflow|circuit/)).toEqual([
        'resilience_pipeline_duration_seconds_count{overflow="true"} 85',
        'resilience_circuit_state{strategy="circuitBreaker"} 0'
      ])
      for (let n = 0; n < 100; n++) {
        yield* Effect.exit(
          boom.pipe(yield* Bulkhead.make({ name: `b${n}` }), Retry.make({ name: `r${n}`, maxRetries: 0 }))
        )
      }
      expect(yield* Metric.snapshot).toHaveLength(20)
    }).pipe(Effect.provide(metrics({ metrics: { maxSeries: 20 } })))
  )

  it.effect("are absent when switched off", () =>
    Effect.gen(function* () {
      yield* knownRun
      expect(yield* samples()).toEqual([])
    }).pipe(Effect.provide(metrics({ metrics: false })))
  )

  it.effect("refuse a bad option", () =>
    Effect.map(
      defectOf(() => Layer.build(Telemetry.layer({ metrics: { maxSeries: 1 } }))),
      (message) => expect(message).toContain("metrics.maxSeries is 1, expected an integer from 10")
    )
  )
})

describe("gauges", () => {
  const values = (pattern: RegExp) =>
    Effect.map(samples(pattern), (lines) => lines.map((line) => Number(line.split(" ")[1])))

  it.effect("follow a circuit through its states", () =>
    Effect.gen(function* () {
      const breaker = yield* CircuitBreaker.make({ consecutiveFailures: 1 })
      const after = <E>(step: Effect.Effect<unknown, E>) => Effect.andThen(Effect.exit(step), values(/circuit_state/))
      const probe = Effect.andThen(tick(5000), start(breaker(Effect.never)))
      const states = [
        yield* after(breaker(boom)),
        yield* after(probe),
        yield* after(breaker.isolate),
        yield* after(breaker.close)
      ]
      expect(states).toEqual([[2], [1], [3], [0]])
    }).pipe(Effect.provide(metrics()))
  )

  it.effect("are read when they are scraped, so they move without a call", () =>
    Effect.gen(function* () {
      const limiter = yield* RateLimiter.make({ limit: 2, window: "1 second", queueLimit: 5 })
      yield* times(3, start(limiter(Effect.void)))
      expect(yield* values(/available|queue/)).toEqual([0, 1])
      yield* tick(2000)
      expect(yield* values(/available|queue/)).toEqual([2, 0])
    }).pipe(Effect.provide(metrics()))
  )

  it.effect("exist for a budget, a throttle, a learnt delay and a cache", () =>
    Effect.gen(function* () {
      const budget = yield* Budget.make({ minPerSecond: 1 })
      const p = yield* Pipeline.make("p", [Throttle.make(), Hedging.adaptive({ budget }), Caching.make({ ttl: 1000 })])
      yield* p.with({ key: "k" })(Effect.void)
      expect((yield* samples(/^(?!.*(duration|events))/)).sort()).toEqual([
        'resilience_budget_available{pipeline="p",strategy="adaptiveHedging"} 10',
        'resilience_cache_entries{pipeline="p",strategy="caching"} 1',
        'resilience_hedge_delay_milliseconds{pipeline="p",strategy="adaptiveHedging"} 2000',
        'resilience_throttle_probability{pipeline="p",strategy="throttle"} 0'
      ])
    }).pipe(Effect.provide(metrics()))
  )

  it.effect("sum up the instances of a Keyed from its first call, and go when the instances have", () =>
    Effect.gen(function* () {
      const perKey = yield* Keyed.make(() => Bulkhead.make({ limit: 3 }), { idleAfter: 1000 })
      const call = (key: string) => start(perKey.with({ key })(Effect.sleep(100)))
      yield* call("a")
      expect(yield* values(/in_use/)).toEqual([1])
      yield* Effect.all([call("a"), call("b")])
      expect(yield* samples(/in_use|available|keys/)).toEqual([
        'resilience_permits_in_use{strategy="keyed"} 3',
        'resilience_permits_available{strategy="keyed"} 1',
        'resilience_keys{strategy="keyed"} 2'
      ])
      yield* Effect.andThen(tick(2000), samples())
      expect(yield* samples(/^(?!.*events_total)/)).toEqual(['resilience_keys{strategy="keyed"} 0'])
      yield* call("c")
      expect(yield* values(/in_use/)).toEqual([1])
    }).pipe(Effect.provide(metrics()))
  )

  it.effect("cost a strategy one reading and a call none, even when two strategies share a name", () =>
    Effect.gen(function* () {
      let readings = 0
      const algorithm = {
        initial: () => 0,
        capacity: () => 1,
        available: () => (readings++, 1),
        waitFor: () => 0,
        take: () => 0
      }
      const limiter = RateLimiter.make({ algorithm, limit: 1, window: 1000 })
      const p = yield* Pipeline.make("p", [limiter, limiter])
      yield* times(100, p(Effect.void))
      expect(readings).toBe(2)
    }).pipe(Effect.provide(metrics()))
  )

  it.effect("show the worst circuit of one name, whichever had the latest call", () =>
    Effect.gen(function* () {
      const make = CircuitBreaker.make({ consecutiveFailures: 1 })
      const [broken, sound] = [yield* make, yield* make]
      yield* Effect.exit(broken(boom))
      yield* sound(Effect.void)
      expect(yield* values(/circuit_state/)).toEqual([2])
      yield* broken.close
      expect(yield* values(/circuit_state/)).toEqual([0])
    }).pipe(Effect.provide(metrics()))
  )

  it.effect("add up the amounts of one name, and show the tightest limit", () =>
    Effect.gen(function* () {
      const [small, large] = [yield* Bulkhead.make({ limit: 1, queueLimit: 5 }), yield* Bulkhead.make({ limit: 9 })]
      for (const bulkhead of [small, large]) yield* times(3, start(bulkhead(Effect.never)))
      const make = Keyed.make(() => Caching.make({ ttl: 1000, keyFor: ({ key }) => key }))
      const [first, second] = [yield* make, yield* make]
      yield* Effect.all([first.with({ key: 1 })(Effect.void), first.with({ key: 2 })(Effect.void)])
      yield* second.with({ key: 1 })(Effect.void)
      expect(yield* samples(/^(?!.*events_total)/)).toEqual([
        'resilience_permits_limit{strategy="bulkhead"} 1',
        'resilience_permits_in_use{strategy="bulkhead"} 4',
        'resilience_permits_available{strategy="bulkhead"} 0',
        'resilience_queue_length{strategy="bulkhead"} 2',
        'resilience_cache_entries{strategy="keyed"} 3',
        'resilience_keys{strategy="keyed"} 3'
      ])
    }).pipe(Effect.provide(metrics()))
  )

  it.effect("show that one of two registries has refused its configuration", () =>
    Effect.gen(function* () {
      const first = yield* Registry.make({ pipelines: {} })
      yield* Effect.flip(first.update({ pipelines: { p: ["retyr"] } }))
      const second = yield* Registry.make({ pipelines: {} })
      expect([yield* values(/config_refused/), (yield* second.snapshot).rejected]).toEqual([[1], undefined])
    }).pipe(Effect.provide(metrics()))
  )

  it.effect("no longer count a strategy that a reload has replaced", () =>
    Effect.gen(function* () {
      const registry = yield* Registry.make({ pipelines: { p: [{ bulkhead: { name: "gate", limit: 1 } }] } })
      const old = yield* start((yield* registry.get("p"))(Effect.sleep(10)))
      yield* registry.update({ pipelines: { p: [{ rateLimiter: { name: "gate", limit: 7, window: "1s" } }] } })
      expect(yield* values(/available/)).toEqual([7])
      yield* Effect.andThen(tick(10), Fiber.join(old))
      expect(yield* values(/available|permits_limit/)).toEqual([7])
    }).pipe(Effect.provide(metrics()))
  )

  it.effect("combine what two Layers watch, and count once what both do", () =>
    Effect.gen(function* () {
      const [first, second] = [yield* Layer.build(Telemetry.layer()), yield* Layer.build(Telemetry.layer())]
      const [own, shared] = [yield* Bulkhead.make(), yield* Bulkhead.make()]
      yield* Effect.provide(Effect.all([start(own(Effect.never)), start(shared(Effect.never))]), first)
      yield* Effect.provide(start(shared(Effect.never)), second)
      expect(yield* values(/in_use/)).toEqual([3])
    }).pipe(Effect.provideService(Metric.MetricRegistry, new Map()))
  )

  it.effect("read at most 1000 strategies of one name", () =>
    Effect.gen(function* () {
      const make = Effect.tap(Bulkhead.make(), (bulkhead) => start(bulkhead(Effect.never)))
      const bulkheads = yield* Effect.replicateEffect(make, 1200)
      expect([bulkheads.length, yield* values(/in_use/)]).toEqual([1200, [1000]])
    }).pipe(Effect.provide(metrics()))
  )

  it("neither keep nor count a strategy that the program has dropped", async () => {
    const code = `
      import { Effect, Metric } from "effect"
      import { CircuitBreaker, Telemetry } from "effect-resilience"
      const make = CircuitBreaker.make({ consecutiveFailures: 1 })
      const state = Effect.map(Metric.snapshot, (all) => all.find(({ type }) => type === "Gauge").state.value)
      await Effect.runPromise(Effect.gen(function* () {
        const breakers = [yield* make, yield* make]
        yield* breakers[0](Effect.void)
        yield* Effect.exit(breakers[1](Effect.fail("down")))
        const before = yield* state
        breakers.pop()
        yield* Effect.sleep(1)
        gc()
        console.log(before, yield* state, yield* breakers[0].state)
      }).pipe(Effect.provide(Telemetry.layer({ logs: false }))))`
    expect(await script(code, exactHeap)).toEqual({ ok: true, stdout: "2 0 Closed\n", stderr: "" })
  })

  it.effect("are listed once under two Layers, and go with them", () =>
    Effect.gen(function* () {
      const breaker = yield* CircuitBreaker.make()
      const twice = Layer.merge(Telemetry.layer(), Telemetry.layer())
      expect(yield* Effect.provide(breaker(samples(/circuit_state/)), twice)).toHaveLength(1)
      expect(yield* samples(/circuit_state/)).toEqual([])
    }).pipe(Effect.provideService(Metric.MetricRegistry, new Map()))
  )
})
