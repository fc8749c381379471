/** A write happens once, and the caller hears what became of it. */
import { describe, expect, it } from "@effect/vitest"
import { Clock, Effect, Stream } from "effect"
import { HttpBody, HttpClientRequest } from "effect/http"
import { RateLimiter } from "effect-resilience"
import { ResilientFetch, ResilientHttp } from "effect-resilience/http"
import { Request as UndiciRequest, fetch as undiciFetch } from "undici"
import { defectOf, start, tick, timed, times } from "../../support/tools.ts"
import { clientWith, listen, quickly, reply, scripted, serve } from "../support.ts"

const url = "http://a.test/"
const keyed = { "idempotency-key": "k1" }
const request = (method: string, headers = {}) => HttpClientRequest.make(method as "PUT")(url, { headers })

/** The ending, the time, and the requests sent. */
const run = (
  sending: HttpClientRequest.HttpClientRequest,
  answer: (index: number) => Effect.Effect<ResponseInit>,
  options: ResilientHttp.Options = {}
) =>
  Effect.gen(function* () {
    const { client, sent } = scripted((_, index) => answer(index))
    const { ending, exit, millis } = yield* timed((yield* ResilientHttp.make(client, options)).execute(sending))
    return { ending: exit._tag === "Success" ? exit.value.status : ending, millis, sent: sent.length }
  })

const firstTakes = (millis: number) => (index: number) => Effect.as(Effect.sleep(index === 0 ? millis : 0), {})
const firstGets = (status: number) => (index: number) => Effect.succeed({ status: index === 0 ? status : 200 })

describe("After a timeout", () => {
  it.effect.each([
    ["GET", {}, {}, 2],
    ["POST", keyed, {}, 2],
    ["PUT", {}, { idempotent: true }, 2],
    ["PUT", {}, {}, 1],
    ["DELETE", {}, {}, 1]
  ] as const)("a %s with %j and %j has been sent %d times", ([method, headers, options, sent]) =>
    Effect.gen(function* () {
      const sending = request(method, headers)
      expect(yield* run(sending, firstTakes(15_000), { attemptTimeout: 10_000, ...options })).toMatchObject({ sent })
      expect(yield* run(sending, firstGets(504), options)).toMatchObject({ sent })
    })
  )

  it.effect.each([
    ["a PUT", request("PUT"), {}],
    ["a POST", request("POST"), {}],
    ["a streamed upload", HttpClientRequest.setBody(request("PUT", keyed), HttpBody.stream(Stream.empty)), {}],
    ["a GET with no retries", request("GET"), { retry: false }]
  ] as const)("nothing would follow %s, so it has the total timeout", ([, sending, options]) =>
    Effect.gen(function* () {
      expect(yield* run(sending, firstTakes(15_000), options)).toEqual({ ending: 200, millis: 15_000, sent: 1 })
      expect(yield* run(sending, firstTakes(15_000), { ...options, attemptTimeout: 10_000 })).toEqual({
        ending: "TimeoutRejected",
        millis: 10_000,
        sent: 1
      })
    })
  )
})

describe("A 409", () => {
  const payment = (millis: number) => (index: number) =>
    index === 0
      ? Effect.as(Effect.sleep(millis), { status: 201 })
      : Effect.map(Clock.currentTimeMillis, (time) => ({ status: time < millis ? 409 : 201 }))

  it.effect.each([
    [12_000, {}],
    [25_000, {}],
    [12_000, { hedging: {} }]
  ] as const)("to our own repeat is waited out for %d ms, with %j", ([millis, options]) =>
    Effect.gen(function* () {
      expect(yield* run(request("POST", keyed), payment(millis), options)).toMatchObject({ ending: 201 })
    })
  )

  it.effect("is the answer if it lasts, if it comes first, or if it follows a refusal", () =>
    Effect.gen(function* () {
      const sending = request("POST", keyed)
      const after = (status: number) => (index: number) => Effect.succeed({ status: index === 0 ? status : 409 })
      expect(yield* run(sending, after(502))).toMatchObject({ ending: 409 })
      expect(yield* run(sending, after(409))).toMatchObject({ ending: 409, sent: 1 })
      expect(yield* run(sending, after(429))).toMatchObject({ ending: 409, sent: 2 })
    })
  )
})

it.effect.each([
  ["PUT", {}, 502, 2],
  ["PUT", { "if-none-match": "*" }, 502, 1],
  ["PUT", { "if-none-match": "*" }, 429, 2],
  ["DELETE", { "if-match": '"v1"' }, 502, 1],
  ["GET", { "if-none-match": '"v1"' }, 502, 2],
  ["DELETE", { "if-unmodified-since": "Sun, 20 Dec 2026 12:00:00 GMT" }, 502, 1],
  ["GET", { dpop: "proof" }, 429, 1],
  ["GET", { "signature-input": 'a=("@method");nonce="1"' }, 503, 1],
  ["GET", { "signature-input": 'a=("@method");created=1' }, 503, 2],
  ["POST", { dpop: "proof", ...keyed }, 503, 1],
  ["GET", { authorization: 'OAuth oauth_nonce="1"' }, 503, 1]
] as const)("A %s with %j that draws a %d is sent %d times", ([method, headers, status, sent]) =>
  Effect.gen(function* () {
    expect(yield* run(request(method, headers), firstGets(status))).toMatchObject({ sent })
  })
)

it.effect.each([
  ["GET", {}, {}, 2],
  ["PUT", {}, { idempotent: true }, 2],
  ["PUT", {}, {}, 1],
  ["POST", keyed, {}, 1]
] as const)("With hedging, a slow %s with %j and %j runs %d at once", ([method, headers, options, sent]) =>
  Effect.gen(function* () {
    const hedged = { hedging: {}, ...options }
    expect(yield* run(request(method, headers), firstTakes(5000), hedged)).toMatchObject({ ending: 200, sent })
    expect(yield* run(request(method, headers), firstGets(502), hedged)).toMatchObject({ ending: 200, sent: 2 })
  })
)

it.for([undefined, null, "", " ", {}])("An Idempotency-Key of %j is no key", async (key) => {
  const server = await serve(500)
  await ResilientFetch.make(quickly)(server.url, { method: "POST", headers: { "Idempotency-Key": key as string } })
  expect(server.seen).toHaveLength(1)
})

it("A request that is signed for each attempt is repeated", async () => {
  const server = await serve(reply(429, { "retry-after": "0" }), 200)
  let proofs = 0
  const signing: typeof fetch = (input, init) => fetch(input, { ...init, headers: { dpop: `proof ${++proofs}` } })
  await ResilientFetch.make({ ...quickly, fetch: signing })(server.url)
  expect(server.seen.map(({ headers }) => headers["dpop"])).toEqual(["proof 1", "proof 2"])
})

describe("A redirect to a server that is down", () => {
  it.for([301, 302, 303, 307, 308])(
    "with a %d places the order once, and leaves the circuit closed",
    async (status) => {
      const down = await serve(200)
      await down.close()
      const shop = await serve(reply(status, { location: down.url }))
      for (const options of [{}, { fetch: undiciFetch as never }]) {
        const client = ResilientFetch.make({ ...quickly, ...options })
        for (let i = 0; i < 10; i++) await expect(client(shop.url, { method: "POST" })).rejects.toThrow("fetch failed")
        expect(Effect.runSync((await client.breaker(shop.url))!.health).failures).toBe(0)
      }
      expect(shop.seen).toHaveLength(20)
    }
  )

  it("is not retried when the server itself restarts, as a refusal before any redirect is", async () => {
    const shop = await listen((_, response) =>
      response.writeHead(303, { location: "/done", connection: "close" }).end(() => void shop.close())
    )
    let retries = 0
    const client = ResilientFetch.make({ retry: { delay: 1, onRetry: () => retries++ } })
    const order = () => client(shop.url, { method: "POST" }).catch(() => retries)
    expect([await order(), await order()]).toEqual([0, 3])
  })
})

it("The undici package's Request is repeated with its body", async () => {
  const server = await serve(503, 200)
  const client = ResilientFetch.make({ ...quickly, fetch: undiciFetch as never })
  await client(new UndiciRequest(server.url, { method: "PUT", body: "text" }) as never)
  expect(server.seen.map(({ body }) => body)).toEqual(["text", "text"])
})

it("A 503 whose reason is not ASCII reaches the caller when the retry is refused", async () => {
  const { url } = await listen(({ socket }) =>
    socket.end("HTTP/1.1 503 Сервис недоступен\r\nconnection: close\r\ncontent-length: 3\r\n\r\nwhy")
  )
  const response = await ResilientFetch.make({ ...quickly, circuitBreaker: { consecutiveFailures: 1 } })(url)
  expect([response.status, response.statusText, await response.text()]).toEqual([
    503,
    (await fetch(url)).statusText,
    "why"
  ])
})

it.effect("An http alternative to an https origin is refused", () =>
  Effect.gen(function* () {
    const alternatives = { "https://a.test": ["https://b.test", "http://c.test"] }
    expect(yield* defectOf(() => ResilientFetch.make({ hedging: { alternatives } }))).toContain("in the clear")
  })
)

describe("A limit of 10 a second holds", () => {
  const limit = { limit: 10, window: 1000 }
  const busiestSecond = (options: ResilientHttp.Options, answer: (time: number) => Effect.Effect<ResponseInit>) =>
    Effect.gen(function* () {
      const sentAt: Array<number> = []
      const { client } = scripted(() =>
        Effect.flatMap(Clock.currentTimeMillis, (time) => (sentAt.push(time), answer(time)))
      )
      const http = yield* ResilientHttp.make(client, { preset: "batch", ...options })
      const calls = yield* times(200, start(http.get(url)))
      yield* tick(60_000)
      expect(calls.filter((call) => call.pollUnsafe()?._tag === "Success")).toHaveLength(200)
      return Math.max(...sentAt.map((from) => sentAt.filter((time) => time >= from && time - from < 999.99).length))
    })
  const stalling = (time: number) => Effect.as(Effect.sleep(Math.max(1, 10_000 - time)), {})

  it.effect("after a stall, for calls that have waited for a place", () =>
    Effect.gen(function* () {
      const built = yield* RateLimiter.make({ ...limit, queueLimit: 1000 })
      for (const rateLimiter of [limit, built]) {
        const since = yield* Clock.currentTimeMillis
        const options = { rateLimiter, concurrency: { limit: 5 } }
        expect(yield* busiestSecond(options, (time) => stalling(time - since))).toBe(10)
      }
    })
  )

  it.effect("after a blip, for calls that have waited for the breaker", () =>
    Effect.gen(function* () {
      const blip = (time: number) => Effect.succeed({ status: time < 2500 ? 502 : 200 })
      expect(yield* busiestSecond({ rateLimiter: limit }, blip)).toBe(10)
    })
  )
})

it.for([429, 503])("A DELETE is not made again when the page that it leads to gives %i", async (status) => {
  const server = await serve(reply(303, { location: "/list" }), status, 404)
  const response = await ResilientFetch.make(quickly)(server.url, { method: "DELETE" })
  expect([response.status, server.seen.map(({ method }) => method)]).toEqual([status, ["DELETE", "GET"]])
})

it.for(["ResilientFetch", "ResilientHttp"])("%s repeats a form with a key byte for byte", async (door) => {
  const server = await serve(503, 201)
  const [form, headers] = [new FormData(), { "Idempotency-Key": "k" }]
  form.set("file", new Blob(["content"]), "a.txt")
  const body = HttpBody.formData(form)
  if (door === "ResilientFetch") await ResilientFetch.make(quickly)(server.url, { method: "POST", body: form, headers })
  else await Effect.runPromise(Effect.flatMap(clientWith(), (http) => http.post(server.url, { body, headers })))
  const [first, second] = server.seen
  expect(second!.body).toBe(first!.body)
  expect(second!.body).toContain(second!.headers["content-type"]!.split("boundary=")[1])
  expect(second!.headers["idempotency-key"]).toBe("k")
})
