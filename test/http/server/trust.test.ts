import { setImmediate } from "node:timers/promises"
import { type Context, Duration, Effect } from "effect"
import { Bulkhead, CircuitBreaker, Pipeline, RateLimiter, Retry, Strategy, Timeout } from "effect-resilience"
import { ResilientFetch } from "effect-resilience/http"
import { Guard } from "effect-resilience/promise"
import { describe, expect, it } from "vitest"
import { captureEvents } from "../../support/tools.ts"
import { eventually, serve as serveAnswers } from "../support.ts"
import { frameworks, get, type Handler, header, held, ok, type Options, statuses, virtualTime } from "./frameworks.ts"

const roomy = () => Bulkhead.make({ limit: 100 })
const trusting: Options = { trust: (request) => header(request, "x-stranger") === undefined }
const within = (millis: number) => ({ "resilience-timeout": String(millis) })

/** Answers with what a Guard sees of the request, some turns of the event loop into the handler. */
const reporting = (context: Context.Context<never>): Handler => {
  const spy = Strategy.make({
    kind: "spy",
    run: (_, { execution: { remaining }, priority }) =>
      Effect.succeed(`${priority} ${remaining && Duration.toMillis(remaining)}`)
  })
  const guard = Guard.make(spy, { context })
  return async () => {
    await setImmediate()
    return new Response(await guard.execute(() => ""))
  }
}

/** Answers 500 when the call fails. */
const calling =
  (call: () => Promise<unknown>): Handler =>
  async () => {
    await setImmediate()
    return call().then(
      (result) => new Response(null, { status: result instanceof Response ? result.status : 200 }),
      () => new Response(null, { status: 500 })
    )
  }

const fail = () => Promise.reject(new Error("down"))

describe.each(frameworks)("A trusted caller of $name", ({ serve }) => {
  it("has its deadline and priority seen by promise code, unlike a stranger", async () => {
    const { context } = await virtualTime()
    const url = await serve(roomy(), trusting, reporting(context), context)
    const headers = { ...within(800), "resilience-priority": "critical" }
    const post = { method: "POST", body: "{}" }
    expect([
      (await get(url, headers)).body,
      (await get(url, { ...headers, "x-stranger": "1" })).body,
      (await get(url, { ...headers, "content-type": "application/json" }, post)).body,
      (await get(url)).body
    ]).toEqual(["critical 800", "normal undefined", "critical 800", "normal undefined"])
  })

  it("is believed by nobody unless the server says so", async () => {
    const { context } = await virtualTime()
    const url = await serve(roomy(), {}, reporting(context), context)
    expect((await get(url, { ...within(0), "resilience-priority": "high" })).body).toBe("normal undefined")
  })

  it("keeps its deadline when it skips the limit, and the server's own priority goes first", async () => {
    const { context } = await virtualTime()
    const options: Options = { ...trusting, skip: () => true, priority: async () => "low" as const }
    const url = await serve(roomy(), options, reporting(context), context)
    expect((await get(url, { ...within(800), "resilience-priority": "high" })).body).toBe("low 800")
  })

  it("is not served, nor charged, when its time is up", async () => {
    const url = await serve(RateLimiter.make({ limit: 1, window: "1 hour" }), trusting, ok)
    const { body, headers, status } = await get(url, within(0))
    expect([status, JSON.parse(body)["violated-policies"], headers["x-should-retry"]]).toEqual([
      503,
      ["deadline"],
      undefined
    ])
    expect(await statuses(url, {})).toEqual([200])
  })

  it("leaves the queue at its deadline, and goes first in it by its priority", async () => {
    const { context, run, tick } = await virtualTime()
    const bulkhead = await run(Bulkhead.make({ limit: 1, queueLimit: 3 }))
    const { handler, waiting } = held()
    const url = await serve(bulkhead, trusting, handler, context)
    const responses = []
    for (const headers of [{}, within(100), {}, { "resilience-priority": "high" }]) {
      responses.push(get(url, headers))
      await eventually(async () =>
        expect(await run(bulkhead.stats)).toMatchObject({ inUse: 1, queued: responses.length - 1 })
      )
    }
    await tick(100)
    expect((await responses[1]!).status).toBe(503)
    for (const turn of [0, 1, 2]) {
      await eventually(() => expect(waiting).toHaveLength(turn + 1))
      waiting[turn]!(new Response(`turn ${turn}`))
    }
    expect([(await responses[3]!).body, (await responses[2]!).body]).toEqual(["turn 1", "turn 2"])
  })

  it("ends the handler's Guards at its deadline, which counts against no breaker and no adaptive limit", async () => {
    const { context, run, tick } = await virtualTime()
    const { events, layer } = captureEvents()
    const protection = () => Pipeline.make("p", [CircuitBreaker.make(), Bulkhead.adaptive({ initial: 20 })])
    const guard = Guard.make(protection(), { context, layer })
    const signals: Array<AbortSignal> = []
    const hang = () => guard.execute(({ signal }) => new Promise(() => signals.push(signal)))
    const [breaker, adaptive] = [await run(CircuitBreaker.make()), await run(Bulkhead.adaptive({ initial: 20 }))]
    const url = await serve(Pipeline.make("server", [breaker, adaptive]), trusting, calling(hang), context)
    for (let round = 1; round <= 6; round++) {
      const responses = Array.from({ length: 10 }, () => get(url, within(20_000)).catch(() => {}))
      await eventually(() => expect(signals).toHaveLength(10 * round))
      await tick(20_000)
      await Promise.all(responses)
    }
    expect(signals.filter(({ aborted }) => aborted)).toHaveLength(60)
    expect([await run(breaker.state), await run(adaptive.stats)]).toMatchObject(["Closed", { limit: 20, inUse: 0 }])
    expect(events.filter(({ _tag }) => _tag === "LimitChanged" || _tag === "CircuitOpened")).toEqual([])
  })

  it("ends the handler's Guards if it leaves before its deadline, but not one that cleans up", async () => {
    const guard = Guard.make(roomy())
    const steps: Array<string> = []
    const order = () =>
      guard.execute(() => new Promise(() => steps.push("begun"))).catch(() => guard.execute(() => steps.push("undone")))
    const url = await serve(roomy(), trusting, calling(order))
    const caller = new AbortController()
    get(url, within(600_000), { signal: caller.signal }).catch(() => {})
    await eventually(() => expect(steps).toEqual(["begun"]))
    caller.abort()
    await eventually(() => expect(steps).toEqual(["begun", "undone"]))
  })

  it("leaves a Guard running that outlasts the response", async () => {
    const { context, tick } = await virtualTime()
    const signals: Array<AbortSignal> = []
    const audit = () =>
      Guard.make(roomy(), { context }).execute(({ signal }) => new Promise(() => signals.push(signal)))
    await get(await serve(roomy(), trusting, () => (void audit(), ok()), context), within(100))
    await tick(200)
    expect(signals.map(({ aborted }) => aborted)).toEqual([false])
  })

  it("does not open the server's circuit by being too short of time for a queue of the handler's", async () => {
    const guard = Guard.make(RateLimiter.make({ limit: 1, window: "1 hour", queueLimit: 5 }))
    const breaker = CircuitBreaker.make({ consecutiveFailures: 1, breakDuration: "1 hour" })
    const url = await serve(
      breaker,
      trusting,
      calling(() => guard.execute(() => 1))
    )
    expect(await statuses(url, ...Array(3).fill(within(600_000)))).toEqual([200, 500, 500])
  })

  it.each([
    ["has given up", () => Guard.make(Retry.make({ delay: 0 })).execute(fail), "false"],
    ["has timed out", () => Guard.make(Timeout.make(1)).execute(() => new Promise(() => {})), "false"],
    ["was refused", () => Guard.make(Bulkhead.make({ limit: 1 })).execute(fail, { cost: 2 }), "false"],
    ["has only failed", () => Guard.make(roomy()).execute(fail), undefined]
  ])("hears whether to retry when a call of the handler %s", async (_, call, advice) => {
    const url = await serve(roomy(), trusting, calling(call))
    const responses = [await get(url), await get(url, { "x-stranger": "1" })]
    expect(responses.map(({ headers, status }) => [status, headers["x-should-retry"]])).toEqual([
      [500, advice],
      [500, undefined]
    ])
  })

  it("may retry when the server only sheds load", async () => {
    const url = await serve(RateLimiter.make({ limit: 1, window: "1 hour" }), trusting, ok)
    await get(url)
    const { headers, status } = await get(url)
    expect([status, headers["x-should-retry"]]).toEqual([429, undefined])
  })

  it("sends the last of three services 4 requests, and not 64", async () => {
    const last = await serveAnswers(503)
    const client = () => ResilientFetch.make({ retry: { delay: 1 } })
    let { url } = last
    for (const send of [client(), client()]) {
      const target = url
      url = await serve(
        roomy(),
        trusting,
        calling(() => send(target))
      )
    }
    expect([(await client()(url)).status, last.seen.length]).toEqual([503, 4])
  })
})

it.each([
  [{ "grpc-timeout": "2S" }, "2000"],
  [{ "grpc-timeout": "1500000u" }, "1500"],
  [{ "x-envoy-expected-rq-timeout-ms": "15000" }, "15000"],
  [{ "x-envoy-expected-rq-timeout-ms": "15000", ...within(300), "grpc-timeout": "1M" }, "300"],
  [{ "x-envoy-expected-rq-timeout-ms": "0" }, "undefined"],
  [{ "grpc-timeout": "99999999H" }, "undefined"],
  [{ "grpc-timeout": "5", ...within(300) }, "300"],
  [within(-5), "undefined"],
  [within(NaN), "undefined"],
  [within(1_800_000_000_000), "undefined"],
  [{ "resilience-timeout": "" }, "undefined"],
  [{ "resilience-priority": "urgent" }, "undefined"]
])("The headers %j leave a handler %s ms", async (headers, left) => {
  const { context } = await virtualTime()
  const url = await frameworks[0]!.serve(roomy(), trusting, reporting(context), context)
  expect((await get(url, headers)).body).toBe(`normal ${left}`)
})
