import { describe, expect, it } from "@effect/vitest"
import { Clock, Effect, Fiber } from "effect"
import { Keyed, RateLimiter } from "effect-resilience"
import { ResilientFetch, ResilientHttp } from "effect-resilience/http"
import { HttpClient } from "effect/http"
import { start, statusOf, tick } from "../../support/tools.ts"
import { scripted } from "../support.ts"

const [a, b] = ["http://a.test", "http://b.test"]
const minutes = (count: number) => count * 60_000

/** Each call's status or the tag of its error, and the time at which it ended. */
const outcome = (call: Effect.Effect<{ status: number }, { _tag: string }>) =>
  Effect.zip(
    Effect.match(call, { onSuccess: ({ status }) => status, onFailure: ({ _tag }) => _tag }),
    Clock.currentTimeMillis
  )

const after = <A>(millis: number, effect: Effect.Effect<A>) =>
  Effect.flatMap(start(effect), (fiber) => Effect.andThen(tick(millis), Fiber.join(fiber)))

const all = <A>(count: number, effect: Effect.Effect<A>) =>
  Effect.replicateEffect(effect, count, { concurrency: "unbounded" })

const taking = (millis: number) => scripted(() => Effect.as(Effect.sleep(millis), { status: 200 }))

describe("the batch preset", () => {
  it.effect("sends an upload that takes 12 s once", () =>
    Effect.gen(function* () {
      const { client, sent } = taking(12_000)
      const http = yield* ResilientHttp.make(client, { preset: "batch" })
      expect([yield* after(12_000, outcome(http.put(a))), sent.length]).toEqual([[200, 12_000], 1])
    })
  )

  it.effect("gives an attempt 5 minutes, and lets an option beside it win", () =>
    Effect.gen(function* () {
      const http = yield* ResilientHttp.make(taking(minutes(9)).client, {
        preset: "batch",
        retry: { maxRetries: 1, delay: 0 }
      })
      expect(yield* after(minutes(10), outcome(http.get(a)))).toEqual(["TimeoutRejected", minutes(10)])
    })
  )

  it.effect("spends no retry and no budget on refusals for quota", () =>
    Effect.gen(function* () {
      const { client, sent } = scripted((_, index) =>
        Effect.succeed(index < 20 ? { status: 429, headers: { "retry-after": "120" } } : { status: 201 })
      )
      const http = yield* ResilientHttp.make(client, { preset: "batch", budget: { ratio: 0, minPerSecond: 0 } })
      expect([yield* after(minutes(60), outcome(http.post(a))), sent.length]).toEqual([[201, minutes(40)], 21])
    })
  )

  it.effect("ends the calls to a server that refuses everything for 15 minutes without naming a time", () =>
    Effect.gen(function* () {
      const http = yield* ResilientHttp.make(scripted(() => Effect.succeed({ status: 429 })).client, {
        preset: "batch"
      })
      const ends = yield* after(minutes(120), all(50, outcome(http.get(a))))
      expect(ends.filter(([, time]) => time < minutes(15) || time > minutes(16))).toEqual([])
      expect(ends[0]![0]).toBe(429)
    })
  )

  it.effect("waits for an open circuit", () =>
    Effect.gen(function* () {
      const { client } = scripted((_, index) => Effect.succeed({ status: index < 2 ? 500 : 200 }))
      const circuitBreaker = { consecutiveFailures: 1, breakDuration: minutes(10) }
      const http = yield* ResilientHttp.make(client, { preset: "batch", circuitBreaker })
      const [status, time] = yield* after(minutes(30), outcome(http.get(a)))
      expect([status, Math.round(time / minutes(1))]).toEqual([200, 20])
    })
  )

  it.effect("waits for a place and for its own limiter", () =>
    Effect.gen(function* () {
      const options = {
        preset: "batch",
        concurrency: { limit: 1 },
        rateLimiter: { limit: 2, window: minutes(1) }
      } as const
      const http = yield* ResilientHttp.make(taking(1000).client, options)
      const ends = yield* after(minutes(2), all(3, outcome(http.get(a))))
      expect(ends.map(([status, time]) => [status, Math.floor(time / minutes(1))])).toEqual([
        [200, 0],
        [200, 0],
        [200, 1]
      ])
    })
  )
})

describe("the sdk preset", () => {
  it("gives a rejection as a response", async () => {
    const circuitBreaker = { consecutiveFailures: 1, breakDuration: "1 hour" } as const
    const client = ResilientFetch.make({
      preset: "sdk",
      circuitBreaker,
      fetch: async () => new Response("", { status: 500 })
    })
    expect((await client(a)).status).toBe(500)
    const response = await client(a)
    expect([
      response.status,
      response.headers.get("resilience-rejected"),
      response.headers.get("content-type")
    ]).toEqual([503, "BrokenCircuit", "application/problem+json"])
    expect(Number(response.headers.get("retry-after"))).toBeGreaterThan(3500)
    expect(await response.json()).toMatchObject({ status: 503, error: { type: "BrokenCircuit" } })
  })

  it("is named exactly", () => {
    expect(() => ResilientFetch.make({ preset: "SDK" as never })).toThrow(
      'expected one of "interactive", "batch", "sdk"'
    )
  })
})

describe("rateLimiter", () => {
  it.effect("gives a strategy the key", () =>
    Effect.gen(function* () {
      const rateLimiter = yield* Keyed.make(() => RateLimiter.make({ limit: 1, window: minutes(1) }))
      const http = yield* ResilientHttp.make(scripted(() => Effect.succeed({})).client, { rateLimiter })
      const ends = yield* Effect.forEach([a, b, a], (url) => outcome(http.get(url)))
      expect(ends.map(([status]) => status)).toEqual([200, 200, "RateLimiterRejected"])
    })
  )
})

describe("concurrency", () => {
  for (const [calls, concurrency] of [
    [1000, {}],
    [20, { limit: 5, queueLimit: 100 }]
  ] as const) {
    it.effect(`serves one origin while ${calls} calls wait for another's quota`, () =>
      Effect.gen(function* () {
        const { client } = scripted((_, index) =>
          Effect.succeed(index > 0 ? {} : { headers: { ratelimit: '"a";r=0;t=20' } })
        )
        const http = yield* ResilientHttp.make(client, { concurrency })
        yield* http.get(a)
        const waiting = yield* start(all(calls, outcome(http.get(a))))
        expect(yield* after(1000, outcome(http.get(b)))).toEqual([200, 0])
        yield* tick(29_000)
        expect((yield* Fiber.join(waiting)).filter(([status]) => status !== 200)).toEqual([])
      })
    )
  }

  it.effect("keeps the wait in its queue out of the total timeout, which still ends the call", () =>
    Effect.gen(function* () {
      const { client } = scripted((_, index) => Effect.as(Effect.sleep(index < 9 ? 9000 : Infinity), {}))
      const http = yield* ResilientHttp.make(client, {
        concurrency: { limit: 1, queueLimit: 100 },
        attemptTimeout: false
      })
      const calls = Array.from({ length: 10 }, (_, index) => outcome(http.get(`http://${index}a.test`)))
      const ends = yield* after(minutes(5), Effect.all(calls, { concurrency: "unbounded" }))
      expect(ends.slice(-2)).toEqual([
        [200, 81_000],
        ["TimeoutRejected", 111_000]
      ])
    })
  )
})

describe("a failover from an open circuit", () => {
  it.effect("is not charged to the budget", () =>
    Effect.gen(function* () {
      const { client } = scripted(({ url }) => Effect.succeed({ status: url.startsWith(a) ? 503 : 200 }))
      const http = yield* ResilientHttp.make(client, { hedging: { alternatives: { [a]: [b] } } })
      const ends = yield* after(minutes(10), Effect.replicateEffect(outcome(http.get(a)), 1000))
      expect(ends.filter(([status]) => status !== 200)).toEqual([])
    })
  )
})

describe("a server that hangs", () => {
  const circuitBreaker = { consecutiveFailures: 2 }

  it.effect("opens the circuit under a total timeout alone", () =>
    Effect.gen(function* () {
      const http = yield* ResilientHttp.make(taking(Infinity).client, {
        totalTimeout: 2000,
        circuitBreaker: { maxWait: 0 }
      })
      const errors = yield* after(2000, all(100, Effect.orDie(Effect.flip(http.get(a)))))
      expect(errors[0]).toMatchObject({ _tag: "TimeoutRejected", source: { strategy: "totalTimeout" } })
      expect(yield* outcome(http.get(a))).toEqual(["BrokenCircuit", 2000])
    })
  )

  it.effect("is not assumed from one caller's own haste", () =>
    Effect.gen(function* () {
      const http = yield* ResilientHttp.make(taking(100).client, { circuitBreaker })
      yield* after(50, all(5, outcome(ResilientHttp.withOptions({ totalTimeout: 50 })(http.get(a)))))
      yield* after(50, all(5, outcome(Effect.timeout(http.get(a), 50))))
      expect(yield* after(100, outcome(http.get(a)))).toEqual([200, 200])
    })
  )
})

it.effect("A call's wait for a place does not count towards its total timeout, also later in the day", () =>
  Effect.gen(function* () {
    const options = {
      concurrency: { limit: 1, queueLimit: 5 },
      totalTimeout: 100,
      attemptTimeout: false,
      retry: false
    } as const
    const http = yield* ResilientHttp.make(
      HttpClient.make(() => Effect.never),
      options
    )
    yield* tick(5000)
    const calls = yield* Effect.forEach(["a", "b"], (host) => start(http.get(`http://${host}.test`)))
    yield* tick(199)
    const before = calls.map(statusOf)
    yield* tick(1)
    expect([before, calls.map(statusOf)]).toEqual([
      ["TimeoutRejected", "running"],
      ["TimeoutRejected", "TimeoutRejected"]
    ])
  })
)

it.effect.each([2000, 120_000])("A batch job outlasts an outage of %d ms", (outage) =>
  Effect.gen(function* () {
    const { client } = scripted(() =>
      Effect.map(Clock.currentTimeMillis, (time) => ({ status: time < outage ? 502 : 200 }))
    )
    const http = yield* ResilientHttp.make(client, { preset: "batch" })
    const job = Effect.forEach(Array.from({ length: 200 }), () => outcome(http.get(a)), { concurrency: 20 })
    expect((yield* after(minutes(10), job)).filter(([status]) => status !== 200)).toEqual([])
  })
)
