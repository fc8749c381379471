/** Calls that share a signal, a queue or a load. */
import { getEventListeners } from "node:events"
import { Deferred, Effect } from "effect"
import { assert, describe, expect, it } from "vitest"
import { Bulkhead, Caching, Retry, Strategy } from "effect-resilience"
import { Guard } from "effect-resilience/promise"

const pause = (ms: number) => new Promise((resolve) => setTimeout(resolve, ms))

describe("Guard", () => {
  it("lets a shared load go on when the caller who started it aborts", async () => {
    const guard = Guard.make(Caching.make({ ttl: "1 minute" }))
    const load = ({ signal }: Guard.Attempt) =>
      new Promise((resolve, reject) => {
        signal.addEventListener("abort", () => reject(signal.reason))
        setTimeout(resolve, 20, "value")
      })
    const first = new AbortController()
    void guard.executeAndCapture(load, { key: "k", signal: first.signal })
    const second = guard.executeAndCapture(load, { key: "k" })
    first.abort("the first caller left")
    assert.deepStrictEqual(await second, { ok: true, value: "value", attempts: 0 })
  })

  const startsWhenStopped = async (stop: (guard: Guard.Guard, controller: AbortController) => unknown) => {
    const guard = Guard.make(Bulkhead.make({ limit: 1, queueLimit: 10 }))
    const controller = new AbortController()
    let started = 0
    const work = () => new Promise(() => started++)
    const calls = Array.from({ length: 5 }, () => guard.executeAndCapture(work, { signal: controller.signal }))
    await stop(guard, controller)
    await Promise.all(calls)
    return started
  }

  it("starts no queued work whose signal is aborted", async () => {
    assert.strictEqual(await startsWhenStopped((_, controller) => controller.abort()), 1)
  })

  it("starts no queued work when it is disposed", async () => {
    assert.strictEqual(await startsWhenStopped((guard) => guard.dispose()), 1)
  })

  it("ends a background refresh when it is disposed", async () => {
    const guard = Guard.make(Caching.make({ ttl: 1, staleWhileRevalidate: "1 second" }))
    await guard.execute(() => "old", { key: "k" })
    await pause(5)
    let refresh: AbortSignal | undefined
    await guard.execute(({ signal }) => new Promise(() => (refresh = signal)), { key: "k" })
    await guard.dispose()
    assert.strictEqual(refresh?.aborted, true)
  })

  it("rejects an aborted call at once, though a strategy is still cleaning up", async () => {
    const cleaned = Deferred.makeUnsafe<void>()
    const guard = Guard.make(
      Strategy.make({ kind: "slow", run: (work) => Effect.ensuring(work, Deferred.await(cleaned)) })
    )
    const controller = new AbortController()
    const call = guard.executeAndCapture(() => new Promise(() => {}), { signal: controller.signal })
    controller.abort("enough")
    expect(await call).toEqual({ ok: false, error: "enough", attempts: 1 })
    Deferred.doneUnsafe(cleaned, Effect.void)
  })

  it("ends a call whose own work aborts the signal before it first waits", async () => {
    const controller = new AbortController()
    const work = () => new Promise(() => controller.abort("enough"))
    await expect(Guard.make(Retry.make()).execute(work, { signal: controller.signal })).rejects.toBe("enough")
  })

  it("draws no listener warning for many calls with one signal", async () => {
    const warnings: Array<string> = []
    const listener = ({ name }: Error) => warnings.push(name)
    process.on("warning", listener)
    const guard = Guard.make(Retry.make())
    const { signal } = new AbortController()
    await Promise.all(Array.from({ length: 20 }, () => guard.execute(() => pause(5), { signal })))
    process.off("warning", listener)
    assert.deepStrictEqual(warnings, [])
  })
})

it("keeps one listener on a signal that calls share, until the last of them ends", async () => {
  const guard = Guard.make(Bulkhead.make())
  const controller = new AbortController()
  const { signal } = controller
  const listeners = () => getEventListeners(signal, "abort").length
  await guard.execute(async () => {}, { signal })
  expect(listeners()).toBe(0)
  const hung = guard.execute(() => new Promise(() => {}), { signal }).catch((reason) => reason)
  await guard.execute(async () => {}, { signal })
  expect(listeners()).toBe(1)
  controller.abort("enough")
  expect([await hung, listeners()]).toEqual(["enough", 0])
})
