import { Effect } from "effect"
import { Bulkhead, CircuitBreaker, Keyed, RateLimiter, Timeout } from "effect-resilience"
import { describe, expect, it } from "vitest"
import { eventually } from "../support.ts"
import { frameworks, get, header, held, ok, statuses, streaming, virtualTime } from "./frameworks.ts"

const perMinute = (limit: number) => RateLimiter.make({ name: "api", limit, window: "1 minute" })
const statsOf = (bulkhead: Pick<Bulkhead.Bulkhead, "stats">) => Effect.runSync(bulkhead.stats)

describe.each(frameworks)("HttpLimit on $name", ({ serve }) => {
  it("states each client's quota, and refuses with a 429 and a problem", async () => {
    const { context } = await virtualTime()
    const url = await serve(
      Keyed.make(() => perMinute(1)),
      {},
      ok,
      context
    )
    const quota = { ratelimit: '"api";r=0;t=60', "ratelimit-policy": '"api";q=1;w=60' }
    expect(await get(url)).toMatchObject({ status: 200, headers: quota, body: "ok" })
    const { body, headers, status } = await get(url)
    expect([status, headers]).toMatchObject([429, { ...quota, "retry-after": "60" }])
    expect(headers["content-type"]).toMatch(/^application\/problem\+json/)
    expect(JSON.parse(body)).toEqual({
      type: "https://iana.org/assignments/http-problem-types#quota-exceeded",
      title: "Quota exceeded",
      status: 429,
      "violated-policies": ["api"]
    })
  })

  it("gives as t the time until a bucket has another permit, which Retry-After never undercuts", async () => {
    const { context } = await virtualTime()
    const bucket = RateLimiter.make({ name: "api", algorithm: "tokenBucket", limit: 10, window: "10 minutes" })
    const url = await serve(bucket, { cost: (request) => Number(header(request, "x-cost")) }, ok, context)
    const sent = []
    for (const cost of ["0", "10", "1", "0.5", "3"]) {
      const { headers } = await get(url, { "x-cost": cost })
      sent.push([headers["ratelimit"], headers["retry-after"]])
    }
    const spent = '"api";r=0;t=60'
    expect(sent).toEqual([
      ['"api";r=10;t=0', undefined],
      [spent, undefined],
      [spent, "60"],
      [spent, "60"],
      [spent, "180"]
    ])
  })

  it("waits for a key, a cost and a skip that are promises or Effects", async () => {
    const url = await serve(
      Keyed.make(() => perMinute(3)),
      {
        key: async (request) => header(request, "x-user"),
        cost: () => Effect.as(Effect.yieldNow, 2),
        skip: async (request) => header(request, "x-admin") === "yes"
      },
      ok
    )
    expect(await statuses(url, { "x-user": "a" }, { "x-user": "b" }, { "x-user": "a" })).toEqual([200, 200, 429])
    const { headers, status } = await get(url, { "x-user": "a", "x-admin": "yes" })
    expect([status, headers["ratelimit"]]).toEqual([200, undefined])
  })

  it("lets no request pass whose key has failed", async () => {
    const key = () => Promise.reject(undefined)
    const url = await serve(
      Keyed.make(() => perMinute(3)),
      { key },
      ok
    )
    expect(await statuses(url, {})).toEqual([500])
  })

  it("can count only the logins that fail", async () => {
    const answers = [200, 200, 401, 200, 401]
    const login = () => new Response(null, { status: answers.shift()! })
    const url = await serve(perMinute(2), { actualCost: (status) => (status < 400 ? 0 : 1) }, login)
    expect(await statuses(url, {}, {}, {}, {}, {}, {})).toEqual([200, 200, 401, 200, 401, 429])
  })

  it.each([
    ["Slow down", "text/plain", "Slow down"],
    [{ error: "slow" }, "application/json", '{"error":"slow"}']
  ])("refuses with the message %j", async (message, type, body) => {
    const url = await serve(perMinute(1), { message: () => message }, ok)
    await get(url)
    expect(await get(url)).toMatchObject({
      status: 429,
      body,
      headers: { "content-type": expect.stringContaining(type), "retry-after": expect.any(String) }
    })
  })

  it("holds a permit until a streamed response has ended", async () => {
    const bulkhead = Effect.runSync(Bulkhead.make({ limit: 1 }))
    const { end, handler } = streaming()
    const url = await serve(bulkhead, {}, handler)
    const first = await fetch(url)
    expect(await statuses(url, {})).toEqual([503])
    end()
    expect(await first.text()).toBe("first")
    await eventually(() => expect(statsOf(bulkhead).inUse).toBe(0))
  })

  it("frees the place of a client who leaves, in the queue, before the response or during it", async () => {
    const bulkhead = Effect.runSync(Bulkhead.make({ limit: 1, queueLimit: 1 }))
    const { handler, waiting } = held()
    const url = await serve(bulkhead, {}, handler)
    const send = async (stats: object) => {
      const controller = new AbortController()
      const response = fetch(url, controller).catch(() => {})
      await eventually(() => expect(statsOf(bulkhead)).toMatchObject(stats))
      return { response, leave: () => controller.abort() }
    }
    const [first, second] = [await send({ inUse: 1 }), await send({ queued: 1 })]
    second.leave()
    await eventually(() => expect(statsOf(bulkhead)).toMatchObject({ inUse: 1, queued: 0 }))
    const third = await send({ queued: 1 })
    first.leave()
    await eventually(() => expect(waiting).toHaveLength(2))
    waiting[1]!(streaming().handler())
    await third.response
    expect(statsOf(bulkhead).inUse).toBe(1)
    third.leave()
    await eventually(() => expect(statsOf(bulkhead).inUse).toBe(0))
  })

  it("does not count a streamed response against an adaptive limit", async () => {
    const url = await serve(Bulkhead.adaptive({ initial: 1, max: 3, queueLimit: 1 }), {}, streaming().handler)
    const responses = [await fetch(url), await fetch(url), await fetch(url)]
    expect(responses.map(({ status }) => status)).toEqual([200, 200, 200])
  })

  it("opens a circuit on the server's faults, and not on the client's", async () => {
    const answers = [404, 404, 500, 500]
    const breaker = CircuitBreaker.make({ consecutiveFailures: 2, breakDuration: "1 hour" })
    const url = await serve(breaker, {}, () => new Response(null, { status: answers.shift()! }))
    expect(await statuses(url, {}, {}, {}, {}, {})).toEqual([404, 404, 500, 500, 503])
  })

  it("ends a request at its timeout, and survives the handler's late answer", async () => {
    const { context, tick } = await virtualTime()
    const { handler, waiting } = held()
    const url = await serve(Timeout.make(1000), {}, handler, context)
    const late = statuses(url, {})
    await eventually(() => expect(waiting).toHaveLength(1))
    await tick(1000)
    expect(await late).toEqual([503])
    waiting[0]!(new Response("late"))
    const next = get(url)
    await eventually(() => expect(waiting).toHaveLength(2))
    waiting[1]!(new Response("in time"))
    expect((await next).body).toBe("in time")
  })

  it("does not cut a response that has begun at the timeout", async () => {
    const { context, tick } = await virtualTime()
    const { end, handler } = streaming()
    const response = await fetch(await serve(Timeout.make(1000), {}, handler, context))
    await tick(5000)
    end()
    expect(await response.text()).toBe("first")
  })
})
