import { describe, expect, it } from "@effect/vitest"
import { Deferred, Duration, Effect, Fiber, Schedule, Scheduler, Stream, Option } from "effect"
import { TestClock } from "effect/testing"
import {
  Backoff,
  BrokenCircuit,
  Bulkhead,
  CircuitBreaker,
  Pipeline,
  RateLimiter,
  type Strategy,
  Timeout
} from "effect-resilience"
import { Registry } from "effect-resilience/config"
import {
  boom,
  Boom,
  captureEvents,
  captureLogs,
  defectOf,
  endOf,
  millis,
  Other,
  settle,
  start,
  statusOf,
  tick,
  timed,
  times
} from "../../support/tools.ts"

type Breaker = CircuitBreaker.CircuitBreaker

const fail = (breaker: Breaker, count = 1) => times(count, endOf(breaker(boom)))
const pass = (breaker: Breaker, count = 1) => times(count, endOf(breaker(Effect.void)))
const retryAfter = (breaker: Breaker) =>
  Effect.map(Effect.flip(breaker(Effect.void)), (error) =>
    error._tag === "BrokenCircuit" ? millis(error.retryAfter) : error._tag
  )

/** A call that ends when told to. */
const held = (breaker: Breaker) =>
  Effect.gen(function* () {
    const gate = yield* Deferred.make<void, Boom>()
    const fiber = yield* start(breaker(Deferred.await(gate)))
    return { fiber, succeed: Deferred.succeed(gate, undefined), fail: Deferred.fail(gate, new Boom({})) }
  })

/** Open, with its break just over. */
const due = (options: CircuitBreaker.Options = {}) =>
  Effect.gen(function* () {
    const breaker = yield* CircuitBreaker.make({ consecutiveFailures: 1, ...options })
    yield* fail(breaker)
    yield* tick(5000)
    return breaker
  })

describe("CircuitBreaker trips", () => {
  it.effect("after three real failures of ten calls, with ratio 0.1 and minimum 3", () =>
    Effect.gen(function* () {
      const breaker = yield* CircuitBreaker.make({
        failureRatio: 0.1,
        minimumThroughput: 3,
        breakDuration: "30 seconds"
      })
      expect(yield* fail(breaker, 10)).toEqual([...Array(3).fill("Boom"), ...Array(7).fill("BrokenCircuit")])
      const error = yield* Effect.flip(breaker(Effect.void))
      expect(error).toBeInstanceOf(BrokenCircuit)
      expect(error).toMatchObject({
        source: { strategy: "circuitBreaker" },
        cause: { tag: "Boom" },
        retryAfter: Duration.seconds(30)
      })
    })
  )

  it.effect("at a ratio of at least 100 calls, reached and not only passed", () =>
    Effect.gen(function* () {
      const breaker = yield* CircuitBreaker.make({ failureRatio: 0.1 })
      yield* pass(breaker, 99)
      yield* fail(breaker, 10)
      expect(yield* breaker.state).toBe("Closed")
      yield* fail(breaker)
      expect(yield* breaker.state).toBe("Open")
      expect(yield* breaker.health).toEqual({
        calls: 110,
        failures: 11,
        failureRatio: 0.1,
        slowCalls: 0,
        consecutiveFailures: 11,
        failedProbes: 0,
        retryAfter: Duration.seconds(5)
      })
    })
  )

  it.effect("when a success brings the sample to its minimum", () =>
    Effect.gen(function* () {
      const breaker = yield* CircuitBreaker.make({ failureRatio: 0.5, minimumThroughput: 4 })
      yield* fail(breaker, 3)
      expect(yield* pass(breaker, 2)).toEqual(["ok", "BrokenCircuit"])
    })
  )

  it.effect("on the calls of the last samplingDuration, a bucket at a time", () =>
    Effect.gen(function* () {
      const breaker = yield* CircuitBreaker.make()
      const calls = Effect.map(breaker.health, (health) => [health.calls, health.failures])
      yield* fail(breaker, 2)
      yield* tick(3000)
      yield* pass(breaker)
      yield* tick(26_999)
      expect(yield* calls).toEqual([3, 2])
      yield* tick(1)
      expect(yield* calls).toEqual([1, 0])
      yield* tick(300_000)
      expect(yield* breaker.health).toMatchObject({ calls: 0, failureRatio: 0 })
    })
  )

  it.effect("on the last samplingCount calls, however old", () =>
    Effect.gen(function* () {
      const breaker = yield* CircuitBreaker.make({ failureRatio: 0.75, samplingCount: 4 })
      yield* fail(breaker, 2)
      yield* pass(breaker, 4)
      yield* fail(breaker, 2)
      yield* tick(1e7)
      expect(yield* breaker.health).toMatchObject({ calls: 4, failures: 2 })
      expect(yield* fail(breaker, 2)).toEqual(["Boom", "BrokenCircuit"])
    })
  )

  it.effect("on consecutiveFailures, which alone turns the ratio off", () =>
    Effect.gen(function* () {
      const mostlyFailing = (breaker: Breaker) =>
        Effect.andThen(times(60, Effect.andThen(fail(breaker, 2), pass(breaker))), breaker.state)
      const alone = yield* CircuitBreaker.make({ consecutiveFailures: 3 })
      expect(yield* mostlyFailing(alone)).toBe("Closed")
      expect(yield* fail(alone, 4)).toEqual(["Boom", "Boom", "Boom", "BrokenCircuit"])
      for (const also of [
        { failureRatio: 0.5 },
        { minimumThroughput: 9 },
        { samplingCount: 9 },
        { samplingDuration: 9 }
      ]) {
        expect(yield* mostlyFailing(yield* CircuitBreaker.make({ consecutiveFailures: 3, ...also }))).toBe("Open")
      }
    })
  )

  it.effect.each([{}, { samplingCount: 4 }])("on slow calls, and a slow probe reopens: %j", (sample) =>
    Effect.gen(function* () {
      const breaker = yield* CircuitBreaker.make({
        ...sample,
        minimumThroughput: 4,
        slowCall: { after: 100, ratio: 0.5 }
      })
      const taking = (duration: number) =>
        Effect.gen(function* () {
          yield* start(breaker(Effect.sleep(duration)))
          yield* tick(duration)
          return yield* breaker.state
        })
      expect(yield* Effect.forEach([99, 99, 99, 100], taking)).toEqual(Array(4).fill("Closed"))
      expect(yield* breaker.health).toMatchObject({ slowCalls: 1, failures: 0 })
      expect(yield* Effect.forEach([100, 100].slice(0, "samplingCount" in sample ? 1 : 2), taking)).toContain("Open")
      yield* tick(5000)
      expect(yield* taking(100)).toBe("Open")
      yield* tick(5000)
      expect(yield* taking(99)).toBe("Closed")
    })
  )

  it.effect.each([{ samplingCount: 2 }, { samplingDuration: 1000 }])("not for slow calls that have left %j", (sample) =>
    Effect.gen(function* () {
      const breaker = yield* CircuitBreaker.make({ ...sample, slowCall: { after: 100, ratio: 1 } })
      yield* Effect.andThen(start(breaker(Effect.sleep(100))), tick(100))
      expect((yield* breaker.health).slowCalls).toBe(1)
      yield* times(2, Effect.andThen(tick(600), pass(breaker, 1)))
      expect(yield* breaker.health).toMatchObject({ calls: 2, slowCalls: 0 })
    })
  )

  it.effect.each([
    { what: "a defect", options: { handle: [] }, work: Effect.die("bug"), counts: [1, 1] },
    { what: "an interruption", options: {}, work: Effect.interrupt, counts: [0, 0] },
    { what: "an unhandled error", options: { handle: ["Other"] }, work: boom, counts: [1, 0] },
    { what: "a handled error", options: { handle: ["Boom"] }, work: boom, counts: [1, 1] },
    { what: "an ignored error", options: { ignore: ["Boom"] }, work: boom, counts: [0, 0] },
    { what: "an error that is not the ignored one", options: { ignore: ["Other"] }, work: boom, counts: [1, 1] },
    { what: "a handled result", options: { handleResult: () => true }, work: Effect.void, counts: [1, 1] },
    ...[
      "BrokenCircuit",
      "IsolatedCircuit",
      "RateLimiterRejected",
      "BulkheadRejected",
      "Throttled",
      "StoreUnavailable"
    ].flatMap((_tag) => [
      { what: _tag, options: {}, work: Effect.fail({ _tag }), counts: [0, 0] },
      { what: `${_tag} beside a list`, options: { handle: ["Boom"] }, work: Effect.fail({ _tag }), counts: [0, 0] },
      { what: `a listed ${_tag}`, options: { handle: [_tag] }, work: Effect.fail({ _tag }), counts: [1, 1] }
    ])
  ])("counting $what as $counts calls and failures", ({ counts, options, work }) =>
    Effect.gen(function* () {
      const breaker = yield* CircuitBreaker.make(options)
      yield* Effect.exit(breaker(work as Effect.Effect<unknown, unknown>))
      const { calls, failures } = yield* breaker.health
      expect([calls, failures]).toEqual(counts)
    })
  )

  it.effect("on a timeout inside it, but not on a limiter's or a bulkhead's refusal", () =>
    Effect.gen(function* () {
      const breaker = yield* CircuitBreaker.make({ consecutiveFailures: 1 })
      const refusing: Array<Strategy.Strategy<unknown>> = [
        yield* RateLimiter.make({ limit: 1, window: 1 }),
        yield* Bulkhead.make({ limit: 1 })
      ]
      for (const inner of refusing) yield* Effect.void.pipe(inner.with({ cost: 2 }), breaker, Effect.flip)
      expect(yield* breaker.state).toBe("Closed")
      yield* timed(Effect.never.pipe(Timeout.make(1), breaker))
      expect(yield* breaker.state).toBe("Open")
    })
  )

  it.effect("on the right calls only", () =>
    Effect.gen(function* () {
      const breaker = yield* CircuitBreaker.make({ failureRatio: 0.5, minimumThroughput: 10 })
      yield* times(20, Effect.flatMap(start(breaker(Effect.never)), Fiber.interrupt))
      expect([yield* breaker.state, (yield* breaker.health).calls]).toEqual(["Closed", 0])

      yield* fail(breaker, 1010)
      yield* tick(5000)
      yield* pass(breaker)
      yield* fail(breaker)
      expect([yield* breaker.state, (yield* breaker.health).calls]).toEqual(["Closed", 1])

      yield* fail(breaker, 9)
      yield* tick(60_000)
      expect(yield* fail(breaker, 2)).toEqual(["Boom", "BrokenCircuit"])
    })
  )
})

describe("CircuitBreaker's break", () => {
  it.effect("reports 4999 ms a millisecond after opening, and admits a probe at exactly 5 s", () =>
    Effect.gen(function* () {
      const breaker = yield* CircuitBreaker.make({ consecutiveFailures: 1 })
      yield* fail(breaker)
      yield* tick(1)
      expect(yield* retryAfter(breaker)).toBe(4999)
      yield* tick(4998.5)
      expect(yield* retryAfter(breaker)).toBe(1)
      yield* tick(0.5)
      expect([yield* breaker.state, yield* breaker(breaker.state), yield* breaker.state]).toEqual([
        "Open",
        "HalfOpen",
        "Closed"
      ])
    })
  )

  it.effect("does not follow the wall clock", () =>
    Effect.gen(function* () {
      yield* TestClock.setTime(1_797_768_000_123)
      const breaker = yield* CircuitBreaker.make({ consecutiveFailures: 1 })
      yield* fail(breaker)
      yield* TestClock.setTime(0)
      yield* tick(1)
      expect(yield* retryAfter(breaker)).toBe(4999)
    })
  )

  const breaks = (breakDuration: CircuitBreaker.Options["breakDuration"], count: number) =>
    Effect.gen(function* () {
      const breaker = yield* CircuitBreaker.make({ consecutiveFailures: 1, breakDuration })
      const next = Effect.andThen(fail(breaker), retryAfter(breaker)).pipe(Effect.tap(tick(1e6)))
      const first = yield* times(count, next)
      yield* pass(breaker)
      return [...first, yield* next]
    })

  it.effect("grows by a Schedule, stays at its last step, and starts over after closing", () =>
    Effect.gen(function* () {
      expect(yield* breaks(Schedule.exponential(1000), 3)).toEqual([1000, 2000, 4000, 1000])
      expect(yield* breaks(Backoff.delays([10, 20]), 3)).toEqual([10, 20, 20, 10])
    })
  )

  it.effect("follows a function of the health figures", () =>
    Effect.gen(function* () {
      expect(
        yield* breaks(({ consecutiveFailures, failedProbes }) => consecutiveFailures + failedProbes * 100, 3)
      ).toEqual([1, 101, 201, 1])
    })
  )

  it.effect("opens at once even if its Schedule takes time to answer", () =>
    Effect.gen(function* () {
      const breakDuration = Schedule.tap(Schedule.spaced(9000), () => Effect.sleep(10))
      const breaker = yield* CircuitBreaker.make({ consecutiveFailures: 1, breakDuration })
      yield* fail(breaker)
      expect(yield* retryAfter(breaker)).toBe(5000)
      yield* tick(10)
      expect(yield* retryAfter(breaker)).toBe(8990)
    })
  )

  it.effect.each([() => JSON.parse("{"), () => NaN])(
    "is 5 s if its function goes wrong, which is logged (%#)",
    (broken) =>
      Effect.gen(function* () {
        const { layer, lines } = captureLogs()
        expect(yield* breaks(broken, 0).pipe(Effect.provide(layer))).toEqual([5000])
        expect(lines).toMatchObject([{ message: "breakDuration failed" }])
      })
  )
})

describe("A half-open CircuitBreaker", () => {
  it.effect.each([1, 3])("admits exactly %i of 100 calls, and closes once all have succeeded", (probes) =>
    Effect.gen(function* () {
      let halfOpened = 0
      const breaker = yield* due({ probes, onHalfOpened: () => halfOpened++ })
      const calls = yield* times(100, held(breaker))
      expect(calls.map(({ fiber }) => statusOf(fiber))).toEqual([
        ...Array(probes).fill("running"),
        ...Array(100 - probes).fill("BrokenCircuit")
      ])
      for (const call of calls.slice(0, probes)) {
        expect([yield* breaker.state, yield* retryAfter(breaker)]).toEqual(["HalfOpen", 0])
        yield* call.succeed
      }
      expect([yield* breaker.state, halfOpened]).toEqual(["Closed", 1])
    })
  )

  it.effect("reopens on one failed probe, whatever the others say later", () =>
    Effect.gen(function* () {
      const breaker = yield* due({ probes: 2 })
      const [first, second] = [yield* held(breaker), yield* held(breaker)]
      yield* first.fail
      yield* second.succeed
      expect(yield* retryAfter(breaker)).toBe(5000)
    })
  )

  it.effect("is not stuck after a probe that is ignored or cancelled, nor closed by it", () =>
    Effect.gen(function* () {
      const breaker = yield* due({ ignore: ["Other"] })
      expect(yield* endOf(breaker(Effect.fail(new Other())))).toBe("Other")
      yield* Fiber.interrupt((yield* held(breaker)).fiber)
      expect([yield* breaker.state, yield* pass(breaker), yield* breaker.state]).toEqual(["HalfOpen", ["ok"], "Closed"])
    })
  )

  it.effect("reopens after a probe's defect, and can then close", () =>
    Effect.gen(function* () {
      const breaker = yield* due()
      expect(yield* endOf(breaker(Effect.die("bug")))).toBe("die")
      expect([yield* endOf(breaker(Effect.void)), yield* breaker.lastFailure]).toEqual([
        "BrokenCircuit",
        Option.some("bug")
      ])
      yield* tick(5000)
      expect([yield* pass(breaker), yield* breaker.state]).toEqual([["ok"], "Closed"])
    })
  )

  it.effect("frees the slot of a probe that outlasts probeTimeout, and counts only its success", () =>
    Effect.gen(function* () {
      const breaker = yield* due()
      const hung = yield* held(breaker)
      yield* tick(29_999)
      expect(yield* pass(breaker)).toEqual(["BrokenCircuit"])
      yield* tick(1)
      const next = yield* held(breaker)
      yield* hung.fail
      expect([statusOf(hung.fiber), yield* breaker.state, yield* pass(breaker)]).toEqual([
        "Boom",
        "HalfOpen",
        ["BrokenCircuit"]
      ])
      yield* tick(30_000)
      yield* next.succeed
      expect(yield* breaker.state).toBe("Closed")
    })
  )

  it.effect.each(["Open", "HalfOpen", "Closed"])("drops outcomes from before the trip that arrive while %s", (when) =>
    Effect.gen(function* () {
      let opened = 0
      const breaker = yield* CircuitBreaker.make({
        consecutiveFailures: 1,
        breakDuration: 30_000,
        onOpened: () => opened++
      })
      const [a, b] = [yield* held(breaker), yield* held(breaker)]
      const stale = Effect.gen(function* () {
        if ((yield* breaker.state) !== when) return
        const before = yield* breaker.health
        yield* a.succeed
        yield* b.fail
        expect([yield* breaker.state, yield* breaker.health]).toEqual([when, before])
      })
      yield* fail(breaker)
      yield* tick(10_000)
      yield* stale
      expect(yield* retryAfter(breaker)).toBe(20_000)
      yield* tick(20_000)
      const probe = yield* held(breaker)
      yield* stale
      expect(yield* pass(breaker)).toEqual(["BrokenCircuit"])
      yield* probe.succeed
      yield* stale
      expect([statusOf(a.fiber), statusOf(b.fiber), opened, yield* breaker.state]).toEqual(["ok", "Boom", 1, "Closed"])
    })
  )

  it.effect("loses no slot to a classifier that throws", () =>
    Effect.gen(function* () {
      const breaker = yield* due({ handleResult: (value) => (value === "poison" ? JSON.parse("{") : false) })
      expect(yield* endOf(breaker(Effect.succeed("poison")))).toBe("die")
      expect([yield* breaker.state, yield* pass(breaker), yield* breaker.state]).toEqual(["HalfOpen", ["ok"], "Closed"])
    })
  )

  it.effect.each(["throws", "reads", "closes", "isolates", "calls"])("is not wedged by a hook that %s", (what) =>
    Effect.gen(function* () {
      const { events, layer } = captureEvents()
      const logs = captureLogs()
      const hooked: Array<{ from: string; to: string }> = []
      const note = (event: { from: string; to: string }) => hooked.push(event)
      const misbehave = (): Effect.Effect<unknown> =>
        what === "throws"
          ? JSON.parse("{")
          : ({ reads: breaker.state, closes: breaker.close, isolates: breaker.isolate }[what] ?? pass(breaker))
      const breaker: Breaker = yield* CircuitBreaker.make({
        consecutiveFailures: 1,
        onOpened: note,
        onClosed: note,
        onHalfOpened: (event) => (note(event), misbehave())
      })
      const outcome = yield* Effect.andThen(fail(breaker), Effect.andThen(tick(5000), pass(breaker))).pipe(
        Effect.provide([layer, logs.layer])
      )
      expect([outcome, yield* breaker.state]).toEqual(
        what === "isolates" ? [["IsolatedCircuit"], "Isolated"] : [["ok"], "Closed"]
      )
      expect(hooked.map(({ from }) => from)).toEqual(["Closed", "Open", "HalfOpen"])
      expect(hooked.map(({ to }) => to)).toEqual(["Open", "HalfOpen", yield* breaker.state])
      expect(events.filter(({ _tag }) => _tag !== "CircuitRejected")).toEqual(hooked)
      expect(logs.lines).toHaveLength(what === "throws" ? 1 : 0)
    })
  )
})

describe("CircuitBreaker's controls", () => {
  it.effect("isolate until closed by hand, and report each change once", () =>
    Effect.gen(function* () {
      const { events, layer } = captureEvents()
      const breaker = yield* CircuitBreaker.make({ name: "db" })
      yield* Pipeline.make("orders", [breaker])
      yield* Effect.gen(function* () {
        yield* times(2, breaker.isolate)
        yield* tick(1e9)
        expect([yield* breaker.state, yield* retryAfter(breaker)]).toEqual(["Isolated", "IsolatedCircuit"])
        yield* breaker.close
        yield* fail(breaker)
        yield* breaker.close
      }).pipe(Effect.provide(layer))
      expect((yield* breaker.health).calls).toBe(0)
      expect(events).toMatchObject([
        {
          _tag: "CircuitOpened",
          from: "Closed",
          to: "Isolated",
          breakDuration: Duration.infinity,
          source: { pipeline: "orders", strategy: "db" }
        },
        { _tag: "CircuitRejected", state: "Isolated" },
        { _tag: "CircuitClosed", from: "Isolated", to: "Closed" }
      ])
    })
  )

  it.effect("finish the opening hook before the error is raised, and also if that caller is interrupted", () =>
    Effect.gen(function* () {
      const seen: Array<unknown> = []
      const breaker = yield* CircuitBreaker.make({
        consecutiveFailures: 1,
        onOpened: ({ breakDuration, cause }) =>
          Effect.delay(
            Effect.sync(() => seen.push([millis(breakDuration), cause])),
            100
          )
      })
      expect(yield* timed(breaker(boom))).toMatchObject({ ending: "Boom", millis: 100 })
      yield* breaker.close
      yield* Fiber.interrupt(yield* start(breaker(boom)))
      yield* tick(100)
      expect(seen).toEqual(Array(2).fill([5000, new Boom({})]))
    })
  )

  it.effect("show every state, however brief, to awaitState and changes", () =>
    Effect.gen(function* () {
      const breaker = yield* CircuitBreaker.make({ consecutiveFailures: 1 })
      yield* breaker.awaitState("Closed")
      const changes = yield* start(Stream.runCollect(Stream.take(breaker.changes, 4)))
      const [halfOpen, isolated] = [
        yield* start(breaker.awaitState("HalfOpen")),
        yield* start(breaker.awaitState("Isolated"))
      ]
      yield* settle
      yield* fail(breaker)
      yield* tick(5000)
      expect(statusOf(halfOpen)).toBe("running")
      yield* pass(breaker)
      expect(yield* Fiber.join(changes)).toEqual(["Closed", "Open", "HalfOpen", "Closed"])
      yield* Fiber.join(halfOpen)
      const again = yield* start(breaker.awaitState("HalfOpen"))
      yield* settle
      expect([statusOf(isolated), statusOf(again)]).toEqual(["running", "running"])
    })
  )

  it.effect("keep a transition although the caller's own transaction is rolled back", () =>
    Effect.gen(function* () {
      const breaker = yield* CircuitBreaker.make({ consecutiveFailures: 1 })
      expect(yield* endOf(Effect.tx(breaker(boom)))).toBe("Boom")
      expect(yield* breaker.state).toBe("Open")
    })
  )

  it.effect("refuse options that contradict each other", () =>
    Effect.gen(function* () {
      expect(yield* defectOf(() => CircuitBreaker.make({ samplingCount: 5, samplingDuration: 5 }))).toContain(
        "CircuitBreaker: samplingDuration is 5, expected nothing, since `samplingCount` is given"
      )
      expect(yield* defectOf(() => CircuitBreaker.make({ samplingCount: 5, minimumThroughput: 6 }))).toContain(
        "CircuitBreaker: minimumThroughput is 6, expected at most samplingCount (5)"
      )
    })
  )
})

describe("CircuitBreaker's details", () => {
  it.effect("admits no further probe once one has passed and the other is running", () =>
    Effect.gen(function* () {
      const breaker = yield* due({ probes: 3 })
      yield* pass(breaker)
      const calls = yield* times(3, held(breaker))
      expect(calls.map(({ fiber }) => statusOf(fiber))).toEqual(["running", "running", "BrokenCircuit"])
    })
  )

  it.effect(
    "keeps the last failure as the cause when a success opens it, and names itself in every error and event",
    () =>
      Effect.gen(function* () {
        const { events, layer, tags } = captureEvents()
        const logs = captureLogs()
        const breaker = yield* CircuitBreaker.make({
          failureRatio: 0.5,
          minimumThroughput: 2,
          breakDuration: Backoff.delays([])
        })
        const source = { strategy: "circuitBreaker" }
        yield* Effect.gen(function* () {
          yield* Effect.andThen(fail(breaker), pass(breaker))
          expect(yield* Effect.flip(breaker(Effect.void))).toMatchObject({ cause: { tag: "Boom" } })
          yield* Effect.andThen(tick(5000), pass(breaker))
          yield* breaker.isolate
          expect((yield* Effect.flip(breaker(Effect.void))).source).toEqual(source)
        }).pipe(Effect.provide([layer, logs.layer]))
        expect(tags()).toEqual([
          "CircuitOpened",
          "CircuitRejected",
          "CircuitHalfOpened",
          "CircuitClosed",
          "CircuitOpened",
          "CircuitRejected"
        ])
        expect([events.map((event) => event.source), logs.lines]).toEqual([Array(6).fill(source), []])
      })
  )

  it.effect("rejects until the last microsecond of its break", () =>
    Effect.gen(function* () {
      const breaker = yield* CircuitBreaker.make({ consecutiveFailures: 1, breakDuration: 0.001 })
      expect(yield* fail(breaker, 2)).toEqual(["Boom", "BrokenCircuit"])
    })
  )

  it.effect("admits one probe of many, and shows each transition at once, wherever their fibers yield", () =>
    Effect.gen(function* () {
      for (let budget = 3; budget < 20; budget++) {
        const often = Effect.provideService(Scheduler.MaxOpsBeforeYield, budget)
        const breaker = yield* CircuitBreaker.make({ consecutiveFailures: 1 })
        yield* often(fail(breaker))
        expect(yield* breaker.state).toBe("Open")
        yield* tick(5000)
        const calls = yield* times(5, Effect.forkChild(often(breaker(Effect.never))))
        yield* settle
        expect(calls.filter((call) => statusOf(call) === "running")).toHaveLength(1)
      }
    })
  )

  it.effect("gives a reader of changes that has fallen behind the latest 1024", () =>
    Effect.gen(function* () {
      const breaker = yield* CircuitBreaker.make()
      const pull = yield* Stream.toPull(breaker.changes)
      expect(yield* pull).toEqual(["Closed"])
      yield* times(600, Effect.andThen(breaker.close, breaker.isolate))
      const behind = yield* pull
      expect([behind.length, behind.at(-1)]).toEqual([1024, "Isolated"])
    })
  )
})

it.effect("A breaker that handles what is retryable takes any other error for a sign of health", () =>
  Effect.gen(function* () {
    const breaker = yield* CircuitBreaker.make({ handle: "retryable", consecutiveFailures: 2 })
    yield* Effect.forEach([true, false, true], (isRetryable) => endOf(breaker(Effect.fail({ isRetryable }))))
    expect(yield* breaker.state).toBe("Closed")
  })
)

describe("CircuitBreaker", () => {
  it.effect("tells the rest of the break in each state", () =>
    Effect.gen(function* () {
      const breaker = yield* CircuitBreaker.make()
      const rest = Effect.map(breaker.health, ({ retryAfter }) => millis(retryAfter))
      const after = [Effect.void, Effect.andThen(breaker.openFor(500), tick(100)), breaker.isolate]
      expect(yield* Effect.forEach(after, (step) => Effect.andThen(step, rest))).toEqual([0, 400, Infinity])
    })
  )
})

it.effect("A breaker's Schedule that has run out repeats its last break", () =>
  Effect.gen(function* () {
    const breaker = yield* CircuitBreaker.make({ consecutiveFailures: 1, breakDuration: Backoff.delays([10, 20]) })
    const reopened = Effect.gen(function* () {
      yield* Effect.andThen(tick(100), endOf(breaker(boom)))
      return millis((yield* breaker.health).retryAfter)
    })
    expect(yield* times(3, reopened)).toEqual([10, 20, 20])
  })
)

describe("A breaker", () => {
  it.effect("gives breakDuration the failure", () =>
    Effect.gen(function* () {
      const breaker = yield* CircuitBreaker.make({
        consecutiveFailures: 1,
        breakDuration: (_, failure) => (failure as Boom).id!
      })
      yield* Effect.andThen(endOf(breaker(Effect.fail(new Boom({ id: 700 })))), tick(200))
      expect((yield* breaker.health).retryAfter).toEqual(Duration.millis(500))
    })
  )

  it.effect("refuses probeFailures that leave no probe to succeed", () =>
    Effect.map(
      defectOf(() => CircuitBreaker.make({ probeFailures: 1 })),
      (message) => expect(message).toContain("fewer than probes (1)")
    )
  )
})

describe("A reload", () => {
  it.effect("can turn an observing breaker into one that enforces, with its state", () =>
    Effect.gen(function* () {
      const config = (mode: string) => ({
        pipelines: { p: [{ circuitBreaker: { mode, consecutiveFailures: 1, probes: 2, probeFailures: 1 } }] }
      })
      const registry = yield* Registry.make(config("observe"))
      const call = endOf((yield* registry.get("p"))(boom))
      expect(yield* times(2, call)).toEqual(["Boom", "Boom"])
      expect(yield* Effect.andThen(registry.update(config("enforce")), call)).toBe("BrokenCircuit")
    })
  )
})
