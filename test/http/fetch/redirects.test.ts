/** Neither the servers nor the caller can tell our way through redirects, or a body that was read ahead, from plain `fetch`. */
import type { RequestListener } from "node:http"
import { gzipSync } from "node:zlib"
import { ResilientFetch } from "effect-resilience/http"
import { expect, it } from "vitest"
import { listen } from "../support.ts"

const headers = { Authorization: "secret", Cookie: "a=1", "Content-Language": "en", "X-Other": "kept" }

const inits: ReadonlyArray<RequestInit> = [
  { headers },
  { method: "HEAD" },
  { method: "post", headers, body: "text" },
  { method: "PUT", headers: new Headers(headers), body: new Blob(["blob"], { type: "x/y" }) },
  { method: "DELETE" },
  { method: "POST", body: "text", redirect: "manual" },
  { redirect: "error" }
]

const shown = async (response: Response) => {
  const { ok, redirected, status, statusText, type, url } = response
  const copy = response.clone()
  const blob = await copy.blob()
  const fields = [...response.headers].filter(([name]) => name !== "date")
  const read = [blob.type, response.bodyUsed, await response.text(), response.bodyUsed]
  return [
    ok,
    redirected,
    status,
    statusText,
    type,
    url,
    copy.url,
    copy.redirected,
    fields,
    response instanceof Response,
    read
  ]
}

it.for([false, true])("with readAhead: %s", async (readAhead) => {
  let seen: Array<unknown> = []
  const listener: RequestListener = async (request, response) => {
    seen.push([request.method, request.url, request.headers, String(Buffer.concat(await request.toArray()))])
    const query = new URL(request.url!, "http://any").searchParams
    const [status, to, left] = [Number(query.get("status") ?? 200), query.get("to"), Number(query.get("left"))]
    const location = left > 0 ? `/?status=${status}&left=${left - 1}` : to
    if (location !== null) response.setHeader("location", Buffer.from(location).toString("latin1"))
    const fields = { "content-type": "text/x-page", "content-encoding": "gzip", "set-cookie": ["a=1", "b=2"] }
    response.writeHead(status, "A reason", fields).end(gzipSync("the bödy"))
  }
  const [here, there] = [await listen(listener), await listen(listener)]
  const back = `${there.url}/?status=307&to=${here.url}/end`
  const places = [
    "/end#part",
    "énd?q=é",
    `${there.url}/end`,
    back,
    "data:,text",
    "http://[",
    here.url.replace("//", "//u:p@")
  ]
  const urls = [
    ...[300, 301, 302, 303, 304, 305, 307, 308].flatMap((status) =>
      places.map((to) => `${here.url}/?${new URLSearchParams({ status: String(status), to })}`)
    ),
    ...["status=200", "status=204", "status=404", "status=799", "status=302&left=20", "status=302&left=21"].map(
      (query) => `${here.url}/?${query}`
    )
  ]
  const ours = ResilientFetch.make({ readAhead, retry: false, circuitBreaker: false })
  const run = async (fetch: (url: string, init: RequestInit) => Promise<Response>, url: string, init: RequestInit) => {
    seen = []
    return [await fetch(url, init).then(shown, (error: Error) => [error.name, error.message]), seen]
  }
  for (const url of urls) {
    for (const init of inits)
      expect(await run(ours, url, init), `${init.method} ${url}`).toEqual(await run(fetch, url, init))
  }
})
