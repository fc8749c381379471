import type { ServerResponse } from "node:http"
import { NodeHttpClient } from "@effect/platform-node"
import { describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { FetchHttpClient, HttpClient } from "effect/http"
import { PipelineConfig, Registry } from "effect-resilience/config"
import { ResilientFetch, ResilientHttp } from "effect-resilience/http"
import { isNode20, type Answer, endless, eventually, listen, quickly, serve } from "../support.ts"

const reading = { ...quickly, readAhead: true }
const begun = (response: ServerResponse, then?: () => void) =>
  response.writeHead(200, { "content-length": 10 }).write("half", then)
const cut: Answer = (response) => begun(response, () => response.destroy())
const stalled: Answer = (response) => begun(response)
const body =
  (text: string, status = 200): Answer =>
  (response) =>
    response.writeHead(status, { "set-cookie": ["a=1", "b=2"] }).end(text)

describe("With readAhead, a body", () => {
  it("that is cut off or stalls is retried, counted and let go", async () => {
    const server = await serve(cut, stalled, 200)
    const client = ResilientFetch.make({ ...reading, attemptTimeout: 1000 })
    expect(await (await client(server.url)).text()).toBe("status 200")
    expect(Effect.runSync((await client.breaker(server.url))!.health).failures).toBe(2)
    await eventually(() => expect(server.seen.map(({ closed }) => closed)).toEqual([true, true, true]))
  })

  it("of a POST that is cut off is not asked for again, and the caller has the status", async () => {
    const server = await serve(cut)
    const response = await ResilientFetch.make(reading)(server.url, { method: "POST" })
    await expect(response.text()).rejects.toThrow("terminated")
    expect([response.status, server.seen.length]).toEqual([200, 1])
  })

  it.for(["PUT", "DELETE"])("of a %s that is cut off does not have the write made again", async (method) => {
    const server = await serve(cut, 404)
    const response = await ResilientFetch.make(reading)(server.url, { method })
    expect([response.status, server.seen.length]).toEqual([200, 1])
  })

  it("of a write that is slow is handed on before the timeout", async () => {
    let finish = () => {}
    const { url } = await listen((_, response) => {
      begun(response)
      finish = () => response.end("a rest")
    })
    const response = await ResilientFetch.make({ ...reading, totalTimeout: 2500 })(url, { method: "POST" })
    finish()
    expect(await response.text()).toBe("halfa rest")
  })

  it.for([
    ["that cannot be decoded", (response) => response.writeHead(200, { "content-encoding": "gzip" }).end("no gzip")],
    ["of a 404 that is cut off", (response) => response.writeHead(404).write("x", () => response.destroy())]
  ] as Array<[string, Answer]>)("%s is not asked for again", async ([, answer]) => {
    const server = await serve(answer)
    await expect((await ResilientFetch.make(reading)(server.url)).text()).rejects.toThrow("terminated")
    expect(server.seen).toHaveLength(1)
  })

  it("holds its place in concurrency", async () => {
    let [open, most] = [0, 0]
    const { url } = await listen((_, response) => {
      most = Math.max(most, ++open)
      begun(response, () => setTimeout(() => (open--, response.end("a rest")), 20))
    })
    const client = ResilientFetch.make({ preset: "batch", concurrency: { limit: 2 } })
    await Promise.all(Array.from({ length: 12 }, async () => (await client(url)).text()))
    expect(most).toBe(2)
  })

  it.for([
    ["of events", { "content-type": "text/event-stream; charset=utf-8" }, true],
    ["that states more than the size", { "content-length": 10 }, 9],
    ["that passes the size", {}, 3],
    ["that is still flowing", {}, true]
  ] as const)("%s is handed on, with nothing lost", async ([, headers, readAhead]) => {
    let finish = () => {}
    const { url } = await listen((_, response) => {
      response.writeHead(200, headers).write("half")
      finish = () => response.end("a rest")
    })
    const response = await ResilientFetch.make()(url, { resilience: { readAhead } })
    finish()
    expect(await response.text()).toBe("halfa rest")
  })

  it("that was handed on frees its connection when it is cancelled, or the signal aborts", async () => {
    const [server, controller] = [await serve(endless(200)), new AbortController()]
    const client = ResilientFetch.make({ readAhead: 10 })
    await (await client(server.url)).body!.cancel()
    const text = (await client(server.url, { signal: controller.signal })).text()
    controller.abort()
    await expect(text).rejects.toMatchObject({ name: "AbortError" })
    await eventually(() => expect(server.seen.map(({ closed }) => closed)).toEqual([true, true]))
  })

  it("can be seen by handleResult and delayFor, and still be read", async () => {
    const server = await serve(body('{"wait":1}', 403), body('{"wait":0}', 403))
    const waits: Array<unknown> = []
    const client = ResilientFetch.make({
      readAhead: true,
      retry: {
        handleResult: (response) => ResilientHttp.textOf(response) === '{"wait":1}',
        delayFor: ({ outcome }) => {
          if (outcome._tag === "Success") waits.push(Effect.runSync(outcome.success.json))
          return 1
        }
      }
    })
    expect([await (await client(server.url)).json(), waits]).toEqual([{ wait: 0 }, [{ wait: 1 }]])
  })

  it.live.each([
    ["fetch", FetchHttpClient.layer],
    ["node:http", NodeHttpClient.layerNodeHttp],
    // It does not load on Node 20.
    ...(isNode20 ? [] : [["undici", NodeHttpClient.layerUndici] as const])
  ] as const)("is protected under Effect's client for %s", ([, layer]) =>
    Effect.gen(function* () {
      const { url } = yield* Effect.promise(() => serve(cut, body("whole"), body("missing", 404)))
      const http = yield* ResilientHttp.make(HttpClient.filterStatusOk(yield* HttpClient.HttpClient), reading)
      const { cookies, text } = yield* http.get(url)
      expect([yield* text, cookies.cookies.map(({ name }) => name)]).toEqual(["whole", ["a", "b"]])
      const error = yield* Effect.flip(http.get(url))
      expect(error._tag === "HttpClientError" && (yield* error.response!.text)).toBe("missing")
    }).pipe(Effect.provide(layer))
  )

  it.live.each(["true", "1000", "yes"])("is protected by readAhead: %s in a file", (value) =>
    Effect.gen(function* () {
      const { url } = yield* Effect.promise(() => serve(cut, 200))
      const registry = yield* Registry.make(
        yield* PipelineConfig.parse(`http: { api: { readAhead: ${value} } }`, "yaml")
      )
      const client = ResilientFetch.make({ configured: yield* registry.http("api") })
      expect(yield* Effect.promise(async () => (await client(url)).text())).toBe("status 200")
    })
  )
})

it("A batch gets each of 5,000 records once, through a quota, blips and cut bodies", async () => {
  const [size, quota] = [100, 20]
  let [requests, window, used] = [0, 0, 0]
  const { url } = await listen((request, response) => {
    const number = ++requests
    if (Date.now() >= window) [window, used] = [Date.now() + 1000, 0]
    response.setHeader("ratelimit", `"q";r=${Math.max(0, quota - ++used)};t=1`)
    if (used > quota) return void response.writeHead(429).end()
    if (number % 25 >= 22) return number % 2 === 0 ? void response.destroy() : void response.writeHead(502).end()
    const from = Number(request.url!.slice(1))
    const records = Array.from({ length: size }, (_, index) => from + index)
    const page = JSON.stringify({ records, next: from + size < 5000 ? from + size : null })
    if (number % 14 === 0) response.setHeader("content-length", page.length)
    if (number % 7 === 0) response.write(page.slice(0, 50), () => response.destroy())
    else response.end(page)
  })
  const client = ResilientFetch.make({ preset: "batch" })
  const all: Array<number> = []
  for (let next: number | null = 0; next !== null;) {
    const page = (await (await client(`${url}/${next}`)).json()) as { records: Array<number>; next: number | null }
    all.push(...page.records)
    next = page.next
  }
  expect(all).toEqual(Array.from({ length: 5000 }, (_, index) => index))
})
