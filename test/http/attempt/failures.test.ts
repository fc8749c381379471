import { execFileSync } from "node:child_process"
import { createServer } from "node:https"
import type { AddressInfo } from "node:net"
import { Effect } from "effect"
import { Retry } from "effect-resilience"
import { ResilientFetch, ResilientHttp } from "effect-resilience/http"
import { Guard } from "effect-resilience/promise"
import nodeFetch from "node-fetch"
import { describe, expect, it, onTestFinished } from "vitest"
import { clientWith, drop, endless, eventually, quickly, reply, serve } from "../support.ts"

/** A client that counts its attempts. */
const counting = (send: typeof fetch = fetch, options: ResilientFetch.Options = {}) => {
  const counted = { attempts: 0 }
  const attempt: typeof fetch = (input, init) => (counted.attempts++, send(input, init))
  return Object.assign(counted, { fetch: ResilientFetch.make({ ...quickly, ...options, fetch: attempt }) })
}

const failing = (cause: object) => () =>
  Promise.reject(new TypeError("fetch failed", { cause: Object.assign(new Error(), cause) }))

describe("a server's advice", () => {
  it.for([
    ["GET", 500, { "x-should-retry": "false" }, 1],
    ["GET", 429, { "stripe-should-retry": "false" }, 1],
    ["POST", 500, { "x-should-retry": "true" }, 4],
    ["POST", 409, { "stripe-should-retry": "true" }, 4],
    ["POST", 200, { "x-should-retry": "true" }, 1],
    ["POST", 403, { "retry-after": "0" }, 4],
    ["POST", 403, {}, 1]
  ] as const)("has a %s that draws %i with %j sent %i times", async ([method, status, headers, requests]) => {
    const server = await serve(reply(status, headers))
    expect((await ResilientFetch.make(quickly)(server.url, { method })).status).toBe(status)
    expect(server.seen).toHaveLength(requests)
  })
})

describe("a failure of fetch", () => {
  const touchy = { circuitBreaker: { consecutiveFailures: 4 } }

  it.for([
    [{ code: "EAI_AGAIN", hostname: "a.test" }, 4, 4, true],
    [{ code: "UND_ERR_CONNECT_TIMEOUT" }, 4, 4, true],
    [{ code: "EHOSTUNREACH", syscall: "connect" }, 4, 4, true],
    [{ code: "ETIMEDOUT", syscall: "read" }, 4, 1, true],
    [{ code: "EMFILE" }, 4, 4, false],
    [{ code: "CERT_HAS_EXPIRED" }, 1, 1, false],
    [{ code: "TooManyRedirects" }, 1, 1, false],
    [{ message: "error sending request: client error (Connect): tcp connect error" }, 4, 4, true],
    [{ code: "NEVER_HEARD_OF" }, 4, 1, true]
  ] as const)(
    "%j has a GET tried %i times and a POST %i, and opens a circuit: %s",
    async ([cause, gets, posts, opens]) => {
      const [get, post] = [counting(failing(cause), touchy), counting(failing(cause))]
      await expect(get.fetch("http://a.test")).rejects.toThrow("fetch failed")
      await expect(post.fetch("http://a.test", { method: "POST", redirect: "manual" })).rejects.toThrow("fetch failed")
      expect([get.attempts, post.attempts]).toEqual([gets, posts])
      for (let i = 0; i < 4; i++) await get.fetch("http://a.test").catch(() => {})
      await expect(get.fetch("http://a.test")).rejects.toThrow(opens ? "is open" : "fetch failed")
    }
  )

  it("is tried once for a redirect loop", async () => {
    const server = await serve(reply(302, { location: "/" }))
    const client = counting()
    await expect(client.fetch(server.url)).rejects.toThrow("fetch failed")
    expect(client.attempts).toBe(1)
  })

  it("is tried once for a self-signed certificate", async () => {
    const args = "req -x509 -newkey rsa:2048 -nodes -subj /CN=localhost -keyout - -out -".split(" ")
    const pem = execFileSync("openssl", args, { stdio: ["ignore", "pipe", "ignore"] })
    const server = createServer({ key: pem, cert: pem })
    await new Promise<void>((resolve) => server.listen(0, "127.0.0.1", resolve))
    onTestFinished(() => void server.close())
    const client = counting()
    await expect(client.fetch(`https://127.0.0.1:${(server.address() as AddressInfo).port}`)).rejects.toMatchObject({
      cause: { code: "DEPTH_ZERO_SELF_SIGNED_CERT" }
    })
    expect(client.attempts).toBe(1)
  })

  it.for([{ "keep-alive": "1" }, { expect: "100-continue" }, { a: "line\nbreak" }, { a: "€" }])(
    "is neither retried nor held against the origin for the header %j",
    async (headers) => {
      const server = await serve(200)
      const client = counting(fetch, touchy)
      const http = await Effect.runPromise(clientWith(touchy))
      for (let i = 0; i < 25; i++) {
        await expect(client.fetch(server.url, { headers })).rejects.toBeInstanceOf(TypeError)
        await expect(Effect.runPromise(http.get(server.url, { headers }))).rejects.toMatchObject({
          _tag: "HttpClientError"
        })
      }
      expect([client.attempts, (await client.fetch(server.url)).status]).toEqual([25, 200])
      expect((await Effect.runPromise(http.get(server.url))).status).toBe(200)
    }
  )

  it("is not held against the origin when the caller's own stream fails", async () => {
    const server = await serve(200)
    const client = counting(fetch, touchy)
    for (let i = 0; i < 5; i++) {
      const body = new ReadableStream({ pull: (controller) => controller.error(new Error("disk")) })
      await expect(client.fetch(server.url, { method: "PUT", body, duplex: "half" } as RequestInit)).rejects.toThrow(
        "fetch failed"
      )
    }
    expect((await client.fetch(server.url)).status).toBe(200)
  })

  it("is known to isTransient under a Guard, and a bug is not", async () => {
    const server = await serve(drop, drop, 200)
    const guard = Guard.make(Retry.make({ delay: 1, handle: ResilientHttp.isTransient }))
    expect(await guard.executeAndCapture(() => fetch(server.url))).toMatchObject({ ok: true, attempts: 3 })
    expect(await guard.executeAndCapture(() => fetch("no url"))).toMatchObject({ ok: false, attempts: 1 })
    const thrown = [new TypeError("Failed to fetch"), new TypeError("x is not a function"), AbortSignal.abort().reason]
    expect(thrown.map(ResilientHttp.isTransient)).toEqual([true, false, false])
  })
})

describe("a retry that is refused", () => {
  const opening = { ...quickly, circuitBreaker: { consecutiveFailures: 2 } }

  it("leaves the caller the last response, readable", async () => {
    const server = await serve(500, reply(503, { a: "1" }))
    const response = await ResilientFetch.make(opening)(`${server.url}/path`)
    expect([response.status, response.url, response.headers.get("a"), await response.text()]).toEqual([
      503,
      `${server.url}/path`,
      "1",
      "status 503"
    ])
  })

  it("does so when the client's own limiter refuses it", async () => {
    const server = await serve(503)
    const fetch = ResilientFetch.make({ ...quickly, rateLimiter: { limit: 2, window: "1 hour" } })
    expect([await (await fetch(server.url)).text(), server.seen.length]).toEqual(["status 503", 2])
    await expect(fetch(server.url)).rejects.toMatchObject({ _tag: "RateLimiterRejected" })
  })

  it("says so when the body was too long to keep", async () => {
    const server = await serve(endless(503))
    const response = await ResilientFetch.make(opening)(server.url)
    await expect(response.text()).rejects.toThrow("The rest of this body was dropped")
    await eventually(() => expect(server.seen.map(({ closed }) => closed)).toEqual([true, true]))
  })

  it("leaves the caller the last error", async () => {
    const server = await serve(drop)
    await expect(ResilientFetch.make(opening)(server.url)).rejects.toThrow("fetch failed")
  })
})

describe("node-fetch as fetch", () => {
  it("has the connections of retried responses released", async () => {
    const server = await serve(endless(503), endless(503), 200)
    const response = await ResilientFetch.make({ ...quickly, fetch: nodeFetch as never })(server.url)
    expect(await response.text()).toBe("status 200")
    await eventually(() => expect(server.seen.map(({ closed }) => closed)).toEqual([true, true, true]))
  })
})
