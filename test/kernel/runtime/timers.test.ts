import FakeTimers from "@sinonjs/fake-timers"
import { CircuitBreaker, RateLimiter, Retry, Timeout } from "effect-resilience"
import { Guard } from "effect-resilience/promise"
import { afterEach, describe, expect, it, onTestFinished, vi } from "vitest"
import { script } from "../../support/process.ts"

const never = () => new Promise<never>(() => {})
const failing = () => Promise.reject(new Error("down"))

afterEach(() => void vi.useRealTimers())

describe("fake timers", () => {
  it("leave nothing behind for a later call on real timers", async () => {
    vi.useFakeTimers()
    void Guard.make(Timeout.make(100)).executeAndCapture(never)
    await vi.advanceTimersByTimeAsync(1)
    vi.useRealTimers()
    await expect(Guard.make(Timeout.make(200)).execute(never)).rejects.toMatchObject({ _tag: "TimeoutRejected" })
  })

  const sinon = () => {
    const clock = FakeTimers.install({ toNotFake: ["nextTick", "queueMicrotask"] })
    onTestFinished(() => clock.uninstall())
    return clock
  }

  it("of sinon move a timeout, a backoff and a limiter's queue", async () => {
    const clock = sinon()
    const limiter = Guard.make(RateLimiter.make({ limit: 1, window: "2 hours", queueLimit: 1 }))
    const ends = [
      Guard.make(Timeout.make("1 hour")).executeAndCapture(never),
      Guard.make(Retry.make({ delay: 1000, jitter: "none" })).executeAndCapture(failing),
      limiter.execute(() => 1).then(() => limiter.execute(() => 2))
    ].map((call) => call.then(() => clock.now))
    await clock.runAllAsync()
    expect(await Promise.all(ends)).toEqual([3_600_000, 7000, 7_200_000])
  })

  it("of sinon end a break", async () => {
    const clock = sinon()
    const guard = Guard.make(CircuitBreaker.make({ consecutiveFailures: 1, breakDuration: "1 hour" }))
    await guard.executeAndCapture(failing)
    await clock.tickAsync(3_600_000)
    expect(await guard.execute(() => "probe")).toBe("probe")
  })

  it("of node:test, which leave the monotonic clock alone, move a timeout and a backoff", async () => {
    const { stdout } = await script(`
      import { mock } from "node:test"
      import { Retry, Timeout } from "effect-resilience"
      import { Guard } from "effect-resilience/promise"
      mock.timers.enable({ apis: ["setTimeout"] })
      let ticks = 0
      Guard.make(Timeout.make(50_000)).execute(() => new Promise(() => {})).catch(() => console.log("timeout", ticks))
      Guard.make(Retry.make({ delay: 10_000, jitter: "none" })).execute(() => Promise.reject(1)).catch(() => console.log("retry", ticks))
      while (ticks < 10) {
        await new Promise(setImmediate)
        ticks++
        mock.timers.tick(10_000)
      }`)
    expect(stdout).toBe("timeout 5\nretry 6\n")
  })
})

describe("a timeout that fires late", () => {
  it("lets an answer that arrived in time go first", async () => {
    // The answer is written before the loop is blocked, and can only be read after.
    const { stderr, stdout } = await script(`
      import { once } from "node:events"
      import { connect, createServer } from "node:net"
      import { Timeout } from "effect-resilience"
      import { Guard } from "effect-resilience/promise"
      const server = createServer().listen(0, "127.0.0.1")
      await once(server, "listening")
      const client = connect(server.address().port, "127.0.0.1")
      const [[socket]] = await Promise.all([once(server, "connection"), once(client, "connect")])
      const guard = Guard.make(Timeout.make(500))
      const answered = guard.execute(() => once(client, "data")).then(String, String)
      const silent = guard.execute(() => new Promise(() => {})).catch((error) => error._tag)
      setImmediate(() => {
        socket.write("the answer")
        Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 700)
      })
      console.log(await answered, await silent)
      process.exit()`)
    expect([stderr, stdout]).toEqual(["", "the answer TimeoutRejected\n"])
  })
})
