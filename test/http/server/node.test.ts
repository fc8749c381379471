import { AsyncLocalStorage } from "node:async_hooks"
import { connect } from "node:net"
import cors from "cors"
import { Context, Effect, Layer } from "effect"
import { Bulkhead, Fallback, Keyed, Pipeline, RateLimiter, Retry, Timeout } from "effect-resilience"
import { HttpLimit } from "effect-resilience/http"
import express from "express"
import fastify from "fastify"
import { describe, expect, it } from "vitest"
import { captureLogs } from "../../support/tools.ts"
import { eventually, listen } from "../support.ts"
import { get, statuses } from "./frameworks.ts"

const perClient = (name = "api") => Keyed.make(() => RateLimiter.make({ name, limit: 1, window: "1 hour" }))
const from = (address: string) => ({ "x-forwarded-for": address })
const ok: express.RequestHandler = (_, response) => void response.send("ok")

describe("HttpLimit.node", () => {
  it("goes by the address that a trusted proxy gives Express", async () => {
    const { url } = await listen(express().set("trust proxy", "loopback").use(HttpLimit.node(perClient()), ok))
    const clients = ["192.0.2.1", "192.0.2.2", "198.51.100.9, 192.0.2.1"].map(from)
    expect(await statuses(url, ...clients)).toEqual([200, 200, 429])
  })

  it("believes no other forwarding header, and warns once that clients may share a limit", async () => {
    const { layer, lines } = captureLogs()
    const context = await Effect.runPromise(Effect.scoped(Layer.build(layer)))
    const { url } = await listen(express().use(HttpLimit.node(perClient(), { context }), ok))
    expect(await statuses(url, from("192.0.2.1"), from("192.0.2.2"))).toEqual([200, 429])
    expect(lines.map(({ message }) => message)).toEqual([expect.stringContaining("X-Forwarded-For")])
  })

  it("goes by Fastify's trustProxy, and keeps the headers of earlier hooks on a refusal", async () => {
    const app = fastify({ trustProxy: "127.0.0.1" })
    app.addHook("onRequest", async (_, reply) => void reply.header("access-control-allow-origin", "*"))
    app.addHook("onRequest", HttpLimit.node(perClient()))
    app.get("/", () => "ok")
    const send = (address: string) => app.inject({ url: "/", headers: from(address) })
    const responses = [await send("192.0.2.1"), await send("192.0.2.2"), await send("192.0.2.1")]
    expect(responses.map(({ statusCode }) => statusCode)).toEqual([200, 200, 429])
    expect(responses[2]!.headers).toMatchObject({ "access-control-allow-origin": "*", ratelimit: expect.any(String) })
  })

  it("behind cors, charges no preflight and lets a browser read a refusal", async () => {
    const app = express().use(cors({ exposedHeaders: ["Retry-After"] }), HttpLimit.node(perClient()), ok)
    const { url } = await listen(app)
    await get(url, {}, { method: "OPTIONS" })
    expect([await get(url), await get(url)]).toMatchObject([
      { status: 200 },
      { status: 429, headers: { "access-control-allow-origin": "*", "access-control-expose-headers": "Retry-After" } }
    ])
  })

  it("stacks, on a server without a framework", async () => {
    const [outer, inner] = [HttpLimit.node(perClient("outer")), HttpLimit.node(perClient("inner"))]
    const { url } = await listen((request, response) =>
      outer(request, response, () => inner(request, response, () => response.end("ok")))
    )
    expect((await get(url)).headers["ratelimit-policy"]).toBe('"outer";q=1;w=3600, "inner";q=1;w=3600')
  })

  it("does not tell a trusted caller not to retry when a second limit sheds its request", async () => {
    const outer = HttpLimit.node(Bulkhead.make({ limit: 5 }), { trust: () => true })
    const { url } = await listen(express().use(outer, HttpLimit.node(perClient()), ok))
    await get(url)
    const { headers, status } = await get(url)
    expect([status, headers["x-should-retry"]]).toEqual([429, undefined])
  })

  it("takes the services of its context, and waits for a strategy that takes time to build", async () => {
    class Tenant extends Context.Service<Tenant, string>()("Tenant") {}
    const strategy = Effect.flatMap(Effect.andThen(Effect.sleep(20), Tenant), perClient)
    const key = (request: express.Request) => Effect.map(Tenant, (tenant) => tenant + request.get("x-user"))
    const { url } = await listen(
      express().use(HttpLimit.node(strategy, { key, context: Context.make(Tenant, "t") }), ok)
    )
    expect(await statuses(url, { "x-user": "a" }, { "x-user": "b" }, { "x-user": "a" })).toEqual([200, 200, 429])
    // @ts-expect-error The strategy needs a context.
    expect(() => HttpLimit.node(Effect.flatMap(Tenant, perClient))).toThrow("Tenant")
  })

  it("starts a request that has waited in its own asynchronous context", async () => {
    const storage = new AsyncLocalStorage<string>()
    const bulkhead = Effect.runSync(Bulkhead.make({ limit: 1, queueLimit: 1 }))
    const app = express().use((request, _, next) => storage.run(request.url, next), HttpLimit.node(bulkhead))
    app.use(async (request, response) => {
      if (request.url === "/a") await eventually(() => expect(Effect.runSync(bulkhead.stats).queued).toBe(1))
      response.send(storage.getStore())
    })
    const { url } = await listen(app)
    const first = get(`${url}/a`)
    await eventually(() => expect(Effect.runSync(bulkhead.stats).inUse).toBe(1))
    expect([(await get(`${url}/b`)).body, (await first).body]).toEqual(["/b", "/a"])
  })

  it("frees the permits of pipelined requests whose connection closes", async () => {
    const bulkhead = Effect.runSync(Bulkhead.make({ limit: 20 }))
    const { url } = await listen(express().use(HttpLimit.node(bulkhead), () => {}))
    const socket = connect(Number(new URL(url).port), "127.0.0.1")
    socket.write("GET / HTTP/1.1\r\nHost: localhost\r\n\r\n".repeat(15))
    await eventually(() => expect(Effect.runSync(bulkhead.stats).inUse).toBe(15))
    socket.destroy()
    await eventually(() => expect(Effect.runSync(bulkhead.stats).inUse).toBe(0))
  })

  it("refuses bad options, and a strategy that would repeat or replace the handler", () => {
    expect(() => HttpLimit.node(perClient(), { skip: true as never })).toThrow("skip is true")
    expect(() => HttpLimit.node(Pipeline.make("p", [Retry.make()]))).toThrow("the handler can run only once")
    expect(() => HttpLimit.node(Fallback.make({ action: () => Effect.void }))).toThrow("only the handler can write")
  })
})

it.each(["Express", "Fastify"])(
  "%s answers a timeout with a 503, and the handler's late answer does no harm",
  async (kind) => {
    const limit = HttpLimit.node(Timeout.make(20))
    const cors = { "access-control-allow-origin": "*" }
    let answerLate = () => {}
    const viaExpress = express()
      .use((_, response, next) => (response.set(cors), next()))
      .use(limit)
      .get("/", (_, response) => void (answerLate = () => response.json({ late: true })))
    const viaFastify = fastify()
      .addHook("onRequest", async (_, reply) => void reply.headers(cors))
      .addHook("onRequest", limit)
      .get("/", (_, reply) => void (answerLate = () => reply.send({ late: true })))
    await viaFastify.ready()
    const { url } = await listen(kind === "Express" ? viaExpress : viaFastify.routing.bind(viaFastify))
    const response = await fetch(url)
    expect(answerLate).not.toThrow()
    expect([response.status, response.headers.get("access-control-allow-origin"), await response.json()]).toMatchObject(
      [503, "*", { status: 503 }]
    )
  }
)
