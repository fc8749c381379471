/** No one answer shuts the client for long, and no long job is cut short. */
import { describe, expect, it } from "@effect/vitest"
import { Clock, Effect, Fiber, Random } from "effect"
import { HttpBody, HttpClientRequest } from "effect/http"
import { ResilientHttp } from "effect-resilience/http"
import { VirtualTime } from "../../../src/testing/internal/virtualTime.ts"
import { scripted } from "../support.ts"

const api = "http://api.test/"
const [minute, hour] = [60_000, 3_600_000]
const epoch = 1_800_000_000_000

type Request = HttpClientRequest.HttpClientRequest
type Server = (time: number, request: Request, index: number) => ResponseInit

interface Scene {
  /** The status, or the error's tag. */
  readonly call: (request?: Request) => Effect.Effect<number | string>
  /** Calls every `gap` until `until`, and gives the times at which a call got a 200. */
  readonly poll: (gap: number, until: number, request?: Request) => Effect.Effect<Array<number>>
  readonly time: VirtualTime
  readonly seen: Array<{ readonly time: number; readonly status: number; readonly url: string }>
  /** Only the wall clock goes on meanwhile. */
  readonly sleepMachine: (millis: number) => void
}

const play = (
  server: Server,
  options: ResilientHttp.Options,
  script: (scene: Scene) => Effect.Effect<void>,
  seeds = [1, 2, 3]
) =>
  Effect.forEach(seeds, (seed) => {
    const time = new VirtualTime()
    const seen: Scene["seen"] = []
    let slept = 0
    const { client } = scripted((request) =>
      Effect.gen(function* () {
        yield* Effect.sleep(yield* Random.nextBetween(10, 40))
        const init = server(time.now + slept, request, seen.length)
        seen.push({ time: time.now, status: init.status ?? 200, url: request.url })
        yield* Effect.sleep(yield* Random.nextBetween(10, 40))
        return init
      })
    )
    const program = Effect.gen(function* () {
      const http = yield* ResilientHttp.make(client, options)
      const call: Scene["call"] = (request = HttpClientRequest.get(api)) =>
        Effect.match(http.execute(request), { onSuccess: ({ status }) => status, onFailure: ({ _tag }) => _tag })
      const poll: Scene["poll"] = Effect.fnUntraced(function* (gap, until, request) {
        const served = []
        for (; time.now < until; yield* Effect.sleep(gap)) if ((yield* call(request)) === 200) served.push(time.now)
        return served
      })
      yield* script({ call, poll, time, seen, sleepMachine: (millis) => void (slept += millis) })
    })
    const withWallClock = Clock.clockWith((clock) =>
      Effect.provideService(
        program,
        Clock.Clock,
        Object.assign(clock, { currentTimeMillisUnsafe: () => epoch + time.now + slept })
      )
    )
    return time.run(withWallClock.pipe(Random.withSeed(seed), Effect.withTracerEnabled(false)))
  })

const refusal = (retryAfter: number, more: Record<string, string> = {}, status = 429) => ({
  status,
  headers: { "retry-after": `${retryAfter}`, ...more }
})
const left = (limit: number, remaining: number, reset: number | string, suffix = "") => ({
  [`x-ratelimit-limit${suffix}`]: `${limit}`,
  [`x-ratelimit-remaining${suffix}`]: `${remaining}`,
  [`x-ratelimit-reset${suffix}`]: `${reset}`
})
const refused = (seen: Scene["seen"]) => seen.filter(({ status }) => status !== 200)

/** A fixed window. `speak` is given what is left, and the seconds until the reset. */
const windowOf = (
  limit: number,
  window: number,
  speak: (remaining: number, reset: number) => Record<string, string>
): Server => {
  let [end, used] = [0, 0]
  return (time) => {
    if (time >= end) [end, used] = [time + window, 0]
    const status = ++used <= limit ? 200 : 429
    return { status, headers: speak(Math.max(0, limit - used), Math.ceil((end - time) / 1000)) }
  }
}

/** A server for each seed. */
const fresh = (make: () => Server): Server => {
  let server = make()
  return (time, request, index) => (index === 0 ? (server = make()) : server)(time, request, index)
}

describe.each([500, 502, 504, 529])("The Retry-After of one %i", (status) => {
  const once =
    (seconds: number, more = {}): Server =>
    (_, __, index) =>
      index === 0 ? refusal(seconds, more, status) : {}

  it.live.each([{}, left(1000, 900, 60)])("holds no other call: %j", (more) =>
    play(
      once(200, more),
      {},
      Effect.fnUntraced(function* ({ call, time }) {
        expect([yield* call(), yield* call(), yield* call()]).toEqual([status, 200, 200])
        expect(time.now).toBeLessThan(1000)
      })
    )
  )

  it.live("holds a call of a batch for minutes, though it is an hour", () =>
    play(
      once(3600),
      { preset: "batch" },
      Effect.fnUntraced(function* ({ call, time }) {
        expect([yield* call(), Math.round(time.now / minute)]).toEqual([200, 4])
      })
    )
  )

  it.live.each([{}, left(1000, 900, 60)])("holds that call's retry: %j", (more) =>
    play(
      once(5, more),
      {},
      Effect.fnUntraced(function* ({ call, seen }) {
        expect(yield* call()).toBe(200)
        expect(seen[1]!.time).toBeGreaterThan(5000)
      })
    )
  )
})

describe.each(["interactive", "batch", "sdk"] as const)("Under %s, a server that is free after a minute", (preset) => {
  it.live.each([
    ["an epoch", refusal(epoch / 1000 + 60, left(100, 0, 60)), 2],
    ["an epoch in milliseconds", refusal(epoch + minute), 2],
    ["milliseconds beside a reset", refusal(minute, left(100, 0, 60)), 2],
    ["milliseconds", refusal(4000), 5],
    ["a day", refusal(86_400, { "x-rate-limit-reset-tokens": "60" }), 5],
    ["an hour, with a 503", refusal(3600, {}, 503), 5],
    ["a reset in milliseconds", { status: 429, headers: left(100, 0, minute) }, 5]
  ] as const)("is called again soon, though it asked for %s", ([, answer, minutes]) =>
    play(
      (time) => (time < minute ? answer : {}),
      { preset },
      Effect.fnUntraced(function* ({ poll, seen }) {
        const served = yield* poll(5000, 10 * minute)
        expect(served[0]).toBeLessThan(minutes * minute)
        expect(served.length).toBeGreaterThan(55)
        expect(refused(seen)).toHaveLength(1)
      })
    )
  )
})

describe("A long pause", () => {
  it.live("that is true draws one call now and then, at growing gaps", () =>
    play(
      (time) => (time < hour ? refusal(Math.ceil((hour - time) / 1000)) : {}),
      {},
      Effect.fnUntraced(function* ({ poll, seen }) {
        yield* Effect.all([poll(1000, hour - 10_000), poll(1000, hour - 10_000)], { concurrency: 2 })
        const gaps = seen.slice(2, 16).map(({ time }, index) => Math.round((time - seen[index + 1]!.time) / 30_000) / 2)
        expect(gaps).toEqual([1.5, 2.5, ...Array.from({ length: 12 }, () => 4.5)])
      })
    )
  )

  it.live("of a few minutes draws none", () =>
    play(
      (time) => (time < 200_000 ? refusal(200) : {}),
      {},
      Effect.fnUntraced(function* ({ poll, seen }) {
        yield* poll(1000, 5 * minute)
        expect(refused(seen)).toHaveLength(1)
      })
    )
  )

  const prompt = (size: number) => HttpClientRequest.post(api, { body: HttpBody.text("x".repeat(size)) })
  const tenant = (name: string) => HttpClientRequest.get(api, { headers: { "x-shop": name } })

  it.live.each([
    ["an oversized prompt", prompt(100_000), prompt(100), refusal(86_400)],
    ["one tenant", tenant("a"), tenant("b"), refusal(86_400)],
    ["one tenant's figures", tenant("a"), tenant("b"), { status: 429, headers: left(100, 0, 86_400) }]
  ] as const)("for %s, who keeps calling, soon stops holding the others", ([, bad, good, answer]) =>
    play(
      (_, { body, headers }) =>
        headers["x-shop"] === "a" || (body._tag === "Uint8Array" && body.contentLength > 1000) ? answer : {},
      {},
      Effect.fnUntraced(function* ({ call, poll }) {
        yield* call(bad)
        const [, served] = yield* Effect.all([poll(2000, 2 * hour, bad), poll(10_000, 2 * hour, good)], {
          concurrency: 2
        })
        expect(served[0]).toBeLessThan(2 * minute)
        expect(served.length).toBeGreaterThan(700)
      })
    )
  )

  it.live("holds for one of Xero's tenants, whatever the token", () =>
    play(
      (_, { headers }) => (headers["xero-tenant-id"] === "a" ? refusal(3600, { "x-daylimit-remaining": "0" }) : {}),
      {},
      Effect.fnUntraced(function* ({ call }) {
        const ask = ([name, token]: string) =>
          call(HttpClientRequest.get(api, { headers: { "xero-tenant-id": name!, authorization: token! } }))
        expect(yield* Effect.forEach(["a1", "b1", "b1", "a2"], ask)).toEqual([429, 200, 200, "RateLimiterRejected"])
      })
    )
  )

  it.live("is asked for by a ban with status 418", () =>
    play(
      (time) => (time < 2 * minute ? refusal(120, {}, 418) : {}),
      {},
      Effect.fnUntraced(function* ({ poll, seen }) {
        expect((yield* poll(1000, 3 * minute))[0]).toBeLessThan(2 * minute + 1000)
        expect(refused(seen)).toHaveLength(1)
      })
    )
  )
})

describe("A stated quota", () => {
  it.live.each([10_000, hour])("with a reset of 9999h holds no longer than a maxPause of %i", (maxPause) =>
    play(
      (_, __, index) => ({
        headers: index === 0 ? left(100, 0, "9999h", "-requests") : left(100, 99, "1s", "-requests")
      }),
      { pacing: { maxPause } },
      Effect.fnUntraced(function* ({ poll }) {
        const served = yield* poll(1000, 10 * minute)
        expect(served[1]).toBeLessThan(Math.min(maxPause + 1000, 2 * minute))
        expect(served.length).toBeGreaterThan(450)
      })
    )
  )

  it.live.each([
    ["interactive", 100_000, 20],
    ["batch", 100_000, 4],
    ["batch", 800_000, 1],
    ["interactive", 3000, 1]
  ] as const)("under %s, with %i of a day's tokens left, holds no call on a guessed cost", ([preset, first, atOnce]) =>
    play(
      (_, __, index) => {
        const remaining = first - 500 * index
        return { headers: left(1e6, remaining, `${(1e6 - remaining) * 86.4}ms`, "-tokens") }
      },
      { preset },
      Effect.fnUntraced(function* ({ call, time }) {
        yield* call()
        yield* Effect.replicateEffect(call(), atOnce, { concurrency: "unbounded" })
        yield* call()
        expect(time.now).toBeLessThan(240)
      })
    )
  )

  it.live.each([50, 3000])("is back when the machine has slept past its reset in %i s", (reset) =>
    play(
      (time) => ({ headers: left(100, time < hour ? 0 : 99, reset) }),
      {},
      Effect.fnUntraced(function* ({ call, sleepMachine }) {
        expect([yield* call(), yield* call()]).toEqual([200, "RateLimiterRejected"])
        sleepMachine(8 * hour)
        expect(yield* Effect.all([call(), call(), call()], { concurrency: 3 })).toEqual([200, 200, 200])
      })
    )
  )

  it.live.each([
    [
      "Mistral",
      minute,
      (left: number) => ({ "x-ratelimit-limit-req-minute": "30", "x-ratelimit-remaining-req-minute": `${left}` })
    ],
    [
      "Tomorrow.io",
      1000,
      (left: number) => ({ "x-ratelimit-limit-second": "30", "x-ratelimit-remaining-second": `${left}` })
    ],
    ["Xero", minute, (left: number) => ({ "x-minlimit-remaining": `${left}` })],
    [
      "HubSpot",
      10_000,
      (left: number) => ({
        "x-hubspot-ratelimit-max": "30",
        "x-hubspot-ratelimit-remaining": `${left}`,
        "x-hubspot-ratelimit-interval-milliseconds": "10000"
      })
    ]
  ] as const)("of %s, which has no reset, draws no refusal", ([, window, speak]) =>
    play(
      fresh(() => windowOf(30, window, speak)),
      { preset: "batch" },
      Effect.fnUntraced(function* ({ call, seen, time }) {
        yield* Effect.replicateEffect(call(), 300, { concurrency: 10 })
        expect([seen.length, refused(seen)]).toEqual([300, []])
        expect(time.now).toBeLessThan(1.25 * 9 * window)
      })
    )
  )
})

describe("A batch", () => {
  const stated = (limit: number) =>
    fresh(() => windowOf(limit, minute, (remaining, reset) => left(limit, remaining, reset)))

  it.live.each([
    [3000, 30, {}],
    [3000, 30, { totalTimeout: "2 hours" }],
    [2500, 5, {}],
    [2500, 30, { rateLimiter: { limit: 5, window: minute } }],
    [2500, 5, { concurrency: { limit: 3 } }]
  ] as const)(
    "of %i calls under a stated %i a minute, with %j, draws no refusal and loses no call",
    ([calls, limit, options]) =>
      play(
        stated(limit),
        { preset: "batch", ...options },
        Effect.fnUntraced(function* ({ call, seen }) {
          const endings = yield* Effect.replicateEffect(call(), calls, { concurrency: "unbounded" })
          expect([new Set(endings), refused(seen).length]).toEqual([new Set([200]), 0])
        })
      )
  )

  it.live.each([
    { ...refusal(60), calls: 2500 },
    { status: 502, calls: 200 }
  ])("ends two hours after it has last got on, at a $status", ({ calls, ...answer }) =>
    play(
      (time) => (time < hour ? { headers: left(1, 0, 60) } : answer),
      { preset: "batch" },
      Effect.fnUntraced(function* ({ call, time }) {
        const endings = yield* Effect.replicateEffect(call(), calls, { concurrency: "unbounded" })
        expect(endings.filter((ending) => ending === 200).length).toBeGreaterThan(55)
        expect(time.now).toBeLessThan(3 * hour + 5 * minute)
      }),
      [1]
    )
  )

  it.live.each([{ status: 429 }, refusal(1), refusal(20)])("gives up a call that can never pass, with %j", (answer) =>
    play(
      (_, { url }) => (url.endsWith("1") ? answer : {}),
      { preset: "batch" },
      Effect.fnUntraced(function* ({ call, poll, seen }) {
        const doomed = yield* Effect.forkChild(call(HttpClientRequest.get(`${api}items/1`)))
        const served = yield* poll(500, hour, HttpClientRequest.get(`${api}items/2`))
        expect([yield* Fiber.join(doomed), refused(seen).length]).toEqual([429, 80])
        expect(served.length).toBeGreaterThan(2400)
      })
    )
  )
})

describe("Behind thousands of calls that wait in a batch,", () => {
  const as = (authorization: string) => HttpClientRequest.get(api, { headers: { authorization } })
  const spentForA: Server = (_, { headers }) => ({ headers: left(1, headers["authorization"] === "A" ? 0 : 1, 60) })

  it.live("those of another credential go at once, and an interrupted job leaves room for the next", () =>
    play(
      spentForA,
      { preset: "batch" },
      Effect.fnUntraced(function* ({ call, time }) {
        for (const round of [0, 1]) {
          const job = yield* Effect.forkChild(Effect.replicateEffect(call(as("A")), 3000, { concurrency: "unbounded" }))
          yield* Effect.sleep(5000)
          expect(yield* call(as(`B${round}`))).toBe(200)
          expect(time.now).toBeLessThan(5200 * (round + 1))
          yield* Fiber.interrupt(job)
        }
        expect([yield* call(as("A")), time.now < 62_000]).toEqual([200, true])
      })
    )
  )
})
