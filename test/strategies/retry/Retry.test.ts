import { assert, describe, expect, it } from "@effect/vitest"
import { Cause, Clock, Duration, Effect, Exit, Fiber, Random, Result, Schedule } from "effect"
import { TestClock } from "effect/testing"
import {
  Backoff,
  BrokenCircuit,
  Execution,
  Hedging,
  IsolatedCircuit,
  Pipeline,
  Retry,
  RetryExhausted,
  Throttled,
  Timeout
} from "effect-resilience"
import {
  boom,
  Boom,
  captureEvents,
  captureLogs,
  defectOf,
  endOf,
  millis,
  Other,
  pendingSleeps,
  start,
  statusOf,
  tick,
  timed,
  times,
  withRandom
} from "../../support/tools.ts"

/** Work that notes the time of each attempt. */
const noting = <A, E>(outcome: (attempt: number) => Effect.Effect<A, E>) => {
  const at: Array<number> = []
  return { at, work: Effect.flatMap(Clock.currentTimeMillis, (time) => outcome(at.push(time) - 1)) }
}
const every = (delay: number) => ({ delay, backoff: "constant", jitter: "none" }) as const
const source = { strategy: "test" }
const busy = (retryAfter: number) => Effect.fail({ _tag: "Busy", retryAfter: Duration.millis(retryAfter) })

describe("Retry", () => {
  it.effect("retries three times by default, after about 200, 400 and 800 ms", () =>
    Effect.gen(function* () {
      const { at, work } = noting((id) => Effect.fail(new Boom({ id })))
      const { exit } = yield* timed(work.pipe(Retry.make(), withRandom(0.5)))
      expect(at.map(Math.round)).toEqual([0, 200, 600, 1400])
      expect(exit).toEqual(Exit.fail(new Boom({ id: 3 })))
    })
  )

  it.effect("gives the very value or error that the work produced, whatever its type", () =>
    Effect.gen(function* () {
      for (const thing of [undefined, null, 0, "", {}, Effect.die("not to be run"), Exit.fail(1)]) {
        const retry = Retry.make({ delay: 0, handleResult: () => true })
        expect(yield* retry(Effect.succeed(thing))).toBe(thing)
        expect(yield* Effect.flip(retry(Effect.fail(thing)))).toBe(thing)
      }
    })
  )

  it.effect("counts attempts from 0, also inside an outer retry, and stops at the first success", () =>
    Effect.gen(function* () {
      const seen: Array<number> = []
      const work = Effect.flatMap(Execution.current, ({ attempt }) => (seen.push(attempt) < 4 ? boom : Effect.void))
      yield* work.pipe(Retry.make({ delay: 0, maxRetries: 1 }), Retry.make({ delay: 0 }))
      expect(seen).toEqual([0, 1, 0, 1])
    })
  )

  it.effect.each([
    { what: "maxRetries 0", options: { maxRetries: 0 }, work: boom, tries: 1 },
    { what: "a listed tag", options: { handle: ["Boom"] }, work: boom, tries: 4 },
    { what: "another tag", options: { handle: ["Other"] }, work: boom, tries: 1 },
    { what: "an error with no tag", options: { handle: ["Other"] }, work: Effect.fail("Other"), tries: 1 },
    { what: "a predicate that says no", options: { handle: () => false }, work: boom, tries: 1 },
    { what: "a defect", options: { handle: () => true }, work: Effect.die("bug"), tries: 1 },
    { what: "a failure whose finalizer died", options: {}, work: Effect.ensuring(boom, Effect.die("bug")), tries: 1 },
    { what: "work that interrupts itself", options: { handle: () => true }, work: Effect.interrupt, tries: 1 },
    {
      what: "BrokenCircuit",
      options: {},
      work: Effect.fail(new BrokenCircuit({ source, retryAfter: Duration.zero })),
      tries: 1
    },
    { what: "IsolatedCircuit", options: {}, work: Effect.fail(new IsolatedCircuit({ source })), tries: 1 },
    { what: "Throttled", options: {}, work: Effect.fail(new Throttled({ source })), tries: 1 },
    {
      what: "Throttled, if asked",
      options: { handle: ["Throttled"] },
      work: Effect.fail(new Throttled({ source })),
      tries: 4
    }
  ])("makes $tries attempts for $what", ({ options, tries, work }) =>
    Effect.gen(function* () {
      const noted = noting(() => work as Effect.Effect<never, unknown>)
      yield* Effect.exit(noted.work.pipe(Retry.make({ delay: 0, ...options })))
      expect(noted.at).toHaveLength(tries)
    })
  )

  it.effect("discards each retried result once, after the hook and before the pause, but not the last", () =>
    Effect.gen(function* () {
      const log: Array<string> = []
      const note = (text: string) => Effect.map(Clock.currentTimeMillis, (time) => log.push(`${text} at ${time}`))
      const retry = Retry.make({
        ...every(10),
        maxRetries: 2,
        handleResult: (_: number) => true,
        onRetry: ({ attempt }) => note(`hook ${attempt}`),
        discard: (value) => note(`discard ${value}`)
      })
      expect((yield* timed(noting(Effect.succeed).work.pipe(retry))).exit).toEqual(Exit.succeed(2))
      expect(log).toEqual(["hook 0 at 0", "discard 0 at 0", "hook 1 at 10", "discard 1 at 10"])
    })
  )

  it.effect("discards a result when it is interrupted, or a predicate throws, before it has decided", () =>
    Effect.gen(function* () {
      const gone: Array<string> = []
      const discard = (value: string) => gone.push(value)
      const waiting = Retry.make({ handleResult: () => true, onRetry: () => Effect.never, discard })
      yield* Fiber.interrupt(yield* start(waiting(Effect.succeed("a"))))
      const throwing = Retry.make({ handleResult: () => JSON.parse("{"), discard })
      expect(yield* endOf(throwing(Effect.succeed("b")))).toBe("die")
      expect(gone).toEqual(["a", "b"])
    })
  )

  it.effect("tells hooks and listeners the same events", () =>
    Effect.gen(function* () {
      const { events, layer, tags } = captureEvents()
      const hooked: Array<unknown> = []
      const note = (event: unknown) => hooked.push(event)
      const retry = Retry.make({ ...every(7), name: "again", maxRetries: 1, onRetry: note, onExhausted: note })
      yield* timed(boom.pipe(retry, Effect.provide(layer)))
      expect(tags()).toEqual(["Retry", "RetryExhausted"])
      const outcome = Result.fail(new Boom({}))
      expect(hooked).toMatchObject([
        { source: { strategy: "again" }, attempt: 0, delay: Duration.millis(7), outcome, execution: { attempt: 0 } },
        { attempt: 1, reason: "MaxRetries", outcome, execution: { attempt: 1 } }
      ])
      expect(events.map(({ _tag }) => _tag)).toEqual([
        "AttemptCompleted",
        "Retry",
        "AttemptCompleted",
        "RetryExhausted"
      ])
      expect(events[1]).toBe(hooked[0])
    })
  )

  it.effect.each([
    () => JSON.parse("{"),
    () => Effect.fail("no"),
    () => Effect.interrupt,
    () => Promise.reject(new Error("no"))
  ])("logs a hook that goes wrong, and carries on (%#)", (onRetry) =>
    Effect.gen(function* () {
      const { layer, lines } = captureLogs()
      const { work } = noting((attempt) => (attempt === 0 ? boom : Effect.succeed("fine")))
      expect(yield* work.pipe(Retry.make({ delay: 0, onRetry }), Effect.provide(layer))).toBe("fine")
      expect(lines).toMatchObject([
        { level: "Error", message: "The hook for Retry failed", annotations: { strategy: "retry" } }
      ])
    })
  )

  it.effect("wraps the last outcome when asked, but not an error that it does not handle", () =>
    Effect.gen(function* () {
      const retry = Retry.make({ delay: 0, wrapExhausted: true, handle: ["Boom"], handleResult: (n) => n === 503 })
      const wrapped = yield* Effect.flip(retry(boom))
      expect(wrapped).toBeInstanceOf(RetryExhausted)
      expect(wrapped).toMatchObject({ attempts: 4, cause: new Boom({}), source: { strategy: "retry" } })
      expect(yield* Effect.flip(retry(Effect.succeed(503)))).toMatchObject({ cause: 503 })
      expect(yield* endOf(retry(Effect.fail(new Other())))).toBe("Other")
    })
  )

  describe("with a schedule", () => {
    it.effect("lets it decide when to stop, unless maxRetries is given too", () =>
      Effect.gen(function* () {
        const schedule = Backoff.delays([1, 2, 3, 4, 5])
        const reasons: Array<string> = []
        const onExhausted = ({ reason }: { reason: string }) => reasons.push(reason)
        expect((yield* timed(boom.pipe(Retry.make({ schedule, onExhausted })))).millis).toBe(15)
        expect((yield* timed(boom.pipe(Retry.make({ schedule, onExhausted, maxRetries: 2 })))).millis).toBe(3)
        expect(reasons).toEqual(["ScheduleEnded", "MaxRetries"])
      })
    )

    it.effect("feeds it the error, and passes on its failure", () =>
      Effect.gen(function* () {
        const schedule = Schedule.spaced(1).pipe(
          Schedule.setInputType<Boom>(),
          Schedule.tap(({ input }) => (input.id === 2 ? Effect.fail(new Other()) : Effect.void))
        )
        const { work } = noting((id) => Effect.fail(new Boom({ id })))
        expect(yield* timed(work.pipe(Retry.make({ schedule })))).toMatchObject({ ending: "Other", millis: 2 })
      })
    )

    it.effect("shows it the wall clock, but no jump of it", () =>
      Effect.gen(function* () {
        yield* TestClock.setTime(9000)
        yield* TestClock.setTime(5000)
        const seen: Array<number> = []
        const schedule = Schedule.tap(Schedule.spaced(10), ({ now }) => Effect.sync(() => seen.push(now)))
        yield* start(boom.pipe(Retry.make({ schedule })))
        yield* TestClock.setTime(4000)
        yield* tick(1010)
        expect(seen).toEqual([5000, 6010])
      })
    )

    it.effect("refuses backoff options beside it", () =>
      Effect.gen(function* () {
        expect(yield* defectOf(() => Retry.make({ schedule: Schedule.forever, delay: 5 }))).toBe(
          "Invalid options for Retry: delay is 5, expected nothing, since `schedule` is given"
        )
      })
    )
  })

  describe("delayFor", () => {
    it.effect("replaces the delay, purely or in an Effect, and undefined keeps it", () =>
      Effect.gen(function* () {
        const { at, work } = noting(() => boom)
        const answers = [5, undefined, Effect.succeed("1 second" as const), -3]
        yield* timed(
          work.pipe(Retry.make({ ...every(100), maxRetries: 4, delayFor: ({ attempt }) => answers[attempt] }))
        )
        expect(at).toEqual([0, 5, 105, 1105, 1105])
      })
    )

    it.effect("may do the waiting itself, which counts towards an error's retryAfter", () =>
      Effect.gen(function* () {
        const { at, work } = noting(() => busy(100))
        const delayFor = ({ attempt }: { attempt: number }) => Effect.as(Effect.sleep(attempt === 0 ? 300 : 40), 0)
        yield* timed(work.pipe(Retry.make({ maxRetries: 2, delayFor, jitter: "none" })))
        expect(at).toEqual([0, 300, 400])
      })
    )

    it.effect("keeps the schedule's delay, and the work's error, if it gives no duration", () =>
      Effect.gen(function* () {
        const retry = Retry.make({ delayFor: () => NaN, delay: 100, jitter: "none" })
        expect(yield* timed(retry(boom))).toMatchObject({ ending: "Boom", millis: 700 })
      })
    )
  })

  describe("gives up at once, with the real outcome,", () => {
    const run = (work: Effect.Effect<never, unknown>, options: Retry.Options, timeout = Infinity) =>
      Effect.gen(function* () {
        let reason = ""
        const retry = Retry.make({ ...options, onExhausted: (event) => (reason = event.reason) })
        const { ending, millis } = yield* timed(work.pipe(retry, Timeout.make(timeout)))
        return [ending, millis, reason]
      })

    it.effect("when retryAfter is longer than maxRetryAfter, and else waits it out in full", () =>
      Effect.gen(function* () {
        expect(yield* run(busy(60_001), {})).toEqual(["Busy", 0, "RetryAfterTooLong"])
        expect(yield* run(busy(60_000), { jitter: "none" })).toEqual(["Busy", 180_000, "MaxRetries"])
        expect(yield* run(busy(11), { maxRetryAfter: 10 })).toEqual(["Busy", 0, "RetryAfterTooLong"])
        expect(yield* run(busy(10), every(50))).toEqual(["Busy", 150, "MaxRetries"])
        expect(yield* run(Effect.fail({ _tag: "Odd", retryAfter: "soon" }), every(1))).toEqual(["Odd", 3, "MaxRetries"])
      })
    )

    it.effect("when the wait would reach the enclosing timeout", () =>
      Effect.gen(function* () {
        expect(yield* run(boom, every(400), 1000)).toEqual(["Boom", 800, "OutOfTime"])
        expect(yield* run(boom, every(500), 1000)).toEqual(["Boom", 500, "OutOfTime"])
      })
    )

    it.effect("when the wait would end after maxElapsed, counted from the first attempt's start", () =>
      Effect.gen(function* () {
        yield* tick(5000)
        expect(yield* run(Effect.delay(boom, 100), { ...every(400), maxElapsed: 1000 })).toEqual([
          "Boom",
          1100,
          "OutOfTime"
        ])
        expect(yield* run(Effect.delay(boom, 100), { ...every(400), maxElapsed: 999 })).toEqual([
          "Boom",
          600,
          "OutOfTime"
        ])
      })
    )
  })

  it.effect.each(["before starting", "mid-attempt", "in the pause"])("ends at once when interrupted %s", (when) =>
    Effect.gen(function* () {
      const { at, work } = noting(() => (when === "mid-attempt" ? Effect.never : boom))
      const call = work.pipe(Retry.make({ ...every(60_000), maxDelay: 60_000, handle: () => true }))
      const fiber = yield* when === "before starting" ? Effect.forkChild(call) : start(call)
      if (when === "in the pause") yield* tick(1000)
      yield* Fiber.interruptAs(fiber, 4711)
      const exit = fiber.pollUnsafe() as Exit.Failure<never, Boom>
      expect([statusOf(fiber), [...Cause.interruptors(exit.cause)]]).toEqual(["interrupt", [4711]])
      expect(yield* pendingSleeps).toBe(0)
      yield* tick(600_000)
      expect(at).toHaveLength(when === "before starting" ? 0 : 1)
    })
  )

  it.effect("lets other fibers run while it retries endlessly with no delay", () =>
    Effect.gen(function* () {
      let tries = 0
      const fiber = yield* start(
        Effect.suspend(() => (++tries, boom)).pipe(Retry.make({ maxRetries: Infinity, delay: 0 }))
      )
      expect(tries).toBe(1)
      while (tries < 100) yield* Effect.yieldNow
      expect(statusOf(fiber)).toBe("running")
    })
  )

  it.effect("shows a hook the time that remains", () =>
    Effect.gen(function* () {
      const left: Array<number | undefined> = []
      const onRetry = () => Effect.map(Execution.current, ({ remaining }) => left.push(millis(remaining)))
      yield* timed(boom.pipe(Retry.make({ ...every(100), onRetry }), Timeout.make(1000)))
      expect(left).toEqual([1000, 900, 800])
    })
  )

  it.effect("refuses a factor that would shorten its delays, and takes its default backoff by name", () =>
    Effect.gen(function* () {
      expect(yield* defectOf(() => Retry.make({ factor: 0.5 }))).toContain("factor")
      expect(Pipeline.describe(Retry.make({ backoff: "exponential", maxRetries: Infinity }))[0]!.options).toMatchObject(
        { backoff: "exponential", maxRetries: Infinity }
      )
    })
  )

  it.effect("spreads a wait that was asked for over no more than half of the time left", () =>
    Effect.gen(function* () {
      const starts: Array<number> = []
      const work = Effect.flatMap(
        Clock.currentTimeMillis,
        (time) => (starts.push(time), Effect.fail({ retryAfter: Duration.seconds(10) }))
      )
      yield* start(Retry.make({ maxRetries: 1, maxElapsed: 11_000 })(work).pipe(withRandom(0.5)))
      yield* tick(11_000)
      expect(starts).toEqual([0, 10_250])
    })
  )

  it.effect("waits a delay that is longer than the default cap", () =>
    Effect.map(timed(boom.pipe(Retry.make({ delay: "5 minutes", maxRetries: 2, jitter: "none" }))), ({ millis }) =>
      expect(millis).toBe(600_000)
    )
  )

  it.effect("spreads the callers who are told the same retryAfter over a fifth of it", () =>
    Effect.gen(function* () {
      const busy = Effect.fail({ retryAfter: Duration.seconds(5) })
      const call = Effect.andThen(Effect.exit(busy.pipe(Retry.make({ maxRetries: 1 }))), Clock.currentTimeMillis)
      const calls = yield* times(200, start(call))
      yield* tick(7000)
      const tenths = (yield* Fiber.joinAll(calls)).map((time) => Math.floor(time / 100))
      expect([...new Set(tenths)].toSorted((a, b) => a - b)).toEqual([50, 51, 52, 53, 54, 55, 56, 57, 58, 59])
    }).pipe(Random.withSeed(1))
  )

  it.effect("starts no retry after a hook has used up maxElapsed, and keeps the result", () =>
    Effect.gen(function* () {
      const seen: Array<string> = []
      const retry = Retry.make({
        maxElapsed: 1000,
        handleResult: () => true,
        onRetry: () => Effect.sleep(5000),
        discard: () => seen.push("discarded"),
        onExhausted: ({ reason }) => seen.push(reason)
      })
      yield* timed(retry(Effect.sync(() => seen.push("tried"))))
      expect(seen).toEqual(["tried", "OutOfTime"])
    })
  )

  it.effect("and Hedging are counted apart", () =>
    Effect.gen(function* () {
      const seen: Array<string> = []
      const work = Effect.flatMap(
        Execution.current,
        ({ attempt, hedge, retry }) => (seen.push(`${retry}${hedge}${attempt}`), boom)
      )
      yield* timed(work.pipe(Hedging.make(), Retry.make({ maxRetries: 1 })))
      expect(seen).toEqual(["000", "011", "100", "111"])
    })
  )

  it.effect("returns the real outcome, or retries in time, when onRetry or discard is slow", () =>
    Effect.gen(function* () {
      const retry = Retry.make({ delay: 600, backoff: "constant", jitter: "none", onRetry: () => Effect.sleep(500) })
      assert.strictEqual((yield* timed(boom.pipe(retry, Timeout.make(1000)))).ending, "Boom")
    })
  )
})

it.effect("A Retry tells delayFor of each retry that will happen, and of no other", () =>
  Effect.gen(function* () {
    const asked: Array<string> = []
    yield* endOf(
      boom.pipe(Retry.make({ schedule: Backoff.delays([0]), delayFor: ({ _tag }) => void asked.push(_tag) }))
    )
    expect(asked).toEqual(["Retry"])
  })
)
