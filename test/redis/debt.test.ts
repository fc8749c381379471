import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { Keyed, RateLimiter } from "effect-resilience"
import { endOf, millis } from "../support/tools.ts"
import { describeRedis, freshName, proxyTo, storeOn, until, useServer } from "./support.ts"

/** So long that no window ends during a test. Time passes by moving the stored times back. */
const window = 1e11
const actualCost = (used: number) => used

describeRedis.each(["slidingWindow", "fixedWindow"] as const)("A shared %s in debt", (algorithm) => {
  const server = useServer()
  const field = `${algorithm}:${window}:0`

  const shared = Effect.gen(function* () {
    const name = freshName()
    const key = `effect-resilience:v1:limiter:{${name}}`
    const store = yield* storeOn(server)
    const make = (limit = 1000) => RateLimiter.make({ name, store, algorithm, limit, window })
    const pass = (windows: number) => {
      const earlier = (time: string) => String(BigInt(time) - BigInt(windows * window * 1000))
      server.cli("HSET", key, field, server.cli("HGET", key, field).replace(/\d{15,}/g, earlier))
    }
    // A new instance knows only what Redis tells it.
    const read = (limit?: number) =>
      Effect.map(
        Effect.flatMap(make(limit), ({ stats }) => stats),
        ({ available, limits }) => ({ available, windows: Math.ceil(millis(limits[0]!.resetAfter)! / window) })
      )
    const limiter = yield* make()
    const spend = (used: number) => Effect.tap(Effect.succeed(used).pipe(limiter.with({ actualCost })), limiter.stats)
    return { key, limiter, make, pass, read, spend }
  })

  it.live("is paid off window by window, and its key lasts that long", () =>
    Effect.gen(function* () {
      const { key, make, pass, read, spend } = yield* shared
      yield* spend(5500)
      expect([yield* read(), server.cli("HGET", key, `debt:${field}`)]).toEqual([{ available: 0, windows: 6 }, "4500"])
      const wait = millis((yield* Effect.flip((yield* make()).acquire(1000))).retryAfter)!
      expect(Number(server.cli("PTTL", key))).toSatisfy((left) => left > wait - 60_000 && left < wait + window)
      pass(1)
      expect(yield* read()).toEqual({ available: 0, windows: 5 })
      pass(3)
      expect([yield* read(), yield* endOf((yield* make()).acquire())]).toEqual([
        { available: 0, windows: 2 },
        "RateLimiterRejected"
      ])
      pass(1)
      yield* (yield* make()).acquire(100)
      expect([yield* read(), server.cli("HKEYS", key)]).toEqual([{ available: 400, windows: 1 }, field])
    })
  )

  it.live("owes less after a refund", () =>
    Effect.gen(function* () {
      const { limiter, pass, read, spend } = yield* shared
      yield* Effect.as(spend(2500), 100).pipe(limiter.with({ cost: 800, actualCost }), Effect.andThen(limiter.stats))
      pass(2)
      expect(yield* read()).toEqual({ available: 400, windows: 1 })
    })
  )

  it.live("pays the past at the old limit, and the rest at the new one", () =>
    Effect.gen(function* () {
      const { limiter, pass, read, spend } = yield* shared
      yield* spend(5000)
      pass(2)
      yield* Effect.andThen(limiter.update({ limit: 500 }), limiter.stats)
      // Looking at it under a higher limit forgives nothing.
      expect([yield* read(3200), yield* read(500)]).toEqual([
        { available: 200, windows: 1 },
        { available: 0, windows: 5 }
      ])
    })
  )

  it.live("is not what a process with a lower limit makes of it", () =>
    Effect.gen(function* () {
      const { pass, read, spend } = yield* shared
      yield* spend(1000)
      expect(yield* read(10)).toEqual({ available: 0, windows: 1 })
      pass(1)
      expect(yield* read(10)).toEqual({ available: 10, windows: 0 })
    })
  )

  it.live("is owed in an outage that begins during the call, and a Keyed keeps it", () =>
    Effect.gen(function* () {
      const [name, proxy] = [freshName(), yield* proxyTo(server)]
      const store = yield* storeOn(proxy, { timeout: 1000, localShare: 1 })
      const keyed = yield* Keyed.make(() => RateLimiter.make({ name, store, algorithm, limit: 1000, window }), {
        idleAfter: 0
      })
      const bystander = yield* RateLimiter.make({ name: freshName(), store, limit: 1, window })
      const cut = Effect.andThen(
        Effect.sync(() => proxy.set("refuse")),
        until(Effect.andThen(bystander.stats, store.available), false)
      )
      yield* Effect.as(cut, 5000).pipe(keyed.with({ key: "a", actualCost }))
      expect(yield* keyed.size).toBe(1)
      const { retryAfter } = yield* Effect.flip(keyed.with({ key: "a" })(Effect.void))
      expect(Math.ceil(millis(retryAfter)! / window)).toBe(5)
    })
  )
})

describeRedis("A shared slidingWindow", () => {
  const server = useServer()

  it.live("pays a debt with each segment as it comes back", () =>
    Effect.gen(function* () {
      const [name, field] = [freshName(), `slidingWindow:${window}:0`]
      const ago = (windows: number) => `${Math.round(Date.now() - windows * window)}000`
      const state = `${ago(2.7)} ${ago(2.7)} 400 600 ${ago(3.2)} 600`
      server.cli("HSET", `effect-resilience:v1:limiter:{${name}}`, field, state, `debt:${field}`, "2300")
      const limiter = yield* RateLimiter.make({ name, store: yield* storeOn(server), limit: 1000, window })
      const waits = yield* Effect.forEach([301, 701], (cost) => Effect.flip(limiter.acquire(cost)))
      expect(waits.map(({ retryAfter }) => (millis(retryAfter)! / window).toFixed(2))).toEqual(["0.30", "0.80"])
      expect((yield* limiter.stats).available).toBe(300)
    })
  )
})
