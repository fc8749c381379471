import { describe, expect, it, vi } from "@effect/vitest"
import { Cause, Clock, Duration, Effect, Exit, Fiber } from "effect"
import { TestClock } from "effect/testing"
import { CircuitBreaker, Execution, Pipeline, Retry, Timeout, TimeoutRejected } from "effect-resilience"
import { Guard } from "effect-resilience/promise"
import {
  boom,
  captureEvents,
  defectOf,
  endOf,
  millis,
  pendingSleeps,
  settle,
  start,
  statusOf,
  tick,
  timed
} from "../../support/tools.ts"

const remaining = Effect.map(Execution.current, (execution) => millis(execution.remaining))
const slowToStop = Effect.ensuring(Effect.never, Effect.sleep(500))

describe("Timeout", () => {
  it.effect("passes on what ends in time, and leaves no timer", () =>
    Effect.gen(function* () {
      const timeout = Timeout.make(1000)
      expect(yield* timeout(Effect.succeed(1))).toBe(1)
      expect(yield* endOf(timeout(boom))).toBe("Boom")
      const fiber = yield* start(timeout(Effect.delay(Effect.succeed(2), 999)))
      yield* tick(999)
      expect([fiber.pollUnsafe(), yield* pendingSleeps]).toEqual([Exit.succeed(2), 0])
    })
  )

  it.effect("interrupts the work at the deadline, and runs the hook before it fails", () =>
    Effect.gen(function* () {
      const log: Array<unknown> = []
      const { layer, tags } = captureEvents()
      const timeout = Timeout.make({ duration: "2 seconds", onTimeout: (event) => log.push(millis(event.timeout)) })
      const work = Effect.onInterrupt(Effect.never, () => Effect.sync(() => log.push("interrupted")))
      const result = yield* timed(
        work.pipe(
          timeout,
          Effect.tapError(() => Effect.sync(() => log.push("failed"))),
          Effect.provide(layer)
        )
      )
      expect(result.millis).toBe(2000)
      expect(result.exit).toEqual(
        Exit.fail(new TimeoutRejected({ source: { strategy: "timeout" }, timeout: Duration.seconds(2) }))
      )
      expect([log, tags()]).toEqual([["interrupted", 2000, "failed"], ["Timeout"]])
    })
  )

  it.effect.each([
    ["wait", 1500, "running"],
    ["abandon", 1000, "interrupt"]
  ] as const)("awaits finalizers or not, at the deadline and when interrupted: %j", ([mode, expected, status]) =>
    Effect.gen(function* () {
      let stopped = 0
      const work = slowToStop.pipe(
        Effect.ensuring(Effect.sync(() => stopped++)),
        Timeout.make({ duration: 1000, mode })
      )
      expect(yield* timed(work)).toMatchObject({ ending: "TimeoutRejected", millis: expected })
      const fiber = yield* start(work)
      fiber.interruptUnsafe()
      expect([statusOf(fiber), yield* pendingSleeps]).toEqual([status, 1])
      yield* tick(500)
      expect([statusOf(fiber), stopped, yield* pendingSleeps]).toEqual(["interrupt", 2, 0])
    })
  )

  it.effect("does not hide a finalizer's defect", () =>
    Effect.gen(function* () {
      const { exit } = yield* timed(Effect.never.pipe(Effect.ensuring(Effect.die("bug")), Timeout.make(5)))
      expect((exit as Exit.Failure<never, unknown>).cause.reasons.map(({ _tag }) => _tag)).toEqual(["Die", "Die"])
    })
  )

  it.effect("starts its clock with the call, not when the work first waits", () =>
    Effect.gen(function* () {
      const clock = yield* TestClock.testClockWith(Effect.succeed)
      let blocked = 0n
      const blocking = { ...clock, monotonicTimeNanosUnsafe: () => clock.monotonicTimeNanosUnsafe() + blocked }
      const work = Effect.andThen(
        Effect.sync(() => (blocked = 600_000_000n)),
        Effect.never
      )
      const result = yield* timed(work.pipe(Timeout.make(1000), Effect.provideService(Clock.Clock, blocking)))
      expect(result).toMatchObject({ ending: "TimeoutRejected", millis: 400 })
    })
  )

  it.effect("takes its duration from the execution, where Infinity means none", () =>
    Effect.gen(function* () {
      const growing = Timeout.make(({ attempt }) => [100, 200, Infinity][attempt]!)
      expect(yield* timed(Effect.sleep(5000).pipe(growing, Retry.make({ delay: 0 })))).toMatchObject({
        ending: "ok",
        millis: 5300
      })
      expect(yield* remaining.pipe(Timeout.make(() => Infinity))).toBeUndefined()
      expect(yield* remaining.pipe(Timeout.make(Infinity))).toBeUndefined()
      expect(yield* defectOf(() => Effect.void.pipe(Timeout.make(() => NaN)))).toContain(
        "Timeout: the result of duration is NaN"
      )
    })
  )

  it.effect.each([
    [100, 200, "inner"],
    [200, 100, "outer"]
  ] as const)("tells by source which of two fired: %j", ([inner, outer, strategy]) =>
    Effect.gen(function* () {
      const pipeline = yield* Pipeline.make("p", [
        Timeout.make({ name: "inner", duration: inner }),
        Timeout.make({ name: "outer", duration: outer })
      ])
      const { exit, millis } = yield* timed(pipeline(Effect.never))
      expect(millis).toBe(100)
      expect(Cause.squash((exit as Exit.Failure<never, unknown>).cause)).toMatchObject({
        source: { pipeline: "p", strategy }
      })
    })
  )

  it.effect("passes the caller's interruption on as an interruption, with no hook", () =>
    Effect.gen(function* () {
      let hooks = 0
      const fiber = yield* start(
        Effect.never.pipe(Timeout.make({ duration: 10, onTimeout: () => hooks++ }), Timeout.make(20))
      )
      yield* Fiber.interrupt(fiber)
      expect([statusOf(fiber), hooks, yield* pendingSleeps]).toEqual(["interrupt", 0, 0])
    })
  )

  it.effect("shows the work the time to the soonest timeout around it, across pipelines", () =>
    Effect.gen(function* () {
      const inner = yield* Pipeline.make("inner", [Timeout.make(5000)])
      const { exit } = yield* timed(Effect.delay(inner(remaining), 300).pipe(Timeout.make(1000)))
      expect(exit).toEqual(Exit.succeed(700))
      expect(yield* remaining.pipe(Timeout.make(10), Timeout.make(1000))).toBe(10)
    })
  )

  it.effect.each([
    ["ended at once", Effect.void, false],
    ["ended later", Effect.sleep(5), false],
    ["timed out", slowToStop, false],
    ["been interrupted", slowToStop, true]
  ] as const)("does not bind forked work once the call has %s", ([, rest, interrupt]) =>
    Effect.gen(function* () {
      const seen: Array<number | undefined> = []
      const later = Effect.delay(
        Effect.map(remaining, (left) => seen.push(left)),
        200
      )
      const fiber = yield* start(Effect.andThen(Effect.forkDetach(later), rest).pipe(Timeout.make(100)))
      if (interrupt) fiber.interruptUnsafe()
      yield* tick(1000)
      expect(seen).toEqual([undefined])
    })
  )

  it.effect("reads every form of Duration.Input", () =>
    Effect.gen(function* () {
      const forms: Array<Duration.Input> = [
        2000,
        2_000_000_000n,
        "2 seconds",
        [2, 0],
        { seconds: 2 },
        Duration.seconds(2)
      ]
      for (const form of forms) expect(yield* remaining.pipe(Timeout.make(form))).toBe(2000)
    })
  )

  it.effect("reads a duration in every unit", () =>
    Effect.gen(function* () {
      const large = { weeks: 1, days: 1, hours: 1, minutes: 1 }
      const duration = { ...large, milliseconds: 1, microseconds: 2000, nanoseconds: 4e6 }
      expect(yield* remaining.pipe(Timeout.make({ duration }))).toBe(((8 * 24 + 1) * 60 + 1) * 60_000 + 7)
    })
  )

  describe("on the live clock", () => {
    it.live("fires many timeouts in the order of their deadlines, none early, and only those still running", () =>
      Effect.gen(function* () {
        const fired: Array<number> = []
        const call = (duration: number, work: Effect.Effect<void>) =>
          Effect.gen(function* () {
            const from = performance.now()
            // Timers count whole milliseconds.
            const onTimeout = () => fired.push(performance.now() - from > duration - 1 ? duration : -duration)
            yield* Effect.ignore(work.pipe(Timeout.make({ duration, onTimeout })))
          })
        const hung = [450, 150, 600, 1, 300].map((duration) => call(duration, Effect.never))
        const quick = [20_000, 10_000, 30_000].map((duration) => call(duration, Effect.sleep(5)))
        yield* Effect.all([...quick, ...hung], { concurrency: "unbounded" })
        expect(fired).toEqual([1, 150, 300, 450, 600])
      })
    )

    it.live("fires a short timeout that is set while it sleeps for a long one", () =>
      Effect.gen(function* () {
        yield* start(Effect.never.pipe(Timeout.make("1 hour")))
        yield* Effect.sleep(10)
        expect(yield* endOf(Effect.never.pipe(Timeout.make(5)))).toBe("TimeoutRejected")
      })
    )

    it.live("holds a timer for each call, and none once they have ended", () =>
      Effect.gen(function* () {
        const real = { setTimeout, clearTimeout }
        const long = new Set<unknown>()
        let made = 0
        const counting = {
          setTimeout: (run: () => void, delay: number) => {
            const timer = real.setTimeout(run, delay)
            if (delay > 1e6) made = (long.add(timer), made + 1)
            return timer
          },
          clearTimeout: (timer: NodeJS.Timeout) => (long.delete(timer), real.clearTimeout(timer))
        }
        const after = (step: Effect.Effect<unknown>) =>
          Effect.map(Effect.andThen(step, Effect.repeat(Effect.sleep(1), { times: 5 })), () => [made, long.size])
        yield* after(Effect.void)
        yield* Effect.acquireRelease(
          Effect.sync(() => Object.assign(globalThis, counting)),
          () => Effect.sync(() => Object.assign(globalThis, real))
        )
        const hang = (hours: number) => start(Effect.never.pipe(Timeout.make({ duration: hours * 3_600_000 })))
        const calls = yield* Effect.forEach([1, 2, 3], hang)
        expect(yield* after(Effect.void)).toEqual([3, 3])
        expect(yield* after(Fiber.interrupt(calls[0]!))).toEqual([3, 2])
        expect(yield* after(Fiber.interruptAll(calls))).toEqual([3, 0])
      })
    )

    it("still fires after a test's fake timers have dropped what was scheduled", async () => {
      const timedOut = (duration: number) => Effect.runPromise(endOf(Effect.never.pipe(Timeout.make(duration))))
      vi.useFakeTimers()
      const left = Effect.runFork(Effect.never.pipe(Timeout.make(60_000)))
      vi.useRealTimers()
      await new Promise((resolve) => setTimeout(resolve, 60))
      expect(await timedOut(5)).toBe("TimeoutRejected")
      left.interruptUnsafe()
    })
  })
})

/** A hook makes the outer timeout fork a fiber of its own, so the two must agree. */
it.effect("Nested timeouts that share a fiber end as those that do not", () =>
  Effect.gen(function* () {
    const works = {
      hang: Effect.never,
      fail: Effect.delay(Effect.fail("no"), 30),
      slowFinalizer: Effect.onInterrupt(Effect.never, () => Effect.sleep(70)),
      dyingFinalizer: Effect.onInterrupt(Effect.never, () => Effect.die("bug")),
      stubborn: Effect.uninterruptible(Effect.sleep(125))
    }
    const endings = new Set<string>()
    for (const work of Object.values<Effect.Effect<unknown, unknown>>(works)) {
      for (const total of [25, 55, 95, 145, 1005]) {
        for (const hook of [undefined, () => Effect.sleep(40)]) {
          const run = (onTimeout: (() => void) | undefined) =>
            Effect.gen(function* () {
              const breaker = yield* CircuitBreaker.make({ consecutiveFailures: 2, onOpened: hook })
              const retry = Retry.make({ delay: 10, jitter: "none", onRetry: hook })
              const pipeline = yield* Pipeline.make("p", [
                Timeout.make(50),
                breaker,
                retry,
                Timeout.make({ name: "total", duration: total, onTimeout })
              ])
              const { ending, exit, millis } = yield* timed(pipeline(work))
              endings.add(ending)
              return [ending, String(exit).includes("total"), millis, (yield* breaker.health).failures]
            })
          expect(yield* run(undefined)).toEqual(yield* run(() => {}))
        }
      }
    }
    expect(endings).toEqual(new Set(["TimeoutRejected", "no", "BrokenCircuit", "die"]))
  })
)

it.effect("A timeout releases a value that the work gives although it was interrupted, and no other", () =>
  Effect.gen(function* () {
    const discarded: Array<unknown> = []
    const timeout = Timeout.make({ duration: 100, discard: (value) => discarded.push(value) })
    const guard = Guard.make(timeout, { context: yield* Effect.context() })
    let answer!: (value: string) => void
    const late = guard.executeAndCapture(() => new Promise((resolve) => (answer = resolve)))
    yield* Effect.andThen(Effect.succeed("in time").pipe(Effect.delay(0), timeout), tick(100))
    yield* Effect.promise(() => late.then(() => answer("late")))
    yield* settle
    expect(discarded).toEqual(["late"])
  })
)
