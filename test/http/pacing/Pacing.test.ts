import { describe, expect, it } from "@effect/vitest"
import { Clock, Deferred, Effect, Fiber, Metric, Random, Scheduler } from "effect"
import { RateLimiter, type RateLimiterRejected, Telemetry, Timeout } from "effect-resilience"
import { Pacing } from "effect-resilience/http"
import { type Address, type Store, StoreTypeId } from "../../../src/kernel/strategy/store.ts"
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
  tick
} from "../../support/tools.ts"

const plain: Pacing.Reply = { status: 200, headers: {} }

const quota = (remaining: number, reset: number, limit = 100): Pacing.Reply => ({
  status: 200,
  headers: { ratelimit: `"q";r=${remaining};t=${reset}`, "ratelimit-policy": `"q";q=${limit}` }
})

const refusal = (seconds: number, status = 429): Pacing.Reply => ({ status, headers: { "retry-after": `${seconds}` } })

/** Calls whose answers the test gives by hand. */
const callers = (pacing: Pick<Pacing.Pacing, "with">) => {
  const sentAt: Array<number> = []
  const answers: Array<Deferred.Deferred<Pacing.Reply>> = []
  const request = Effect.flatMap(Clock.currentTimeMillis, (time) => {
    sentAt.push(time)
    answers.push(Deferred.makeUnsafe())
    return Deferred.await(answers.at(-1)!)
  })
  return {
    sentAt,
    launch: (count: number) => Effect.replicateEffect(start(pacing.with({})(request)), count),
    answer: (index: number, reply: Pacing.Reply) => Effect.andThen(Deferred.succeed(answers[index]!, reply), settle)
  }
}

const left = (pacing: Pacing.Pacing, key?: string) =>
  Effect.map(pacing.quota(key), ({ quotas }) => quotas.map(({ remaining, reset }) => [remaining, millis(reset)]))

const why = ({ reason, retryAfter }: RateLimiterRejected) => [reason, millis(retryAfter)]

describe("Pacing", () => {
  it.effect("never slows a server that says nothing, not even after a bare 429", () =>
    Effect.gen(function* () {
      const pacing = yield* Pacing.make()
      yield* pacing(Effect.succeed({ status: 429, headers: {} }))
      const { launch, sentAt } = callers(pacing)
      yield* launch(500)
      expect(sentAt).toHaveLength(500)
      expect(yield* pendingSleeps).toBe(0)
    })
  )

  it.effect("runs at full speed while the quota is ample, and counts what is in flight", () =>
    Effect.gen(function* () {
      const pacing = yield* Pacing.make({ lowQuota: 0 })
      yield* pacing(Effect.succeed(quota(30, 10)))
      const { launch, sentAt } = callers(pacing)
      yield* launch(20)
      expect(yield* left(pacing)).toEqual([[10, 10_000]])
      yield* launch(20)
      expect(sentAt).toHaveLength(30)
    })
  )

  it.effect.each([
    [undefined, [1000, 1000, 1000]],
    [Infinity, [2000, 4000, 6000]]
  ] as const)("spreads the calls once less than a tenth is left, each by at most maxSpread %s", ([maxSpread, last]) =>
    Effect.gen(function* () {
      const pacing = yield* Pacing.make({ maxSpread })
      let remaining = 7
      const request = Effect.map(Clock.currentTimeMillis, (time) => ({
        ...quota(--remaining, 8 - time / 1000, 50),
        time
      }))
      yield* pacing(request)
      const fibers = yield* Effect.replicateEffect(start(pacing(request)), 6)
      yield* tick(8000)
      expect((yield* Fiber.joinAll(fibers)).map(({ time }) => time)).toEqual([0, 0, 0, ...last])
    })
  )

  it.effect("holds at zero until the reset, then lets one call find out how much is back", () =>
    Effect.gen(function* () {
      const pacing = yield* Pacing.make({ lowQuota: 0 })
      yield* pacing(Effect.succeed(quota(0, 5)))
      const { answer, launch, sentAt } = callers(pacing)
      yield* launch(10)
      yield* tick(5500)
      expect(sentAt).toEqual([5000])
      yield* answer(0, quota(3, 5))
      expect(sentAt).toEqual([5000, 5500, 5500, 5500])
    })
  )

  it.effect("is not held up by a slow call after the reset, nor passes the limit", () =>
    Effect.gen(function* () {
      const pacing = yield* Pacing.make()
      yield* pacing(Effect.succeed(quota(0, 5, 3)))
      const { launch, sentAt } = callers(pacing)
      yield* launch(10)
      yield* tick(30_000)
      expect(sentAt).toEqual([5000, 6000, 7000])
    })
  )

  it.effect("forgets a quota that the server no longer states", () =>
    Effect.gen(function* () {
      const pacing = yield* Pacing.make()
      yield* pacing(Effect.succeed(quota(0, 5)))
      const { answer, launch, sentAt } = callers(pacing)
      yield* launch(200)
      yield* tick(5000)
      yield* answer(0, plain)
      expect(sentAt).toHaveLength(200)
    })
  )

  it.effect("is not fooled by a stale response, and believes a higher figure that is surely newer", () =>
    Effect.gen(function* () {
      const pacing = yield* Pacing.make()
      const { answer, launch } = callers(pacing)
      yield* launch(2)
      yield* answer(1, quota(40, 10))
      yield* answer(0, quota(41, 10))
      expect(yield* left(pacing)).toEqual([[40, 10_000]])
      yield* pacing(Effect.succeed(quota(90, 10)))
      expect(yield* left(pacing)).toEqual([[90, 10_000]])
    })
  )

  it.effect("follows a reset that moves, as that of a sliding window does", () =>
    Effect.gen(function* () {
      const pacing = yield* Pacing.make()
      yield* pacing(Effect.succeed(quota(50, 2)))
      yield* tick(900)
      yield* pacing(Effect.succeed(quota(0, 2)))
      expect(yield* left(pacing)).toEqual([[0, 2000]])
    })
  )

  it.effect("obeys the tightest of several quotas", () =>
    Effect.gen(function* () {
      const pacing = yield* Pacing.make()
      yield* pacing(Effect.succeed({ status: 200, headers: { ratelimit: '"second";r=9;t=1, "day";r=0;t=600' } }))
      expect(why(yield* Effect.flip(pacing(Effect.succeed(plain))))).toEqual(["ServerQuota", 600_000])
    })
  )

  it.effect("counts a request that got no answer, but never as the last", () =>
    Effect.gen(function* () {
      const pacing = yield* Pacing.make({ lowQuota: 0 })
      yield* pacing(Effect.succeed(quota(3, 10)))
      yield* Effect.exit(pacing(boom))
      expect(yield* left(pacing)).toEqual([[2, 10_000]])
      yield* Effect.replicateEffect(Effect.exit(pacing(boom)), 5)
      expect(yield* left(pacing)).toEqual([[1, 10_000]])
    })
  )

  it.effect("pauses the calls already queued for a later Retry-After, then resumes gently; other keys go on", () =>
    Effect.gen(function* () {
      const pacing = yield* Pacing.make()
      yield* pacing(Effect.succeed(refusal(1)))
      const { answer, launch, sentAt } = callers(pacing)
      yield* launch(8)
      yield* tick(1000)
      yield* answer(0, refusal(10))
      expect(millis((yield* pacing.quota()).retryAfter)).toBe(10_000)
      expect(yield* endOf(pacing.with({ key: "other" })(Effect.succeed(plain)))).toBe("ok")
      yield* tick(10_000)
      expect(sentAt).toEqual([1000, 11_000])
      yield* answer(1, plain)
      expect(sentAt).toHaveLength(4)
      yield* answer(2, plain)
      yield* answer(3, plain)
      expect(sentAt).toHaveLength(8)
    })
  )

  it.effect.each([
    [429, 3000],
    [403, 3000],
    [503, 3000],
    [202, undefined],
    [301, undefined]
  ] as const)("takes Retry-After on a %j", ([status, pause]) =>
    Effect.gen(function* () {
      const pacing = yield* Pacing.make()
      yield* Effect.exit(pacing(Effect.fail({ response: refusal(3, status) })))
      expect(millis((yield* pacing.quota()).retryAfter)).toBe(pause)
    })
  )

  it.effect("lets Retry-After take precedence over the reset", () =>
    Effect.gen(function* () {
      const pacing = yield* Pacing.make()
      yield* pacing(Effect.succeed({ status: 429, headers: { ratelimit: '"q";r=0;t=900', "retry-after": "2" } }))
      const { launch, sentAt } = callers(pacing)
      yield* launch(1)
      yield* tick(2000)
      expect(sentAt).toEqual([2000])
    })
  )

  it.effect("rejects at once a wait beyond the deadline or maxWait, counting those who wait already", () =>
    Effect.gen(function* () {
      const pacing = yield* Pacing.make({ maxWait: "15 seconds" })
      const headers = { ratelimit: '"q";r=0;t=10', "ratelimit-policy": '"q";q=2;w=10' }
      yield* pacing(Effect.succeed({ status: 200, headers }))
      const call = pacing(Effect.succeed(plain))
      expect(yield* endOf(call.pipe(Timeout.make("9 seconds")))).toBe("RateLimiterRejected")
      expect((yield* Effect.replicateEffect(start(call), 2)).map(statusOf)).toEqual(["running", "running"])
      expect(why(yield* Effect.flip(call))).toEqual(["ServerQuota", 20_000])
    })
  )

  it.effect("tells those who wait as soon as the pause grows beyond their deadline", () =>
    Effect.gen(function* () {
      const pacing = yield* Pacing.make()
      const { answer, launch } = callers(pacing)
      yield* launch(1)
      yield* pacing(Effect.succeed(refusal(2)))
      const patient = yield* start(pacing(Effect.succeed(plain)))
      const hurried = yield* start(pacing(Effect.succeed(plain)).pipe(Timeout.make("5 seconds")))
      yield* answer(0, refusal(20))
      expect([patient, hurried].map(statusOf)).toEqual(["running", "RateLimiterRejected"])
    })
  )

  it.effect("believes no pause or reset beyond maxPause", () =>
    Effect.gen(function* () {
      const pacing = yield* Pacing.make()
      yield* pacing.with({ key: "a" })(Effect.succeed(refusal(1e8)))
      yield* pacing.with({ key: "b" })(Effect.succeed(quota(0, 1e8)))
      expect(millis((yield* pacing.quota("a")).retryAfter)).toBe(3_600_000)
      expect(yield* left(pacing, "b")).toEqual([[0, 3_600_000]])
    })
  )

  it.effect("lets go of the call's place although onQuotaLow hangs", () =>
    Effect.gen(function* () {
      const pacing = yield* Pacing.make({ onQuotaLow: () => Effect.never })
      const fiber = yield* start(pacing(Effect.succeed(quota(5, 9))))
      expect(yield* left(pacing)).toEqual([[5, 9000]])
      yield* Fiber.interrupt(fiber)
      expect(statusOf(fiber)).toBe("interrupt")
    })
  )

  it.effect("bounds its queue, and the quotas that it remembers", () =>
    Effect.gen(function* () {
      const pacing = yield* Pacing.make({ queueLimit: 1 })
      for (let i = 0; i < 50; i++)
        yield* pacing(Effect.succeed({ status: 200, headers: { ratelimit: `n${i};r=99;t=9` } }))
      expect(yield* left(pacing)).toHaveLength(16)
      yield* pacing(Effect.succeed(refusal(5)))
      yield* start(pacing(Effect.succeed(plain)))
      expect(why(yield* Effect.flip(pacing(Effect.succeed(plain))))).toEqual(["QueueFull", 5000])
    })
  )

  it.effect("keeps a paused key when it needs room for others", () =>
    Effect.gen(function* () {
      const pacing = yield* Pacing.make({ maxKeys: 3 })
      yield* pacing.with({ key: "paused" })(Effect.succeed(refusal(30)))
      for (let key = 0; key < 100; key++) yield* pacing.with({ key })(Effect.succeed(plain))
      expect(millis((yield* pacing.quota("paused")).retryAfter)).toBe(30_000)
    })
  )

  it.effect("reports a low quota once, and again after it has recovered", () => {
    const captured = captureEvents()
    return Effect.gen(function* () {
      const heard: Array<unknown> = []
      const pacing = yield* Pacing.make({
        lowQuota: 0.1,
        onQuotaLow: ({ limit, remaining, reset }) => heard.push([remaining, limit, millis(reset)])
      })
      for (const remaining of [3, 2, 1, 29, 2]) {
        const fiber = yield* start(pacing(Effect.succeed(quota(remaining, 9, 30))))
        yield* tick(4000)
        yield* Fiber.join(fiber)
      }
      expect(heard).toEqual([
        [2, 30, 9000],
        [2, 30, 9000]
      ])
      expect(captured.tags()).toEqual(["QuotaLow", "QuotaLow"])
    }).pipe(Effect.provide(captured.layer))
  })

  it.effect("shows the lowest quota of all keys in a gauge, and no key", () =>
    Effect.gen(function* () {
      const pacing = yield* Pacing.make()
      yield* pacing.with({ key: "secret-1" })(Effect.succeed(quota(70, 9)))
      yield* pacing.with({ key: "secret-2" })(Effect.succeed(quota(4, 9)))
      yield* Metric.snapshot
      const metrics = yield* Metric.snapshot
      const gauge = (id: string) => metrics.find((metric) => metric.id === id)?.state
      expect([gauge("resilience_quota_remaining"), gauge("resilience_keys")]).toEqual([{ value: 4 }, { value: 2 }])
      expect(JSON.stringify(metrics.map(({ attributes }) => attributes))).not.toContain("secret")
    }).pipe(Effect.provide(Telemetry.layer({ logs: false })), Effect.provideService(Metric.MetricRegistry, new Map()))
  )

  it.effect("shares a pause through a store, which never sees the key", () =>
    Effect.gen(function* () {
      const clock = yield* Clock.Clock
      const pauses = new Map<string, number>()
      const pause = (address: Address) => ({
        remaining: () => Math.max(0, (pauses.get(JSON.stringify(address)) ?? 0) - clock.currentTimeMillisUnsafe()),
        extend: (by: number) =>
          Effect.sync(() => pauses.set(JSON.stringify(address), clock.currentTimeMillisUnsafe() + by))
      })
      const store: Store = { [StoreTypeId]: { pause } }
      const [one, other] = yield* Effect.replicateEffect(Pacing.make({ name: "api", store, maxWait: 0 }), 2)
      yield* one!.with({ key: "secret" })(Effect.succeed(refusal(7)))
      const call = (key: string) => other!.with({ key })(Effect.succeed(plain))
      expect(why(yield* Effect.flip(call("secret")))).toEqual(["ServerQuota", 7000])
      expect(yield* endOf(call("another"))).toBe("ok")
      expect([...pauses.keys()]).toEqual(['{"name":"api","partition":["2bb80d537b1da3e38bd30361aa855686"]}'])
      yield* tick(7000)
      expect(yield* endOf(call("secret"))).toBe("ok")
      expect(yield* defectOf(() => Pacing.make({ store }))).toContain("name is missing")
    })
  )

  it.effect("leaves nothing in flight, queued or asleep, wherever a call is interrupted", () =>
    Effect.gen(function* () {
      for (let ops = 3; ops <= 40; ops++) {
        for (let steps = 0; steps < 12; steps++) {
          const pacing = yield* Pacing.make({ lowQuota: 0 })
          yield* pacing(Effect.succeed(quota(1, 50)))
          const call = pacing(Effect.as(Effect.yieldNow, plain)).pipe(
            Effect.provideService(Scheduler.MaxOpsBeforeYield, ops)
          )
          const fibers = yield* Effect.replicateEffect(start(call), 3)
          yield* Effect.replicateEffect(Effect.yieldNow, steps)
          yield* Fiber.interruptAll(fibers)
          expect([yield* left(pacing), yield* pendingSleeps]).toEqual([[[1, 50_000]], 0])
        }
      }
    })
  )

  it.effect.each(["fixedWindow", "slidingWindow", "tokenBucket"] as const)(
    "draws no refusal from a %s, with responses out of order",
    (algorithm) =>
      Effect.gen(function* () {
        for (const [limit, window, concurrency] of [
          [20, 2000, 10],
          [5, 1000, 5],
          [50, 10_000, 40],
          [1, 1000, 1]
        ] as const) {
          const limiter = yield* RateLimiter.make({ algorithm, limit, window })
          const pacing = yield* Pacing.make()
          const travel = Effect.flatMap(Random.nextIntBetween(1, 120), Effect.sleep)
          const server = Effect.gen(function* () {
            yield* travel
            const status = (yield* endOf(limiter.acquire())) === "ok" ? 200 : 429
            const { available, resetAfter } = (yield* limiter.stats).limits[0]!
            yield* travel
            return { ...quota(Math.floor(available), Math.ceil(millis(resetAfter)! / 1000), limit), status }
          })
          const run = yield* start(Effect.replicateEffect(pacing(server), limit * 8, { concurrency }))
          yield* tick(window * 20)
          expect(statusOf(run)).toBe("ok")
          expect((yield* Fiber.join(run)).filter(({ status }) => status !== 200)).toEqual([])
        }
      }).pipe(Random.withSeed(algorithm))
  )

  it.effect("refuses bad options", () =>
    Effect.gen(function* () {
      expect(yield* defectOf(() => Pacing.make({ lowQuota: 10 }))).toBe(
        "Invalid options for Pacing: lowQuota is 10, expected a number from 0 up to 1"
      )
    })
  )
})

describe("Pacing's queue", () => {
  it.effect("sends nothing more when its callers are interrupted together", () =>
    Effect.gen(function* () {
      const { answer, launch, sentAt } = callers(yield* Pacing.make())
      yield* launch(1)
      yield* answer(0, refusal(1))
      const batch = yield* launch(5)
      yield* tick(1000)
      yield* Fiber.interruptAll(batch)
      yield* settle
      expect(sentAt).toEqual([0, 1000])
    })
  )
})

describe("Pacing around an SDK", () => {
  const sdkError = (fields: object) => Object.assign(new Error("refused"), fields)

  it.effect.each([
    [{ status: 429, headers: new Headers({ "retry-after": "5" }) }, 5000],
    [{ cause: sdkError({ statusCode: 429, responseHeaders: { "retry-after": "5" } }) }, 5000],
    [{ status: 429, retryAfter: 5 }, 5000],
    [{ status: 400, headers: { "retry-after": "5" } }, 0]
  ] as const)("holds the next call for as long as its error asks (%#)", ([fields, wait]) =>
    Effect.gen(function* () {
      const pacing = yield* Pacing.make()
      yield* endOf(pacing(Effect.fail(sdkError(fields))))
      const { launch, sentAt } = callers(pacing)
      yield* Effect.andThen(launch(1), tick(10_000))
      expect(sentAt).toEqual([wait])
    })
  )
})

it.effect("Pacing does not believe the quota of a response that a cache has kept", () =>
  Effect.gen(function* () {
    const pacing = yield* Pacing.make()
    const spent = (age: string) => Effect.succeed({ status: 200, headers: { ratelimit: '"q";r=0;t=60', age } })
    yield* pacing(spent("30"))
    expect(yield* left(pacing)).toEqual([])
    yield* pacing(spent("0"))
    expect(yield* left(pacing)).toEqual([[0, 60_000]])
  })
)
