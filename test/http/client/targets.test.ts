import { inspect } from "node:util"
import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber, Layer, Redacted } from "effect"
import { FetchHttpClient, HttpClient } from "effect/http"
import { Bulkhead } from "effect-resilience"
import { PipelineConfig, Registry } from "effect-resilience/config"
import { ResilientFetch, ResilientHttp } from "effect-resilience/http"
import { start, statusOf, tick, times } from "../../support/tools.ts"
import { type Answer, drop, endless, eventually, plainClient, quickly, reply, scripted, serve } from "../support.ts"

const api = "http://api.test"
type Targets = ReadonlyArray<ResilientHttp.TargetOptions>
const inTiers = (...targets: Targets) => ({ [api]: targets.map((target, tier) => ({ ...target, tier })) })
const fetchWith = (...targets: Targets) => ResilientFetch.make({ ...quickly, targets: inTiers(...targets) })
const post = { method: "POST", body: "order" }

const closed = async () => {
  const server = await serve(200)
  await server.close()
  return server.url
}

describe("With targets,", () => {
  it("a request keeps its path and body, and each target gets its own headers alone", async () => {
    const [a, b] = [await serve(401), await serve(200)]
    const fetch = fetchWith(
      { origin: a.url, headers: { "X-Key": "a", authorization: "a" } },
      { origin: b.url, headers: { "api-key": Redacted.make("b") } }
    )
    expect((await fetch(new Request(`${api}/v1/x?y=1`, { ...post, headers: { authorization: "own" } }))).status).toBe(
      200
    )
    const got = [...a.seen, ...b.seen].map(({ body, headers, url }) => [
      url,
      body,
      headers.authorization,
      headers["x-key"],
      headers["api-key"]
    ])
    expect(got).toEqual([
      ["/v1/x?y=1", "order", "a", "a", undefined],
      ["/v1/x?y=1", "order", "own", undefined, "b"]
    ])
  })

  it("a write moves on from a refused connection and a 429, but not from a 500", async () => {
    const [limited, failing, last] = [
      await serve(reply(429, { "retry-after": "20" })),
      await serve(500),
      await serve(200)
    ]
    const fetch = fetchWith(...[await closed(), limited.url, failing.url, last.url].map((origin) => ({ origin })))
    expect([(await fetch(api, post)).status, last.seen.length]).toEqual([500, 0])
    await fetch(api, post)
    expect([limited.seen.length, failing.seen.length, (await fetch(api)).status]).toEqual([1, 2, 200])
  })

  it("a caller's own bad credential goes to one target, and rests none", async () => {
    const [a, b] = [await serve(401), await serve(200)]
    const fetch = fetchWith({ origin: a.url }, { origin: b.url })
    for (let call = 0; call < 10; call++) expect((await fetch(api)).status).toBe(401)
    expect(b.seen).toEqual([])
  })

  it("a target that cuts its bodies off is rested", async () => {
    const cutting = await serve((response) => response.writeHead(200).write("a", () => response.destroy()))
    const fetch = fetchWith({ origin: cutting.url }, { origin: (await serve(200)).url })
    for (let call = 0; call < 30; call++) await (await fetch(api)).text().catch(() => {})
    expect(cutting.seen.length).toBeLessThan(10)
  })

  it("a target is busy until its body has ended or is cancelled", async () => {
    const [streaming, other] = [await serve(endless(200)), await serve(endless(200))]
    const fetch = ResilientFetch.make({ targets: { [api]: [streaming.url, other.url] } })
    const open = []
    for (let call = 0; call < 10; call++) open.push(await fetch(api))
    expect(Math.abs(streaming.seen.length - 5)).toBeLessThan(2)
    await Promise.all(open.map((response) => response.body!.cancel()))
    await eventually(() => expect([...streaming.seen, ...other.seen].every(({ closed }) => closed)).toBe(true))
  })

  it("a target whose bodies break off is rested, though its headers are sound", async () => {
    const cutOff: Answer = (response) =>
      response.writeHead(200, { "content-length": 99 }).write("x", () => response.destroy())
    const [broken, sound] = [await serve(cutOff), await serve(200)]
    const fetch = fetchWith({ origin: broken.url }, { origin: sound.url })
    const texts = []
    for (let i = 0; i < 30; i++)
      texts.push(
        await fetch(api)
          .then((response) => response.text())
          .catch(() => "cut")
      )
    expect([texts[0], texts.slice(-10)]).toEqual(["cut", Array(10).fill("status 200")])
  })

  it("a keyed write stays with the account that may have acted on it", async () => {
    const server = await serve(500, 200)
    const fetch = fetchWith(...["a", "b"].map((authorization) => ({ origin: server.url, headers: { authorization } })))
    await fetch(api, { ...post, headers: { "idempotency-key": "k" } })
    expect(server.seen.map(({ headers }) => headers.authorization)).toEqual(["a", "a"])
  })

  it("a redirect takes no header of a target to another origin", async () => {
    const elsewhere = await serve(200)
    const moved = await serve(reply(307, { location: elsewhere.url }))
    const targets = inTiers({ origin: moved.url, headers: { "x-api-key": "secret" } })
    const wrapped = ResilientFetch.make({ targets, fetch: (input, init) => fetch(input, init) })
    const effect = Effect.flatMap(ResilientHttp.make(plainClient, { targets }), (http) => http.get(api))
    const answers = [await ResilientFetch.make({ targets })(api), await wrapped(api), await Effect.runPromise(effect)]
    expect([answers.map(({ status }) => status), elsewhere.seen.map(({ headers }) => headers["x-api-key"])]).toEqual([
      [200, 307, 307],
      [undefined]
    ])
  })

  it.live.each([true, false])("no response or error prints a header of a target (traced: %s)", (isTraced) =>
    Effect.gen(function* () {
      const server = yield* Effect.promise(() => serve(503, 200, 400, drop))
      const targets = inTiers({ origin: server.url, headers: { "api-key": "secret" } })
      const client = HttpClient.filterStatusOk(plainClient)
      const http = yield* ResilientHttp.make(client, { retry: { delay: 1, maxRetries: 1 }, targets })
      const exits = yield* Effect.withTracerEnabled(Effect.replicateEffect(Effect.exit(http.get(api)), 3), isTraced)
      expect(exits.map(({ _tag }) => _tag)).toEqual(["Success", "Failure", "Failure"])
      expect(server.seen.map(({ headers }) => headers["api-key"])).toEqual(Array(5).fill("secret"))
      expect(JSON.stringify(exits) + inspect(exits, { depth: 9 })).not.toContain("secret")
    })
  )

  it.live(
    "the settings of Effect's client still hold, and a GET moves on from a refused connection with no retry",
    () =>
      Effect.gen(function* () {
        const [dead, live] = yield* Effect.promise(async () => [await closed(), await serve(200)] as const)
        const settings = Layer.succeed(FetchHttpClient.RequestInit, { headers: { "x-layer": "1" } })
        const client = yield* Effect.provide(HttpClient.HttpClient, Layer.provide(FetchHttpClient.layer, settings))
        const http = yield* ResilientHttp.make(client, {
          retry: false,
          targets: inTiers({ origin: dead }, { origin: live.url, headers: { "x-key": "k" } })
        })
        yield* http.get(api)
        expect(live.seen[0]!.headers).toMatchObject({ "x-layer": "1", "x-key": "k" })
      })
  )

  it.effect.each([{}, { key: "account" }, { preset: "batch" }, { preset: "sdk" }, { pacing: false }] as const)(
    "a wait holds for one key of an origin alone, which is used again afterwards: %j",
    (options) =>
      Effect.gen(function* () {
        const { client, sent } = scripted((_, index) =>
          Effect.succeed(index === 0 ? { status: 429, headers: { "retry-after": "20" } } : {})
        )
        const targets = inTiers(...["a", "b"].map((authorization) => ({ origin: api, headers: { authorization } })))
        const http = yield* ResilientHttp.make(client, { ...options, readAhead: false, targets })
        yield* times(3, http.get(api))
        yield* Effect.andThen(tick(25_000), http.get(api))
        expect(sent.map(({ headers }) => headers["authorization"]).join("")).toBe("abbba")
      })
  )

  it.effect("a call waits for the client's concurrency once, and not at each target", () =>
    Effect.gen(function* () {
      const { client } = scripted(() => Effect.never)
      const targets = inTiers({ origin: "http://a.test" }, { origin: "http://b.test" })
      const concurrency = yield* Bulkhead.make({ limit: 1, queueLimit: 9, maxWait: 100 })
      const http = yield* ResilientHttp.make(client, { targets, concurrency })
      const [, second] = yield* times(2, start(http.get(api)))
      yield* tick(100)
      expect(statusOf(second!)).toBe("BulkheadRejected")
    })
  )

  it.effect("a call waits for the quota that is back first, if all are spent", () =>
    Effect.gen(function* () {
      const { client, sent } = scripted(({ url }) =>
        Effect.succeed({ headers: { ratelimit: `"q";r=0;t=${url.includes("a.test") ? 3 : 20}` } })
      )
      const http = yield* ResilientHttp.make(client, {
        targets: inTiers({ origin: "http://a.test" }, { origin: "http://b.test" })
      })
      yield* times(2, http.get(api))
      const third = yield* start(http.get(api))
      yield* Effect.andThen(tick(4000), Fiber.join(third))
      expect(sent.map(({ url }) => url[7]).join("")).toBe("aba")
    })
  )

  it.each([
    [[], "a list of 1 to 10000 targets"],
    [["http://user:secret@a.test"], "an origin with no path"],
    [[{ origin: api, headers: { key: "secret\nmore" } }], "a text of one line"],
    [[{ origin: api, headers: { key: undefined } }], "headers.key"],
    [[{ origin: api, headers: "secret" }], "an object of texts"],
    [[{ origin: api, wieght: 1 }], "wieght"]
  ])("%j is refused, and no secret is repeated", (list, message) => {
    const make = () => ResilientFetch.make({ targets: { [api]: list as never } })
    expect(make).toThrow(message)
    expect(make).not.toThrow("secret")
  })
})

it.effect("Targets from a file keep their state through a reload, and a snapshot hides their headers", () =>
  Effect.gen(function* () {
    const file = (...keys: Array<string>) =>
      PipelineConfig.parse(
        `http:\n  api:\n    targets:\n      ${api}:\n${keys.map((key, tier) => `        - { origin: "${api}", tier: ${tier}, headers: { Authorization: ${key} } }\n`).join("")}`,
        "yaml"
      )
    const registry = yield* Registry.make(yield* file("secret-a", "{ use: b }"), {
      attach: { b: Redacted.make("secret-b") }
    })
    const { client, sent } = scripted(({ headers }) =>
      Effect.succeed({ status: headers["authorization"] === "secret-a" ? 401 : 200 })
    )
    const http = yield* ResilientHttp.make(client, { configured: yield* registry.http("api") })
    yield* times(9, http.get(api))
    yield* registry.update(yield* file("secret-a", "secret-c", "{ use: b }"))
    const { config } = yield* registry.snapshot
    yield* registry.update(config)
    yield* http.get(api)
    expect(sent.slice(-2).map(({ headers }) => headers["authorization"])).toEqual(["secret-b", "secret-c"])
    expect(JSON.stringify(config)).not.toContain("secret")
    expect((yield* Effect.flip(registry.update(JSON.parse(JSON.stringify(config))))).message).toContain(
      "in place of the secret"
    )
  })
)
