import { ResilientFetch } from "effect-resilience/http"
import { http, HttpResponse } from "msw"
import { setupServer } from "msw/node"
import { afterEach, describe, expect, it, onTestFinished, vi } from "vitest"
import { quickly, serve } from "../support.ts"

afterEach(() => void vi.unstubAllGlobals())

describe("the global fetch", () => {
  // msw needs Node 22.
  it.runIf("withResolvers" in Promise)(
    "is looked up for each request, so that msw can start after the client",
    async () => {
      const server = await serve(200)
      const client = ResilientFetch.make()
      const mock = setupServer(http.delete(server.url, () => HttpResponse.text("mocked")))
      mock.listen()
      onTestFinished(() => mock.close())
      const responses = await Promise.all([1, 2].map(() => client(server.url, { method: "DELETE" })))
      expect([await Promise.all(responses.map((each) => each.text())), server.seen]).toEqual([["mocked", "mocked"], []])
    }
  )

  it("may be replaced by a stub after the client is made", async () => {
    const client = ResilientFetch.make()
    vi.stubGlobal("fetch", async () => new Response("stub"))
    expect(await (await client("http://127.0.0.1:1")).text()).toBe("stub")
  })

  const later = () => new Promise((resolve) => setTimeout(resolve, 1))
  const wrappers: Record<string, (client: typeof fetch) => typeof fetch> = {
    directly: (client) => client,
    "in a wrapper": (client) => (input, init) => client(input, init),
    "in a wrapper that waits": (client) => (input, init) => later().then(() => client(input, { ...init })),
    "in a wrapper that waits and rebuilds the request": (client) => (input, init) =>
      later().then(() => client(new Request(input, init))),
    "under a second client": (client) => (vi.stubGlobal("fetch", client), ResilientFetch.make({ retry: false }))
  }

  it.for(Object.entries(wrappers))("may be the client itself, %s", async ([, wrap]) => {
    const server = await serve(503)
    vi.stubGlobal("fetch", wrap(ResilientFetch.make(quickly)))
    const responses = await Promise.all([fetch(server.url), fetch(server.url)])
    expect([responses.map(({ status }) => status), server.seen.length]).toEqual([[503, 503], 8])
  })

  it.for(Object.entries(wrappers))("may be the client itself where there is no async storage, %s", async ([, wrap]) => {
    const spy = vi.spyOn(process, "getBuiltinModule").mockReturnValue(undefined)
    onTestFinished(() => spy.mockRestore())
    const server = await serve(503, 200)
    vi.stubGlobal("fetch", wrap(ResilientFetch.make(quickly)))
    expect([(await fetch(server.url)).status, server.seen.length]).toEqual([200, 2])
  })
})
