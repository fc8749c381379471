import { AsyncLocalStorage } from "node:async_hooks"
import { getEventListeners } from "node:events"
import { Effect, Layer, Scope } from "effect"
import { BrokenCircuit, InvalidOptions, TimeoutRejected } from "effect-resilience"
import { ResilientFetch } from "effect-resilience/http"
import { build } from "esbuild"
import { describe, expect, it, onTestFinished, vi } from "vitest"
import { root, script } from "../../support/process.ts"
import { captureEvents } from "../../support/tools.ts"
import { drop, endless, eventually, quickly, reply, serve, stall } from "../support.ts"

const make = (options: ResilientFetch.Options = {}) => ResilientFetch.make({ ...quickly, ...options })
const stream = () => new Blob(["payload"]).stream()
const streamed = () => ({ method: "PUT", body: stream(), duplex: "half" })

describe("ResilientFetch", () => {
  it("has the type of fetch, and returns the very Response of the last attempt", async () => {
    const { seen, url } = await serve(endless(503), drop, 200)
    const responses: Array<Response> = []
    const resilient: typeof fetch = make({
      fetch: async (input, init) => responses[responses.push(await fetch(input, init)) - 1]!
    })
    const response = await resilient(new URL(`${url}/a?b=%20c+d`), { headers: { "x-id": "1" } })
    expect(response).toBe(responses[1])
    expect(await response.text()).toBe("status 200")
    await eventually(() => expect(seen[0]?.closed).toBe(true))
    expect(seen.map((request) => [request.url, request.headers["x-id"]])).toEqual(Array(3).fill(["/a?b=%20c+d", "1"]))
  })

  it("returns the last response, readable, when the retries end", async () => {
    const { seen, url } = await serve(503)
    expect([await (await make()(url)).text(), seen.length]).toEqual(["status 503", 4])
  })

  it("keeps origins apart that begin alike, whichever was called last", async () => {
    const resilient = make({
      fetch: async (url) => new Response(null, { status: new URL(url as string).port === "81" ? 500 : 200 }),
      retry: false,
      circuitBreaker: { consecutiveFailures: 1 }
    })
    const end = (url: string) =>
      resilient(url).then(
        ({ status }) => status,
        (error) => error._tag
      )
    const ends = []
    for (const rest of [":81/a", ":81/b", ":811/a", ":81", ":81@127.0.0.1:82/", "/", ":81/?c"])
      ends.push(await end(`http://127.0.0.1${rest}`))
    expect(ends).toEqual([500, "BrokenCircuit", 200, "BrokenCircuit", 200, 200, "BrokenCircuit"])
  })

  it("does not count the fault of a host that it was redirected to against the origin's breaker", async () => {
    const storage = await serve(500)
    const [away, here] = [
      await serve(reply(302, { location: storage.url })),
      await serve(reply(302, { location: "/b" }), 500)
    ]
    const resilient = make({ retry: false, circuitBreaker: { consecutiveFailures: 1 } })
    const end = (url: string) =>
      resilient(url).then(
        ({ status }) => status,
        (error) => error._tag
      )
    expect([await end(away.url), await end(away.url)]).toEqual([500, 500])
    expect([await end(here.url), await end(here.url)]).toEqual([500, "BrokenCircuit"])
  })

  it("finds an origin's quota in any spelling", async () => {
    const headers = { ratelimit: '"a";r=7;t=60' }
    const resilient = make({ fetch: async () => new Response(null, { headers }) })
    await resilient("http://localhost/a")
    const left = async (key: string) => (await resilient.quota(key)).quotas[0]?.remaining
    const spellings = ["http://localhost", "HTTP://LOCALHOST:80/", "http://localhost:81", "localhost"]
    expect(await Promise.all(spellings.map(left))).toEqual([7, 7, undefined, undefined])
  })

  const form = new FormData()
  form.set("file", new Blob(["payload"]), "name.txt")

  it.each<[string, (url: string) => Parameters<typeof fetch>, number]>([
    ["a string", (url) => [url, { method: "PUT", body: "payload" }], 2],
    ["bytes", (url) => [url, { method: "PUT", body: Buffer.from("payload") }], 2],
    ["parameters", (url) => [url, { method: "PUT", body: new URLSearchParams("a=payload") }], 2],
    ["a form", (url) => [url, { method: "PUT", body: form }], 2],
    ["a Request", (url) => [new Request(url, { method: "PUT", body: "payload" })], 2],
    ["a Request with a form", (url) => [new Request(url, { method: "PUT", body: form })], 2],
    ["a stream", (url) => [url, streamed()], 1],
    ["a Request with a stream", (url) => [new Request(url, streamed())], 1]
  ])("sends %s whole each time, or once", async (_, args, attempts) => {
    const { seen, url } = await serve(503, 200)
    const { status } = await make()(...args(url))
    expect([status, seen.length]).toEqual([attempts === 2 ? 200 : 503, attempts])
    for (const { body, headers, method } of seen) {
      expect([method, body]).toEqual(["PUT", expect.stringContaining("payload")])
      expect(body).toContain(headers["content-type"]?.split("boundary=")[1] ?? "")
    }
  })

  it("sends the body as it was when it was called", async () => {
    const { seen, url } = await serve(503, 200)
    const body = new TextEncoder().encode("first")
    const pending = make()(url, { method: "PUT", body })
    body.fill(120)
    await pending
    expect(seen.map((request) => request.body)).toEqual(["first", "first"])
  })

  it("sends a POST once, unless the request's options allow more", async () => {
    const { seen, url } = await serve(503)
    await make()(url, { method: "post" })
    expect(seen).toHaveLength(1)
    await make()(new Request(url, { method: "POST" }), { resilience: { idempotent: true } })
    expect(seen).toHaveLength(5)
  })

  it("keeps the settings of a Request, also on a hedge", async () => {
    const [primary, alternative] = [await serve(503), await serve(reply(302, { location: "/next" }))]
    const hedged = make({ hedging: { alternatives: { [primary.url]: [alternative.url] } } })
    const request = (url: string) => new Request(url, { method: "PUT", body: "payload", redirect: "manual" })
    expect((await hedged(request(primary.url))).status).toBe(302)
    expect((await hedged(request(alternative.url))).status).toBe(302)
    expect(alternative.seen.map(({ body }) => body)).toEqual(["payload", "payload"])
  })

  it("rejects with the error of fetch, or with a rejection of ours", async () => {
    const [dropping, stalling] = [await serve(drop), await serve(stall)]
    const resilient = make({ circuitBreaker: { consecutiveFailures: 4 } })
    await expect(resilient(dropping.url)).rejects.toBeInstanceOf(TypeError)
    await expect(resilient(dropping.url)).rejects.toBeInstanceOf(BrokenCircuit)
    await expect(resilient(stalling.url, { resilience: { totalTimeout: 20 } })).rejects.toBeInstanceOf(TimeoutRejected)
  })

  it("rejects wrong arguments as fetch does, without retrying them", async () => {
    const { seen, url } = await serve(200)
    const onRetry = vi.fn()
    const resilient = make({ retry: { onRetry } })
    const used = new Request(url, { method: "PUT", body: "payload" })
    await used.text()
    const calls = [
      resilient("no url"),
      resilient(url, { body: "x" }),
      resilient(url, { headers: { "a b": "" } }),
      resilient(used)
    ]
    for (const result of await Promise.allSettled(calls))
      expect(result).toMatchObject({ reason: expect.any(TypeError) })
    expect([onRetry.mock.calls.length, seen.length]).toEqual([0, 0])
  })

  it("throws for bad options", async () => {
    expect(() => make({ pacing: { lowQuota: 2 } })).toThrow(InvalidOptions)
    expect(() => make({ fetch: 1 as never })).toThrow(InvalidOptions)
    await expect(make()("http://a.test", { resilience: { totalTimeout: -1 } })).rejects.toBeInstanceOf(InvalidOptions)
  })

  it("can be put in the place of the global fetch", async () => {
    const { url } = await serve(503, 200)
    vi.stubGlobal("fetch", make())
    onTestFinished(() => void vi.unstubAllGlobals())
    expect((await fetch(url)).status).toBe(200)
  })

  it("tells its quota, and reports to the telemetry in its context", async () => {
    const { url } = await serve(503, reply(200, { ratelimit: '"q";r=80;t=600' }))
    const captured = captureEvents()
    const resilient = make({ context: Effect.runSync(Layer.buildWithScope(captured.layer, Scope.makeUnsafe())) })
    await resilient(url)
    expect([(await resilient.quota(url)).quotas[0]?.remaining, captured.tags()]).toEqual([80, ["Retry"]])
  })

  it("runs each attempt in its caller's AsyncLocalStorage context, also after a pause", async () => {
    const storage = new AsyncLocalStorage<string>()
    const seen: Array<boolean> = []
    const resilient = make({
      concurrency: { limit: 5, queueLimit: 50 },
      fetch: async (input) => {
        const status = seen.push(input === storage.getStore()) < 4 ? 429 : 200
        return new Response(null, { status, headers: { "retry-after-ms": "20" } })
      }
    })
    const urls = Array.from({ length: 30 }, (_, i) => `http://a.test/${i}`)
    await Promise.all(urls.map((url) => storage.run(url, () => resilient(url))))
    expect(seen).toEqual(Array(33).fill(true))
  })

  it("releases a response that comes after the timeout from a fetch that ignores its signal", async () => {
    const cancel = vi.fn()
    let answer: (response: Response) => void = () => {}
    const resilient = make({
      attemptTimeout: 10,
      retry: false,
      fetch: () => new Promise((resolve) => (answer = resolve))
    })
    await expect(resilient("http://a.test")).rejects.toBeInstanceOf(TimeoutRejected)
    answer(new Response(new ReadableStream({ cancel })))
    await eventually(() => expect(cancel).toHaveBeenCalledOnce())
  })

  it("bundles for browsers", async () => {
    const { errors, warnings } = await build({
      entryPoints: [`${root}/src/http/index.ts`],
      bundle: true,
      platform: "browser",
      write: false
    })
    expect([...errors, ...warnings]).toEqual([])
  })
})

describe("the caller's signal", () => {
  const reason = new DOMException("mine", "TimeoutError")

  it("starts nothing if it is already aborted", async () => {
    const send = vi.fn()
    const signal = AbortSignal.abort(reason)
    await expect(make({ fetch: send })("http://a.test", { signal })).rejects.toBe(reason)
    await expect(make({ fetch: send })(new Request("http://a.test", { signal }))).rejects.toBe(reason)
    expect(send).not.toHaveBeenCalled()
  })

  it.each([
    ["an attempt", stall],
    ["the backoff", endless(503)]
  ])("ends %s with its own reason", async (_, answer) => {
    const { seen, url } = await serve(answer)
    const controller = new AbortController()
    const retry = { delay: "20 seconds", jitter: "none", handle: () => true } as const
    const pending = make({ retry })(url, { signal: controller.signal })
    await eventually(() => expect(seen).toMatchObject([{ closed: answer !== stall }]))
    controller.abort(reason)
    await expect(pending).rejects.toBe(reason)
    await eventually(() => expect(seen).toMatchObject([{ closed: true }]))
  })

  it("stops the reading of the body, which our timeouts leave alone", async () => {
    const { seen, url } = await serve(endless(200))
    const controller = new AbortController()
    const response = await make()(url, { signal: controller.signal })
    const reading = response.text()
    controller.abort(reason)
    await expect(reading).rejects.toBe(reason)
    await eventually(() => expect(seen).toMatchObject([{ closed: true }]))
  })

  it("is left with no listener", async () => {
    const { url } = await serve(503, 200)
    const { signal } = new AbortController()
    await (await make()(url, { signal })).text()
    expect(getEventListeners(signal, "abort")).toEqual([])
  })

  it("still stops the body after a garbage collection, and no timer then keeps the process alive", async () => {
    const [streaming, paused] = [await serve(endless(200)), await serve(reply(429, { "retry-after": "3000" }))]
    const code = `
      import { ResilientFetch } from "effect-resilience/http"
      const fetch = ResilientFetch.make({ attemptTimeout: "1 hour", totalTimeout: "2 hours" })
      await (await fetch("${paused.url}")).text()
      const reading = (await fetch("${streaming.url}", { signal: AbortSignal.timeout(2000) })).text()
      const collecting = setInterval(gc, 100)
      console.log(await reading.catch((error) => error.name))
      clearInterval(collecting)`
    expect(await script(code, ["--expose-gc"])).toEqual({ ok: true, stdout: "TimeoutError\n", stderr: "" })
  })
})
