import { AsyncLocalStorage } from "node:async_hooks"
import { getEventListeners } from "node:events"
import { createServer } from "node:http"
import type { AddressInfo } from "node:net"
import { Context, Effect, Layer } from "effect"
import {
  Bulkhead,
  Caching,
  CircuitBreaker,
  Fallback,
  Hedging,
  Pipeline,
  RateLimiter,
  Retry,
  type Strategy,
  Timeout,
  TimeoutRejected
} from "effect-resilience"
import { Guard } from "effect-resilience/promise"
import { describe, expect, it, onTestFinished, vi } from "vitest"
import { captureEvents } from "../support/tools.ts"

const never = () => new Promise<never>(() => {})
const pause = (millis: number) => new Promise((resolve) => setTimeout(resolve, millis))
const rejectionOf = (promise: Promise<unknown>) =>
  promise.then(
    () => "resolved",
    (error: unknown) => error
  )

/** Work that ignores its signal and never ends. */
const hanging = () => {
  const signals: Array<AbortSignal> = []
  return { signals, work: ({ signal }: Guard.Attempt) => (signals.push(signal), never()) }
}

describe("Guard", () => {
  it("retries a throw or a rejection, and rethrows the last as it was", async () => {
    const { execute } = Guard.make(Retry.make({ delay: 0 }))
    for (const thrown of [new Error("no"), "text", undefined]) {
      const attempts: Array<number> = []
      const error = await rejectionOf(
        execute(({ attempt }) => {
          if (attempts.push(attempt) % 2 === 0) throw thrown
          return Promise.reject(thrown)
        })
      )
      expect(attempts).toEqual([0, 1, 2, 3])
      expect(error).toBe(thrown)
    }
    expect([await execute(() => 1), await execute(async () => 2)]).toEqual([1, 2])
  })

  it("rejects with what a predicate threw", async () => {
    const guard = Guard.make(CircuitBreaker.make({ handle: () => JSON.parse("{") }))
    expect(await rejectionOf(guard.execute(() => Promise.reject(new Error("work"))))).toBeInstanceOf(SyntaxError)
  })

  it("captures how a call ended", async () => {
    const guard = Guard.make(Retry.make({ delay: 0, maxRetries: 1 }))
    expect(await guard.executeAndCapture(({ attempt }) => attempt)).toEqual({ ok: true, value: 0, attempts: 1 })
    expect(await guard.executeAndCapture(() => Promise.reject("no"))).toEqual({ ok: false, error: "no", attempts: 2 })
  })

  it("shares one instance among its calls, and passes their options on", async () => {
    const guard = Guard.make(Caching.make({ ttl: "1 hour" }))
    const get = (value: number, key?: string) => guard.execute(() => value, { key, signal: undefined })
    expect([await get(1, "a"), await get(2, "a"), await get(3, "b"), await get(4)]).toEqual([1, 1, 3, 4])
    await expect(guard.execute(() => 1, { priority: "top" as never })).rejects.toThrow(
      "Invalid options for caching.with"
    )
  })

  it("aborts the attempt that times out, and only that one, without waiting for it", async () => {
    const { signals, work } = hanging()
    const guard = Guard.make(
      Pipeline.make("p", [Timeout.make(({ attempt }) => (attempt < 2 ? 5 : Infinity)), Retry.make({ delay: 0 })])
    )
    expect(await guard.execute((call) => (call.attempt < 2 ? work(call) : call.signal.aborted))).toBe(false)
    expect(signals.map(({ aborted }) => aborted)).toEqual([true, true])
  })

  it("tells the inner timeout, the outer one and the caller's reason apart", async () => {
    const nested = (inner: number, outer: number) =>
      Guard.make(
        Pipeline.make("p", [
          Timeout.make({ name: "inner", duration: inner }),
          Timeout.make({ name: "outer", duration: outer })
        ])
      )
    const error = await rejectionOf(nested(5, 1e6).execute(never))
    expect(error).toBeInstanceOf(TimeoutRejected)
    expect([error, await rejectionOf(nested(1e6, 5).execute(never))]).toMatchObject([
      { source: { strategy: "inner" } },
      { source: { strategy: "outer" } }
    ])
    const signal = AbortSignal.timeout(5)
    expect(await rejectionOf(nested(1e6, 1e6).execute(never, { signal }))).toBe(signal.reason)
  })

  it("starts nothing for a signal that is already aborted", async () => {
    const [work, reason] = [vi.fn(), new Error("early")]
    expect(await rejectionOf(Guard.make(Retry.make()).execute(work, { signal: AbortSignal.abort(reason) }))).toBe(
      reason
    )
    expect(work).not.toHaveBeenCalled()
  })

  const states: Record<
    string,
    () => Promise<{ guard: Guard.Guard<unknown, unknown>; attempts: number; fails?: true }>
  > = {
    closed: async () => ({ guard: Guard.make(CircuitBreaker.make()), attempts: 1 }),
    probing: async () => {
      const guard = Guard.make(CircuitBreaker.make({ consecutiveFailures: 1, breakDuration: 1 }))
      await guard.executeAndCapture(() => Promise.reject("down"))
      await pause(5)
      return { guard, attempts: 1 }
    },
    queued: async () => {
      const guard = Guard.make(Bulkhead.make({ limit: 1, queueLimit: 1 }))
      void guard.executeAndCapture(never)
      return { guard, attempts: 0 }
    },
    hedged: async () => ({ guard: Guard.make(Hedging.make({ delay: 0 })), attempts: 2 }),
    "under a retry of everything": async () => ({
      guard: Guard.make(Retry.make({ delay: 0, handle: () => true })),
      attempts: 1
    }),
    "under a fallback": async () => ({
      guard: Guard.make(Fallback.make({ action: () => Effect.succeed("spare") })),
      attempts: 1
    }),
    "in a fallback": async () => ({
      guard: Guard.make(Fallback.make({ action: () => Effect.never })),
      attempts: 1,
      fails: true
    }),
    "in a backoff": async () => ({ guard: Guard.make(Retry.make({ delay: "20 seconds" })), attempts: 1, fails: true })
  }

  it.each(Object.entries(states))("ends with the caller's reason, which the work sees, while %s", async (_, make) => {
    const { attempts, fails, guard } = await make()
    const caller = new AbortController()
    const reason = new DOMException("the caller's own", "TimeoutError")
    const signals: Array<AbortSignal> = []
    const obedient = ({ signal }: Guard.Attempt) =>
      new Promise((_, reject) => {
        signals.push(signal)
        if (fails) reject("down")
        signal.addEventListener("abort", () => reject(new Error("wrapped")))
      })
    const call = rejectionOf(guard.execute(obedient, { signal: caller.signal }))
    await pause(5)
    caller.abort(reason)
    expect(await call).toBe(reason)
    await pause(5)
    expect(signals.map((signal) => signal.reason)).toEqual(Array(attempts).fill(reason))
    await guard.dispose()
  })

  it("ends a call whose work aborts the caller's signal as it starts", async () => {
    const caller = new AbortController()
    let attempt: Guard.Attempt | undefined
    const work = (own: Guard.Attempt) => ((attempt = own), caller.abort("mine"), never())
    expect(await rejectionOf(Guard.make(Retry.make()).execute(work, { signal: caller.signal }))).toBe("mine")
    expect(attempt?.signal.reason).toBe("mine")
  })

  it("makes no AbortController unless the signal is read, and leaves no listener", async () => {
    const { signal } = new AbortController()
    let made = 0
    vi.stubGlobal(
      "AbortController",
      class extends AbortController {
        readonly id = made++
      }
    )
    onTestFinished(() => void vi.unstubAllGlobals())
    const guard = Guard.make(Timeout.make(5))
    let late: Guard.Attempt | undefined
    await guard.execute(() => 1, { signal })
    await rejectionOf(guard.execute((attempt) => ((late = attempt), never())))
    expect([made, getEventListeners(signal, "abort")]).toEqual([0, []])
    expect([late?.signal.aborted, late?.signal === late?.signal, made]).toEqual([true, true, 1])
  })

  it("times out a body that is read in the work, and lets the caller stop one that is read later", async () => {
    let closed = 0
    const server = createServer((_, response) => response.on("close", () => closed++).write("start"))
    await new Promise<void>((resolve) => server.listen(0, "127.0.0.1", resolve))
    onTestFinished(() => server.close().closeAllConnections())
    const url = `http://127.0.0.1:${(server.address() as AddressInfo).port}`

    const read = Guard.make(Timeout.make(1000)).execute(async ({ signal }) => (await fetch(url, { signal })).text())
    expect(await rejectionOf(read)).toBeInstanceOf(TimeoutRejected)
    await expect.poll(() => closed).toBe(1)

    const caller = new AbortController()
    const response = await Guard.make(Timeout.make("1 minute")).execute(({ signal }) => fetch(url, { signal }), {
      signal: caller.signal
    })
    const body = rejectionOf(response.text())
    caller.abort()
    expect(await body).toMatchObject({ name: "AbortError" })
    await expect.poll(() => closed).toBe(2)
  })

  it.each<[string, (hook: () => void) => Strategy.Any | Effect.Effect<Strategy.Any>, number]>([
    ["a bulkhead of 1", () => Bulkhead.make({ limit: 1, queueLimit: 50 }), 0],
    ["a limiter's queue", () => RateLimiter.make({ limit: 5, window: 2, queueLimit: 50 }), 0],
    ["a retry's pause", (onRetry) => Retry.make({ delay: 2, onRetry }), 1],
    ["a hedge", (onHedge) => Hedging.make({ delay: 2, onHedge }), 1],
    [
      "a timeout",
      (onTimeout) =>
        Pipeline.make("p", [
          Timeout.make({ duration: ({ attempt }) => (attempt === 0 ? 2 : Infinity), onTimeout }),
          Retry.make({ delay: 0 })
        ]),
      1
    ],
    [
      "a shared load",
      (hook) =>
        Pipeline.make("p", [
          Caching.make({ ttl: 1000, keyFor: () => "k" }),
          Fallback.make({ handleResult: () => true, action: () => Effect.sync(hook) })
        ]),
      0
    ],
    ["a slow build", () => Effect.delay(Effect.succeed(Retry.make()), 5), 0]
  ])("keeps each caller's AsyncLocalStorage in the work and in hooks after %s", async (name, make, retries) => {
    const storage = new AsyncLocalStorage<number>()
    const hooks: Array<number | undefined> = []
    const guard = Guard.make(make(() => void hooks.push(storage.getStore())) as Strategy.Strategy)
    const ids = Array.from({ length: 50 }, (_, id) => id)
    const strays: Array<unknown> = []
    const call = (id: number) =>
      guard.execute(async ({ attempt }) => {
        if (storage.getStore() !== id) strays.push([id, storage.getStore()])
        if (attempt < retries) await (name.includes("retry") ? Promise.reject("again") : never())
        await pause(1)
      })
    await Promise.all(ids.map((id) => storage.run(id, call, id)))
    expect(strays).toEqual([])
    expect(hooks.toSorted((a = 0, b = 0) => a - b)).toEqual(retries > 0 || name.includes("shared") ? ids : [])
  })

  it("provides its layer to the strategy, and releases it when disposed, ending the calls in flight", async () => {
    class Limit extends Context.Service<Limit, number>()("Limit") {}
    const { layer, tags } = captureEvents()
    let released = 0
    const limit = Layer.effect(
      Limit,
      Effect.acquireRelease(Effect.delay(Effect.succeed(1), 5), () => Effect.sync(() => released++))
    )
    const guard = Guard.make(
      Limit.use((limit) => Bulkhead.make({ limit })),
      { layer: Layer.merge(limit, layer) }
    )
    const { signals, work } = hanging()
    const inFlight = rejectionOf(guard.execute(work))
    expect([await rejectionOf(guard.execute(work)), tags()]).toMatchObject([
      { _tag: "BulkheadRejected" },
      ["BulkheadFull"]
    ])
    await Promise.all([guard.dispose(), guard.dispose()])
    expect([await inFlight, await rejectionOf(guard.execute(work))]).toEqual(
      Array(2).fill(new Error("The guard was disposed"))
    )
    expect([released, signals.map(({ aborted }) => aborted)]).toEqual([1, [true]])
  })

  it("throws for a bad option, and rejects its calls if a slow build fails", async () => {
    expect(() => Guard.make(Bulkhead.make({ limit: 0 }))).toThrow("Bulkhead: limit is 0")
    expect(() => Guard.make(5 as unknown as Strategy.Strategy)).toThrow("Guard: the strategy is 5")
    expect(() => Guard.make(Retry.make(), { layer: 5 as never })).toThrow("Guard: layer is 5, expected a Layer")
    expect(
      await rejectionOf(
        Guard.make(Effect.andThen(Effect.delay(Effect.fail("no"), 1), Bulkhead.make())).execute(() => 1)
      )
    ).toBe("no")
  })
})
