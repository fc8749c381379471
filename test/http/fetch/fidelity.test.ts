/** The server must not be able to tell our client from plain `fetch`. */
import { mkdtempSync, openAsBlob, rmSync, truncateSync, writeFileSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { Effect, Random } from "effect"
import { ResilientFetch } from "effect-resilience/http"
import { describe, expect, it, onTestFinished } from "vitest"
import { script } from "../../support/process.ts"
import { isNode20, listen, quickly, serve } from "../support.ts"

type Call = [input: unknown, init?: unknown]

const bytes = (text: string) => new TextEncoder().encode(text)

const bodies: ReadonlyArray<() => unknown> = [
  () => undefined,
  () => undefined,
  () => null,
  () => "",
  () => "téxt",
  () => 42,
  () => ({ toString: () => "object" }),
  () => bytes("bytes"),
  () => bytes("..view..").subarray(2, 6),
  () => new DataView(bytes("data view").buffer, 5),
  () => bytes("buffer").buffer,
  () => Buffer.from("pooled"),
  () => new Blob(["blob"]),
  () => new File(["file"], "a.txt", { type: "text/x-file" }),
  () => new URLSearchParams({ a: "1 2" }),
  () => {
    const form = new FormData()
    form.append("a", "1")
    form.append("f", new File(["file"], "a.txt"))
    return form
  },
  () => new Blob(["stream"]).stream(),
  () =>
    (async function* () {
      yield bytes("iterated")
    })()
]

const pairs: Array<[string, string]> = [
  ["X-MiXed", " padded "],
  ["x-twice", "1"],
  ["X-Twice", "2"],
  ["Content-Type", "x/y"]
]

const headers: ReadonlyArray<() => unknown> = [
  () => undefined,
  () => ({}),
  () => Object.fromEntries(pairs),
  () => pairs.map((pair) => [...pair]),
  () => new Headers(pairs),
  () => new Map(pairs),
  () => ({ "X-Number": 1, "X-List": ["a", "b"], "X-Nothing": undefined }),
  () => Object.assign(Object.create({ "X-Inherited": "1" }), { Accept: "x/y", Cookie: "a=1" }),
  () => ({ "bad name": "1" }),
  () => ({ "Transfer-Encoding": "gzip" })
]

const others: ReadonlyArray<object> = [
  {},
  {},
  { referrer: "http://127.0.0.1/page?secret" },
  { referrer: "http://127.0.0.1/page?secret", referrerPolicy: "unsafe-url" },
  { referrerPolicy: "no-referrer" },
  { cache: "no-store" },
  { mode: "same-origin", credentials: "omit" },
  { mode: "navigate" },
  { redirect: "manual", signal: null },
  { keepalive: true },
  { unknown: 1 }
]

const generate = (origin: string, seed: number) =>
  Effect.runSync(
    Random.withSeed(
      Random.Random.useSync((random): Call => {
        const pick = <A>(list: ReadonlyArray<A>) => list[Math.floor(random.nextDoubleUnsafe() * list.length)]!
        const url = origin + pick(["", "/a b/../c?q=é&q=%2f#hash", "/?", "//double", "/moved"])
        const init = () => {
          const method = pick([undefined, "GET", "post", "POST", "PUT", "PUT", "PATCH", "DELETE", "REPORT"])
          const body = method === undefined || method === "GET" ? pick([undefined, undefined, "x"]) : pick(bodies)()
          return { method, body, headers: pick(headers)(), duplex: "half", ...pick(others) } as RequestInit
        }
        const request = () => {
          try {
            return new Request(url, init())
          } catch {
            return new Request(url)
          }
        }
        const hidden = (members: object) =>
          Object.create(
            Object.defineProperties(
              {},
              Object.fromEntries(Object.entries(members).map(([name, value]) => [name, { get: () => value }]))
            )
          )
        const input = pick([() => url, () => new URL(url), () => ({ toString: () => url }), request, request])()
        const second = pick<() => unknown>([
          () => undefined,
          () => null,
          () => ({}),
          () => pick(others),
          init,
          init,
          () => Object.create(init()),
          () => hidden(init()),
          request
        ])
        return [input, second()]
      }),
      seed
    )
  )

describe("what the server sees", () => {
  it("is what plain fetch sends, on the first attempt and on each retry, for 600 generated calls", async () => {
    let seen: Array<string> = []
    let status = 200
    const { url } = await listen((request, response) => {
      const chunks: Array<Buffer> = []
      request.on("data", (chunk) => chunks.push(chunk))
      request.on("end", () => {
        const text = JSON.stringify([request.method, request.url, request.rawHeaders, String(Buffer.concat(chunks))])
        seen.push(text.replaceAll(/formdata-undici-\d+/g, "boundary"))
        if (request.url === "/moved") response.writeHead(307, { location: "/there" }).end()
        else response.writeHead(status).end()
      })
    })
    const ours = ResilientFetch.make({
      retry: { delay: 0, maxRetries: 1 },
      circuitBreaker: false,
      budget: false,
      pacing: false
    })
    const run = async (fetch: Function, seed: number) => {
      seen = []
      const outcome = await fetch(...generate(url, seed)).then(
        (response: Response) => [response.status, response.url, response.redirected],
        (error: Error) => [error.name, error.message]
      )
      return { outcome, seen }
    }
    let [sent, retried] = [0, 0]
    for (let seed = 0; seed < 600; seed++) {
      status = seed % 2 === 0 ? 200 : 503
      const [plain, got] = [await run(fetch, seed), await run(ours, seed)]
      // The `fetch` of Node 20 cannot send bytes a second time after a redirect.
      if (isNode20 && plain.outcome[1] === "fetch failed" && got.outcome[2] === true) continue
      const again = got.seen.length > plain.seen.length
      expect(got, `seed ${seed}`).toEqual({ ...plain, seen: again ? [...plain.seen, ...plain.seen] : plain.seen })
      sent += Math.min(1, plain.seen.length)
      retried += Number(again)
    }
    expect([sent > 350, retried > 100]).toEqual([true, true])
  })

  it("is the method, headers and body of a Request that is given as init", async () => {
    const server = await serve(200)
    await ResilientFetch.make()(server.url, new Request(server.url, { method: "POST", body: "b", headers: { a: "1" } }))
    expect(server.seen).toMatchObject([{ method: "POST", body: "b", headers: { a: "1" } }])
  })

  it("does not change when the caller changes its arguments after the call", async () => {
    const server = await serve(503, 200)
    const request = new Request(server.url, { method: "PUT", body: "b", headers: { a: "1" } })
    const call = ResilientFetch.make(quickly)(request)
    request.headers.set("a", "2")
    await call
    expect(server.seen.map(({ body, headers }) => [body, headers["a"]])).toEqual([
      ["b", "1"],
      ["b", "1"]
    ])
  })

  it("reads a data URL", async () => {
    expect(await (await ResilientFetch.make()("data:,hello")).text()).toBe("hello")
  })
})

describe("a Request with a large body", () => {
  const file = (size: number) => {
    const folder = mkdtempSync(join(tmpdir(), "body-"))
    onTestFinished(() => rmSync(folder, { recursive: true }))
    writeFileSync(join(folder, "body"), "")
    truncateSync(join(folder, "body"), size)
    return join(folder, "body")
  }

  it("is sent once beyond 1 MiB", async () => {
    for (const [size, requests] of [
      [2 ** 20, 4],
      [2 ** 20 + 1, 1]
    ] as const) {
      const server = await serve(503)
      await ResilientFetch.make(quickly)(new Request(server.url, { method: "PUT", body: new Uint8Array(size) }))
      expect(server.seen.map(({ body }) => body.length)).toEqual(Array(requests).fill(size))
    }
  })

  it("is not held in memory before it is sent", async () => {
    const { stderr, stdout } = await script(`
      import { openAsBlob } from "node:fs"
      import { ResilientFetch } from "effect-resilience/http"
      const body = await openAsBlob(${JSON.stringify(file(200e6))})
      const before = process.memoryUsage().arrayBuffers
      const fetch = async () => new Response(String(process.memoryUsage().arrayBuffers - before))
      const response = await ResilientFetch.make({ fetch })(new Request("http://127.0.0.1/", { method: "PUT", body }))
      console.log(await response.text())`)
    expect(stderr).toBe("")
    expect(Number(stdout)).toBeLessThan(20e6)
  })

  it("is retried at any size when it is given as a Blob in init", async () => {
    const server = await serve(503, 200)
    await ResilientFetch.make(quickly)(server.url, { method: "PUT", body: await openAsBlob(file(3e6)) })
    expect(server.seen.map(({ body }) => body.length)).toEqual([3e6, 3e6])
  })
})
