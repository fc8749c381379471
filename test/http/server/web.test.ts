import { Effect } from "effect"
import { Bulkhead, Fallback, Keyed, Pipeline, RateLimiter, Timeout } from "effect-resilience"
import { HttpLimit } from "effect-resilience/http"
import { describe, expect, it } from "vitest"
import { eventually } from "../support.ts"
import { held, ok, streaming, virtualTime } from "./frameworks.ts"

const request = (init?: RequestInit) => new Request("http://localhost/", init)
const perClient = Keyed.make(() => RateLimiter.make({ name: "api", limit: 1, window: "1 hour" }))

const withOnePermit = () => {
  const bulkhead = Effect.runSync(Bulkhead.make({ limit: 1 }))
  return { limit: HttpLimit.web(bulkhead), inUse: () => Effect.runSync(bulkhead.stats).inUse }
}

describe("HttpLimit.web", () => {
  it("fails a request whose client it cannot tell from the others", async () => {
    await expect(HttpLimit.web(perClient)(request(), ok)).rejects.toThrow("all clients would share one limit")
  })

  it("counts the addresses of one IPv6 network as one client", async () => {
    const limit = HttpLimit.web(perClient)
    const statuses = []
    for (const address of ["2001:db8::1", "2001:db8::2", "2001:db8:0:1::1"])
      statuses.push((await limit(request(), ok, address)).status)
    expect(statuses).toEqual([200, 429, 200])
  })

  it("states the quota on a response whose headers cannot be changed", async () => {
    const { headers, status } = await HttpLimit.web(perClient)(
      request(),
      () => Response.redirect("http://a.test/"),
      "a"
    )
    expect([status, headers.get("location"), headers.has("ratelimit")]).toEqual([302, "http://a.test/", true])
  })

  it("rejects with what the handler threw, and frees its permit", async () => {
    const { inUse, limit } = withOnePermit()
    const error = new Error("bug")
    await expect(limit(request(), () => Promise.reject(error))).rejects.toBe(error)
    expect(inUse()).toBe(0)
  })

  it("frees the permit of a body in memory that nobody reads, and of an answer to HEAD", async () => {
    const { inUse, limit } = withOnePermit()
    await limit(request(), ok)
    await eventually(() => expect(inUse()).toBe(0))
    await limit(request({ method: "HEAD" }), streaming().handler)
    expect(inUse()).toBe(0)
  })

  it("frees the permit of a stream that is cancelled, or that fails", async () => {
    const { inUse, limit } = withOnePermit()
    const response = await limit(request(), streaming().handler)
    expect(inUse()).toBe(1)
    await response.body!.cancel()
    await eventually(() => expect(inUse()).toBe(0))
    const broken = () => new Response(new ReadableStream({ pull: () => Promise.reject(new Error("cut")) }))
    await expect((await limit(request(), broken)).text()).rejects.toThrow("cut")
    expect(inUse()).toBe(0)
  })

  it("keeps a key's bulkhead while its response is being sent", async () => {
    const limit = HttpLimit.web(Keyed.make(() => Bulkhead.make({ limit: 1 }), { maxKeys: 1 }))
    await limit(request(), streaming().handler, "a")
    await (await limit(request(), ok, "b")).text()
    expect((await limit(request(), ok, "a")).status).toBe(503)
  })

  it("sends a fallback's response at a timeout, and cancels the handler's late one", async () => {
    const { context, tick } = await virtualTime()
    const fallback = Fallback.make({ action: () => Effect.succeed(new Response("sorry")) })
    const { handler, waiting } = held()
    const response = HttpLimit.web(Pipeline.make("p", [Timeout.make(100), fallback]), { context })(request(), handler)
    await tick(100)
    expect(await (await response).text()).toBe("sorry")
    const late = new Response("late")
    waiting[0]!(late)
    await eventually(() => expect(late.bodyUsed).toBe(true))
  })
})
