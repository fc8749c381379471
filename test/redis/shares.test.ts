import { describe, expect, it } from "@effect/vitest"
import { Effect, Exit, Scope } from "effect"
import { Redis } from "effect/persistence"
import { Bulkhead, Keyed, RateLimiter, type Strategy } from "effect-resilience"
import { RedisStore } from "effect-resilience/redis"
import { endOf, millis, start, statusOf, times } from "../support/tools.ts"
import { client, describeRedis, freshName, until, useServer } from "./support.ts"

const quota = { limit: 100, window: 1e12 }

const admitted = (strategy: Strategy.Strategy<unknown>) =>
  Effect.map(times(150, endOf(strategy(Effect.void))), (endings) => endings.filter((one) => one === "ok").length)

describeRedis.each([false, true])("A process's share in an outage (cluster: %s)", (cluster) => {
  const server = useServer(cluster)

  /** Its way to Redis can be cut, and it can wait until it has heard anew of each key that it has asked about. */
  const process = (options: RedisStore.Options<"local"> = {}) =>
    Effect.gen(function* () {
      const redis = yield* client(server)
      const [asked, answered] = [new Set<string>(), new Map<string, number>()]
      let [isCut, sent] = [false, 0]
      const send = <A>(command: string, ...args: ReadonlyArray<string>) => {
        if (isCut) return Effect.fail(new Redis.RedisError({ cause: "cut" }))
        const [keys, turn] = [args.filter((arg) => /^effect-resilience:v1:(?!ping)/.test(arg)), ++sent]
        for (const key of keys) asked.add(key)
        // Only the time is given if the script came too late to do anything.
        const note = (reply: unknown) => (reply as Array<unknown>).length > 1 && keys.map((k) => answered.set(k, turn))
        return Effect.tap(redis.send<A>(command, ...args), (reply) => Effect.sync(() => note(reply)))
      }
      const made = RedisStore.make({ timeout: 10_000, lease: "1 hour", ...options })
      const store = yield* Effect.provideService(made, Redis.Redis, { ...redis, send })
      const hear = Effect.suspend(() => {
        const from = sent
        return until(
          Effect.sync(() => asked.size > 0 && [...asked].every((key) => answered.get(key)! > from)),
          true
        )
      })
      const set = (cut: boolean) =>
        Effect.andThen(
          Effect.sync(() => (isCut = cut)),
          until(store.available, !cut)
        )
      return { store, hear, cut: set(true), mend: set(false) }
    })

  type Process = Effect.Success<ReturnType<typeof process>>

  const inEach = (fleet: ReadonlyArray<Process>, step: "hear" | "cut") =>
    Effect.forEach(fleet, (one) => one[step], { concurrency: "unbounded" })
  /** After the first turn all have reported, and after the second all know of that. */
  const outage = (fleet: ReadonlyArray<Process>) =>
    Effect.andThen(times(2, inEach(fleet, "hear")), inEach(fleet, "cut"))

  const limiters = (fleet: ReadonlyArray<Process>, options: RateLimiter.LimitOptions = quota, name = freshName()) =>
    Effect.forEach(fleet, ({ store }) => RateLimiter.make({ name, store, ...options }))

  describe.each(["slidingWindow", "fixedWindow", "tokenBucket"] as const)("of a %s", (algorithm) =>
    it.live.each([
      { used: 0, each: 25 },
      { used: 60, each: 10 }
    ])("is $each for each of four, when one has used $used of 100", ({ each, used }) =>
      Effect.gen(function* () {
        const fleet = yield* times(4, process())
        const all = yield* limiters(fleet, { ...quota, algorithm })
        yield* Effect.andThen(all[0]!.acquire(used), outage(fleet))
        expect(yield* Effect.forEach(all, admitted)).toEqual([each, each, each, each])
      })
    )
  )

  it.live("holds for every key of a Keyed, also a new one, and for a name that is new", () =>
    Effect.gen(function* () {
      const [name, fleet] = [freshName(), yield* times(2, process())]
      const all = yield* Effect.forEach(fleet, ({ store }) =>
        Keyed.make(() => RateLimiter.make({ name, store, ...quota }))
      )
      yield* Effect.forEach(all, (keyed) => keyed.with({ key: "old", cost: 30 })(Effect.void))
      yield* outage(fleet)
      const of = (key: string) => Effect.forEach(all, (keyed) => admitted(keyed.with({ key })))
      expect([yield* of("old"), yield* of("new"), yield* Effect.forEach(yield* limiters(fleet), admitted)]).toEqual([
        [20, 20],
        [50, 50],
        [50, 50]
      ])
    })
  )

  it.live("is localShare if that is given, and takes no account of who uses other limiters", () =>
    Effect.gen(function* () {
      const fleet = [yield* process(), yield* process({ localShare: 0.1 }), yield* process()]
      const all = [...(yield* limiters(fleet.slice(0, 2))), ...(yield* limiters(fleet.slice(2)))]
      yield* outage(fleet)
      expect(yield* Effect.forEach(all, admitted)).toEqual([50, 10, 100])
    })
  )

  it.live("grows when a process stops or dies, and nothing stays of either", () =>
    Effect.gen(function* () {
      const [name, scope] = [freshName(), yield* Scope.make()]
      const fleet = [yield* process(), yield* process(), yield* Scope.provide(process(), scope)]
      const [limiter] = yield* limiters(fleet, quota, name)
      const key = `effect-resilience:v1:processes:{limiter:${name}}`
      const counted = Effect.sync(() => Number(server.cli("ZCARD", key)))
      yield* Effect.andThen(until(counted, 3), Scope.close(scope, Exit.void))
      expect([yield* counted, Number(server.cli("PTTL", key)) > 0]).toEqual([2, true])
      yield* Effect.all([fleet[1]!.cut, until(counted, 1), outage(fleet.slice(0, 1))])
      expect(yield* admitted(limiter!)).toBe(100)
    })
  )

  it.live("does not grow because the others have yet to come back from the last outage", () =>
    Effect.gen(function* () {
      const [name, fleet] = [freshName(), yield* times(2, process())]
      const [limiter] = yield* limiters(fleet, quota, name)
      yield* outage(fleet)
      server.cli("DEL", `effect-resilience:v1:processes:{limiter:${name}}`)
      yield* Effect.all([fleet[0]!.mend, fleet[0]!.hear, fleet[0]!.cut])
      expect(yield* admitted(limiter!)).toBe(50)
    })
  )

  it.live("admits a call that costs more than all of it, and then pays that off", () =>
    Effect.gen(function* () {
      const fleet = yield* times(4, process())
      const [limiter] = yield* limiters(fleet)
      yield* Effect.andThen(outage(fleet), limiter!.acquire(60))
      const { retryAfter } = yield* Effect.flip(limiter!.acquire())
      expect(Math.round(millis(retryAfter)! / quota.window)).toBe(2)
    })
  )

  it.live.each([
    { held: 0, more: [5, 5, 5, 5] },
    { held: 14, more: [0, 1, 1, 1] }
  ])("of a bulkhead of 20 is $more, when the first of four holds $held", ({ held, more }) =>
    Effect.gen(function* () {
      const [name, fleet] = [freshName(), yield* times(4, process())]
      const all = yield* Effect.forEach(fleet, ({ store }) => Bulkhead.make({ name, store, limit: 20 }))
      yield* times(held, start(all[0]!(Effect.never)))
      yield* outage(fleet)
      const calls = yield* Effect.forEach(all, (bulkhead) => times(20, start(bulkhead(Effect.never))))
      expect(calls.map((own) => own.filter((call) => statusOf(call) === "running").length)).toEqual(more)
    })
  )
})
