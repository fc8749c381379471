/** Timers on the live clock, whose `setTimeout` and `performance.now` are here moved apart, as real ones can be. */
import { Effect, Fiber } from "effect"
import { Bulkhead, CircuitBreaker, Pipeline, RateLimiter, Retry, Timeout } from "effect-resilience"
import { afterEach, describe, expect, it, vi } from "vitest"
import { boom, statusOf } from "../../support/tools.ts"

afterEach(() => void vi.unstubAllGlobals())

const machine = () => {
  let time = 1000
  const timers = new Map<object, { readonly run: () => void; readonly delay: number }>()
  vi.stubGlobal("performance", { now: () => time, timeOrigin: performance.timeOrigin })
  vi.stubGlobal("setTimeout", (run: () => void, delay: number) => {
    const handle = {}
    timers.set(handle, { run, delay })
    return handle
  })
  vi.stubGlobal("clearTimeout", (handle: object) => timers.delete(handle))
  return {
    delays: () => [...timers.values()].map(({ delay }) => delay),
    /** Moves the clock, and fires the oldest timer whether or not it is due. */
    fireAfter: async (millis: number) => {
      time += millis
      const [handle, { run }] = [...timers][0]!
      timers.delete(handle)
      run()
      await new Promise(setImmediate)
    }
  }
}

const hang = (duration: number) => Effect.runFork(Effect.never.pipe(Timeout.make(duration)))

describe("A timeout whose timer fires", () => {
  it.for([
    ["on time", 100, 100, []],
    ["a little early", 100, 98, [2]],
    ["a little late", 100, 102, []],
    ["late", 100, 104, [4]],
    ["very late", 100, 5000, [10]],
    ["with a clock that has stood still", 100, 0, []],
    ["with a clock that has not kept up", 100, 97, []],
    ["within its only millisecond", 1, 0.5, []],
    ["early, and is short", 2, 0.5, [2]]
  ] as const)("%s waits again only where that is of use", async ([, duration, after, again]) => {
    const { delays, fireAfter } = machine()
    const call = hang(duration)
    expect(delays()).toEqual([duration])
    await fireAfter(after)
    expect([delays(), statusOf(call)]).toEqual([again, again.length === 0 ? "TimeoutRejected" : "running"])
  })

  it("late twice waits only once", async () => {
    const { fireAfter } = machine()
    const call = hang(100)
    await fireAfter(500)
    await fireAfter(500)
    expect(statusOf(call)).toBe("TimeoutRejected")
  })

  it("at the longest delay that there is waits for the rest", async () => {
    const { delays, fireAfter } = machine()
    const call = hang(2 ** 31 + 99)
    expect(delays()).toEqual([2 ** 31 - 1])
    await fireAfter(2 ** 31 - 1)
    expect([delays(), statusOf(call)]).toEqual([[100], "running"])
  })
})

it("A backoff and a turn in a queue do not wait again when they are late, and leave no timer when interrupted", async () => {
  const { delays, fireAfter } = machine()
  const retried = Effect.runFork(boom.pipe(Retry.make({ delay: 100, jitter: "none" })))
  await fireAfter(500)
  expect(delays()).toEqual([200])
  await Effect.runPromise(Fiber.interrupt(retried))
  expect(delays()).toEqual([])

  const limiter = Effect.runSync(RateLimiter.make({ algorithm: "tokenBucket", limit: 1, window: 100, queueLimit: 1 }))
  const second = Effect.runFork(Effect.andThen(limiter.acquire(), limiter.acquire()))
  await fireAfter(500)
  expect([delays(), statusOf(second)]).toEqual([[], "ok"])
})

it("A waiter whose deadline passed while the process was held up starts no work", async () => {
  const { delays, fireAfter } = machine()
  const pipeline = Effect.runSync(Pipeline.make("p", [Bulkhead.make({ limit: 1, queueLimit: 1 }), Timeout.make(30)]))
  let started = 0
  const call = () => Effect.runFork(pipeline(Effect.suspend(() => (started++, Effect.never))))
  const calls = [call(), call()]
  // Both timers are late and wait again. The first call ends, and hands on its permit before the second timer rings.
  for (const after of [60, 0, 10]) await fireAfter(after)
  await new Promise(setImmediate)
  expect([started, delays()]).toEqual([1, [10, 20]])
  await fireAfter(0)
  expect([started, delays(), calls.map(statusOf)]).toEqual([1, [], ["TimeoutRejected", "TimeoutRejected"]])
})

it("Nested timeouts hold a timer each, and none after an interruption", async () => {
  const { delays } = machine()
  const timersOf = async (outer: Timeout.Options & { discard?: () => void }) => {
    const parts = [Timeout.make(100), CircuitBreaker.make(), Retry.make(), Timeout.make(outer)] as const
    const call = Effect.runFork(Effect.flatMap(Pipeline.make("p", parts), (pipeline) => pipeline(Effect.never)))
    const held = delays()
    await Effect.runPromise(Fiber.interrupt(call))
    return [held, delays()]
  }
  for (const more of [{}, { mode: "abandon" }, { onTimeout: () => {} }, { discard: () => {} }] as const)
    expect(await timersOf({ duration: 500, ...more })).toEqual([[100, 500], []])
})
