/** The real SDKs over our client, against loopback mocks of their services. */
import type { ServerResponse } from "node:http"
import Anthropic from "@anthropic-ai/sdk"
import { describe, expect, it } from "@effect/vitest"
import { Octokit } from "@octokit/core"
import axios from "axios"
import { Effect } from "effect"
import { ResilientFetch } from "effect-resilience/http"
import ky from "ky"
import OpenAI, { toFile } from "openai"
import Stripe from "stripe"
import { tick } from "../../support/tools.ts"
import { type Answer, eventually, quickly, serve, stall } from "../support.ts"

const json =
  (body: unknown, status = 200, headers: Record<string, string> = {}) =>
  (response: ServerResponse) =>
    response.writeHead(status, { "content-type": "application/json", ...headers }).end(JSON.stringify(body))

const events =
  (...list: ReadonlyArray<{ type?: string } & Record<string, unknown>>): Answer =>
  (response) => {
    response.writeHead(200, { "content-type": "text/event-stream" })
    for (const data of list)
      response.write(`${data.type ? `event: ${data.type}\n` : ""}data: ${JSON.stringify(data)}\n\n`)
    response.end()
  }

const forSdk = (options: ResilientFetch.Options = {}) => ResilientFetch.make({ preset: "sdk", ...options })
const openai = (baseURL: string, fetch = forSdk(), more = {}) => new OpenAI({ apiKey: "k", baseURL, fetch, ...more })
const anthropic = (baseURL: string, fetch = forSdk(), more = {}) =>
  new Anthropic({ apiKey: "k", baseURL, fetch, ...more })
const octokit = (baseUrl: string, fetch = forSdk()) => new Octokit({ baseUrl, auth: "k", request: { fetch } })
const stripe = (url: string, fetch = forSdk(), more = {}) =>
  new Stripe("sk_test_k", {
    host: "127.0.0.1",
    port: new URL(url).port,
    protocol: "http",
    telemetry: false,
    httpClient: Stripe.createFetchHttpClient(fetch),
    ...more
  })

const chat = { model: "m", max_tokens: 5, messages: [{ role: "user" as const, content: "hi" }] }
const charge = { amount: 100, currency: "eur" }

/** The server holds its answer while the client's clock moves on. */
const slowly = <A>(
  millis: number,
  body: object,
  call: (url: string, fetch: ResilientFetch.ResilientFetch) => Promise<A>
) =>
  Effect.gen(function* () {
    const held: Array<ServerResponse> = []
    const server = yield* Effect.promise(() => serve((response) => held.push(response)))
    const answer = call(server.url, forSdk({ context: yield* Effect.context() }))
    yield* Effect.promise(() => eventually(() => expect(held).toHaveLength(1)))
    yield* tick(millis)
    json(body)(held[0]!)
    return [yield* Effect.promise(() => answer), server.seen.length]
  })

describe("openai", () => {
  it.effect("gets a completion that takes 15 s, generated once", () =>
    Effect.gen(function* () {
      const got = yield* slowly(15_000, { id: "c" }, (url, fetch) => openai(url, fetch).chat.completions.create(chat))
      expect(got).toEqual([{ id: "c" }, 1])
    })
  )

  it("makes its own three attempts at a lasting 429, and throws its RateLimitError", async () => {
    const server = await serve(json({ error: { message: "slow down" } }, 429, { "retry-after-ms": "20" }))
    await expect(openai(server.url).chat.completions.create(chat)).rejects.toBeInstanceOf(OpenAI.RateLimitError)
    expect(server.seen).toHaveLength(3)
  })

  it("sees a long pause as its RateLimitError, with nothing sent", async () => {
    const server = await serve(json({}, 429, { "retry-after": "600" }))
    const client = openai(server.url, forSdk(), { maxRetries: 0 })
    await client.chat.completions.create(chat).catch(() => {})
    const error = await client.chat.completions.create(chat).catch((thrown) => thrown)
    expect(error).toBeInstanceOf(OpenAI.RateLimitError)
    expect(error.message).toContain("the server's quota is spent")
    expect([error.headers.get("resilience-rejected"), server.seen.length]).toEqual(["RateLimiterRejected", 1])
    expect(Number(error.headers.get("retry-after"))).toBeGreaterThan(500)
  })

  it("streams", async () => {
    const server = await serve(
      events({ choices: [{ delta: { content: "a" } }] }, { choices: [{ delta: { content: "b" } }] })
    )
    let text = ""
    for await (const chunk of await openai(server.url).chat.completions.create({ ...chat, stream: true })) {
      text += chunk.choices[0]!.delta.content
    }
    expect(text).toBe("ab")
  })

  it("uploads a file", async () => {
    const server = await serve(json({ id: "f" }))
    const file = await toFile(Buffer.from("the lines"), "a.jsonl")
    expect(await openai(server.url).files.create({ file, purpose: "batch" })).toEqual({ id: "f" })
    expect(server.seen.map(({ body }) => body.includes("the lines"))).toEqual([true])
  })
})

describe("anthropic", () => {
  it("retries an overload by itself, and then streams", async () => {
    const delta = (text: string) => ({ type: "content_block_delta", index: 0, delta: { type: "text_delta", text } })
    const server = await serve(json({}, 529, { "retry-after-ms": "5" }), events(delta("a"), delta("b")))
    const got = []
    for await (const event of await anthropic(server.url).messages.create({ ...chat, stream: true })) got.push(event)
    expect([got, server.seen.length]).toEqual([[delta("a"), delta("b")], 2])
  })
})

describe("stripe", () => {
  it.effect("reports a charge that takes 12 s as made", () =>
    Effect.gen(function* () {
      const got = yield* slowly(12_000, { id: "ch" }, (url, fetch) => stripe(url, fetch).charges.create(charge))
      expect(got).toMatchObject([{ id: "ch" }, 1])
    })
  )

  it("takes an open circuit for an error, and never for a charge", async () => {
    const server = await serve(json({ error: { message: "down" } }, 500))
    const client = stripe(server.url, forSdk({ circuitBreaker: { consecutiveFailures: 1 } }), { maxNetworkRetries: 0 })
    await expect(client.charges.create(charge)).rejects.toThrow("down")
    await expect(client.charges.create(charge)).rejects.toMatchObject({ statusCode: 503, type: "StripeAPIError" })
    expect(server.seen).toHaveLength(1)
  })
})

describe("octokit", () => {
  it("uploads, and sees a spent quota as a RequestError", async () => {
    const reset = String(Math.ceil(Date.now() / 1000) + 3000)
    const server = await serve(json({ id: 1 }, 201, { "x-ratelimit-remaining": "0", "x-ratelimit-reset": reset }))
    const client = octokit(server.url)
    const upload = () =>
      client.request("POST /assets", { data: Buffer.from("zip"), headers: { "content-type": "x/y" } })
    expect((await upload()).data).toEqual({ id: 1 })
    await expect(upload()).rejects.toMatchObject({ name: "HttpError", status: 429 })
    expect(server.seen.map(({ body }) => body)).toEqual(["zip"])
  })
})

describe("ky and axios", () => {
  it("have a PUT retried with its body", async () => {
    const server = await serve(503, json("ky"), 503, json("axios"))
    const fetch = ResilientFetch.make(quickly)
    expect(await ky.put(server.url, { fetch, retry: 0, json: { n: 1 } }).json()).toBe("ky")
    expect((await axios.put(server.url, { n: 2 }, { adapter: "fetch", env: { fetch } })).data).toBe("axios")
    expect(server.seen.map(({ body }) => body)).toEqual(['{"n":1}', '{"n":1}', '{"n":2}', '{"n":2}'])
  })
})

describe("each SDK's own timeout", () => {
  const timeout = 1000
  const once = { timeout, maxRetries: 0 }
  it.for<[string, (url: string) => Promise<unknown>, RegExp]>([
    ["openai", (url) => openai(url, forSdk(), once).chat.completions.create(chat), /timed out/],
    ["anthropic", (url) => anthropic(url, forSdk(), once).messages.create(chat), /timed out/],
    ["stripe", (url) => stripe(url, forSdk(), { timeout, maxNetworkRetries: 0 }).charges.create(charge), /timeout/],
    [
      "octokit",
      (url) => octokit(url).request("GET /", { request: { signal: AbortSignal.timeout(timeout) } }),
      /timeout/
    ],
    ["ky", (url) => ky(url, { fetch: forSdk(), timeout, retry: 0 }), /timed out/],
    ["axios", (url) => axios(url, { adapter: "fetch", env: { fetch: forSdk() }, timeout }), /timeout/]
  ])("ends the call of %s with its own error, and closes the connection", async ([, call, message]) => {
    const server = await serve(stall)
    await expect(call(server.url)).rejects.toThrow(message)
    await eventually(() => expect(server.seen.filter(({ closed }) => !closed)).toEqual([]))
  })
})
