import { describe, expect, it } from "@effect/vitest"
import { Clock, Effect, Fiber } from "effect"
import { CircuitBreaker, Pipeline, Timeout } from "effect-resilience"
import { boom, endOf, pendingSleeps, start, statusOf, tick, timed, times } from "../../support/tools.ts"

type Breaker = CircuitBreaker.CircuitBreaker

const fail = (breaker: Breaker, count: number) => times(count, endOf(breaker(boom)))
const opened = (options: CircuitBreaker.Options = {}) =>
  Effect.tap(CircuitBreaker.make(options), (breaker) => fail(breaker, 8))

/** Keeps it down with one caller, and gives the times of the probes. */
const downFor = (breaker: Breaker, millis: number) =>
  Effect.gen(function* () {
    const probes: Array<number> = []
    const probe = Effect.flatMap(Clock.currentTimeMillis, (time) => (probes.push(time), boom))
    const caller = yield* start(Effect.forever(endOf(breaker(probe))))
    yield* tick(millis)
    yield* Fiber.interrupt(caller)
    return probes
  })

describe("A breaker with no options", () => {
  it.effect("opens on the eighth failure in a row, however seldom it is called", () =>
    Effect.gen(function* () {
      const breaker = yield* CircuitBreaker.make()
      const states = yield* times(
        8,
        fail(breaker, 1).pipe(Effect.andThen(tick(600_000)), Effect.andThen(breaker.state))
      )
      expect(states).toEqual([...Array(7).fill("Closed"), "Open"])
    })
  )

  it.effect("asks for a longer run where runs are usual, but still sees an outage", () =>
    Effect.gen(function* () {
      const breaker = yield* CircuitBreaker.make()
      yield* times(50, Effect.andThen(fail(breaker, 3), breaker(Effect.void)))
      yield* fail(breaker, 20)
      expect(yield* breaker.state).toBe("Closed")
      yield* Effect.repeat(Effect.andThen(fail(breaker, 1), breaker.state), { until: (s) => s === "Open", times: 180 })
      expect(yield* breaker.state).toBe("Open")
    })
  )

  it.effect.each(["inside", "outside"])("opens at the first timeout %s it, if the calls since then hang too", (place) =>
    Effect.gen(function* () {
      const [breaker, timeout] = [yield* CircuitBreaker.make(), Timeout.make(10_000)]
      const pipeline = yield* Pipeline.make("p", place === "inside" ? [timeout, breaker] : [breaker, timeout])
      yield* times(9, Effect.andThen(start(pipeline(Effect.never)), tick(1000)))
      expect(yield* breaker.state).toBe("Closed")
      yield* tick(1000)
      expect(yield* breaker.state).toBe("Open")
    })
  )

  it.effect("probes after 100 ms, and then at gaps that grow to 3 s", () =>
    Effect.gen(function* () {
      const probes = yield* downFor(yield* opened(), 60_000)
      const gaps = probes.map((time, index) => Math.round(time - (probes[index - 1] ?? 0)))
      expect([gaps[0], gaps.at(-1)]).toEqual([100, 3000])
      expect(gaps).toEqual(gaps.toSorted((a, b) => a - b))
    })
  )

  it.effect("serves the calls that waited out a blip, and leaves no timer", () =>
    Effect.gen(function* () {
      const breaker = yield* opened()
      const calls = yield* times(300, start(breaker(Effect.sleep(10))))
      yield* tick(120)
      expect(new Set(calls.map(statusOf))).toEqual(new Set(["ok"]))
      expect(yield* pendingSleeps).toBe(0)
    })
  )

  it.effect("is not held up by a probe that hangs, nor by waiters that have left", () =>
    Effect.gen(function* () {
      const breaker = yield* opened()
      yield* start(breaker(Effect.never))
      yield* tick(100)
      yield* Fiber.interruptAll(yield* times(50, start(breaker(Effect.never))))
      const { ending, millis } = yield* timed(breaker(Effect.void))
      expect([ending, millis <= 200]).toEqual(["ok", true])
    })
  )

  it.effect("lets only a few wait in an old outage", () =>
    Effect.gen(function* () {
      const breaker = yield* opened()
      yield* downFor(breaker, 30_000)
      const calls = yield* times(100, start(breaker(boom)))
      yield* tick(0)
      expect(calls.filter((call) => statusOf(call) === "BrokenCircuit")).toHaveLength(90)
    })
  )

  it.effect("lets a call wait for at most half of its timeout", () =>
    Effect.gen(function* () {
      const breaker = yield* CircuitBreaker.make()
      const within = (millis: number) =>
        Effect.andThen(breaker.openFor(1000), timed(Effect.void.pipe(breaker, Timeout.make(millis))))
      expect(yield* within(1900)).toMatchObject({ ending: "BrokenCircuit", millis: 0 })
      expect(yield* within(2100)).toMatchObject({ ending: "ok", millis: 1000 })
    })
  )

  it.effect("lets the waiter of the highest priority probe", () =>
    Effect.gen(function* () {
      const breaker = yield* opened()
      const order: Array<string> = []
      for (const priority of ["low", "critical", "normal"] as const)
        yield* start(Effect.sync(() => order.push(priority)).pipe(breaker.with({ priority })))
      yield* tick(1000)
      expect(order).toEqual(["critical", "normal", "low"])
    })
  )

  it.effect("holds no call when it only observes", () =>
    Effect.gen(function* () {
      const breaker = yield* opened({ mode: "observe" })
      expect([yield* breaker.state, statusOf(yield* start(breaker(Effect.void)))]).toEqual(["Open", "ok"])
    })
  )

  it.effect("rejects its waiters when it is isolated", () =>
    Effect.gen(function* () {
      const breaker = yield* opened()
      const call = yield* start(endOf(breaker(Effect.void)))
      yield* breaker.isolate
      expect(yield* Fiber.join(call)).toBe("IsolatedCircuit")
    })
  )

  it.effect("serves a burst that comes long after an outage", () =>
    Effect.gen(function* () {
      const breaker = yield* CircuitBreaker.make()
      yield* Effect.all([breaker(Effect.void), fail(breaker, 8), downFor(breaker, 10_000), tick(40_000)])
      const calls = yield* times(80, start(breaker(Effect.sleep(800))))
      yield* tick(1600)
      expect(new Set(calls.map(statusOf))).toEqual(new Set(["ok"]))
    })
  )

  it.effect.each([{}, { consecutiveFailures: 8 }])("with %j recovers when it is nested in itself", (options) =>
    Effect.gen(function* () {
      const breaker = yield* opened(options)
      yield* tick(5000)
      expect([yield* endOf(breaker(breaker(Effect.void))), yield* breaker.state]).toEqual(["ok", "Closed"])
    })
  )

  it.effect("lets load back gently after an outage, and then without a limit", () =>
    Effect.gen(function* () {
      const breaker = yield* CircuitBreaker.make()
      let running = 0
      const work = Effect.acquireUseRelease(
        Effect.sync(() => running++),
        () => Effect.sleep(100),
        () => Effect.sync(() => running--)
      )
      yield* timed(times(20, breaker(work)))
      yield* Effect.andThen(fail(breaker, 8), downFor(breaker, 10_000))
      yield* Effect.andThen(start(breaker(work)), tick(3100))
      const calls = yield* times(60, start(breaker(work)))
      expect(running).toBe(1)
      yield* tick(1000)
      expect(new Set(calls.map(statusOf))).toEqual(new Set(["ok"]))
      yield* tick(10_000)
      yield* times(60, start(breaker(work)))
      expect(running).toBe(60)
    })
  )
})

describe("A breaker keeps what is set:", () => {
  it.effect.each([{ consecutiveFailures: 8 }, { breakDuration: 5000 }, { samplingCount: 8 }])(
    "with %j no call waits",
    (options) =>
      Effect.gen(function* () {
        const breaker = yield* opened(options)
        expect(yield* endOf(breaker(Effect.void))).toBe("BrokenCircuit")
        expect((yield* breaker.health).retryAfter).toMatchObject({ value: { millis: 5000 } })
      })
  )

  it.effect.each([
    [5000, "ok", 5000],
    [4999, "BrokenCircuit", 0]
  ] as const)("with a maxWait of %d a call ends as %s", ([maxWait, ending, millis]) =>
    Effect.gen(function* () {
      const breaker = yield* opened({ consecutiveFailures: 8, maxWait })
      expect(yield* timed(breaker(Effect.void))).toMatchObject({ ending, millis })
    })
  )

  it.effect("a sample with no ratio opens at a half", () =>
    Effect.gen(function* () {
      const breaker = yield* CircuitBreaker.make({ minimumThroughput: 10 })
      yield* times(10, breaker(Effect.void))
      const states = yield* times(10, Effect.andThen(fail(breaker, 1), breaker.state))
      expect(states.indexOf("Open")).toBe(9)
    })
  )
})
