/** Runs `cases.ts` on Bun, Deno and workerd, against a loopback server: `npm run check:runtimes`. */
import assert from "node:assert/strict"
import { execFile } from "node:child_process"
import { once } from "node:events"
import { mkdirSync, writeFileSync } from "node:fs"
import { createServer } from "node:http"
import { createRequire } from "node:module"
import type { AddressInfo } from "node:net"
import { join } from "node:path"
import { promisify } from "node:util"
import { bundle } from "../../scripts/bundle.ts"

const expected = {
  topLevel: "20 guards, 6 clients, a registry, a page",
  files: "é,é,é,é,é,é",
  timeout: "TimeoutRejected",
  retry: "2",
  bulkhead: "slow",
  endlessQueue: "slow",
  limiter: "slow",
  cache: "slow",
  requestBody: "text of length 4, try 2",
  redirectLoop: "the error of fetch",
  redirectedWrite: "the error of fetch",
  redirectedRead: "0",
  redirectAndReadAhead: "true,true,slow",
  quota: "served,served"
}
const ids = ["a", "b", "c"]

const unused = createServer()
await once(unused.listen(0, "127.0.0.1"), "listening")
const closedPort = (unused.address() as AddressInfo).port
unused.close()

const counts = new Map<string, number>()
const server = createServer(async (request, response) => {
  const { headers, url = "" } = request
  const count = (counts.get(url) ?? 0) + 1
  counts.set(url, count)
  const body = Buffer.concat(await request.toArray()).toString()
  if (url === "/slow") setTimeout(() => response.end("slow"), 50)
  else if (url === "/quota") response.setHeader("ratelimit", `"q";r=${count > 3 ? 9 : 0};t=1`).end("served")
  else if (url.startsWith("/order")) response.writeHead(303, { location: `http://127.0.0.1:${closedPort}` }).end()
  else if (url.startsWith("/moved")) response.writeHead(303, { location: "/slow" }).end()
  else if (url.startsWith("/loop"))
    response.writeHead(302, { location: url.endsWith("/again") ? url : `${url}/again` }).end()
  else
    response
      .writeHead(count < 2 && "content-length" in headers ? 503 : 200)
      .end(`${body} of length ${headers["content-length"]}, try ${count}`)
})
await once(server.listen(0, "127.0.0.1"), "listening")
const origin = `http://127.0.0.1:${(server.address() as AddressInfo).port}`

const check = (runtime: string, results: unknown) => {
  const thrice = Object.entries(expected).map(([name, result]) => [name, ids.map(() => result)])
  assert.deepEqual(results, Object.fromEntries(thrice), runtime)
  assert.deepEqual(
    ids.flatMap((id) => [counts.get(`/loop/${id}`), counts.get(`/order/${id}`)]),
    [1, 1, 1, 1, 1, 1],
    `${runtime} retried a redirect loop or a redirected write`
  )
  counts.clear()
  console.log(`${runtime} passes ${thrice.length} cases.`)
}

const here = import.meta.dirname
const importing = 'import { run } from "./test/runtimes/cases.ts"'

const program = await bundle(`${importing}
  const results = {}
  for (const name of ${JSON.stringify(Object.keys(expected))}) {
    results[name] = await Promise.all(${JSON.stringify(ids)}.map((id) => run(name, "${origin}", id)))
  }
  console.log(JSON.stringify(results))`)
const file = join(here, "../../.cache/smoke.mjs")
mkdirSync(join(file, ".."), { recursive: true })
writeFileSync(file, program.code)
const env = { ...process.env, DO_NOT_TRACK: "1", DENO_NO_UPDATE_CHECK: "1", NO_PROXY: "127.0.0.1" }
for (const [runtime, ...flags] of [["bun"], ["deno", "run", "--no-config", "--allow-net=127.0.0.1"]]) {
  const { stdout } = await promisify(execFile)(join(here, "installed/node_modules/.bin", runtime!), [...flags, file], {
    env,
    timeout: 120_000
  })
  check(runtime!, JSON.parse(stdout))
}

// Each run of a case is a request of its own.
const worker = await bundle(`${importing}
  export default {
    fetch: async ({ url }) => {
      const [, name, id] = new URL(url).pathname.split("/")
      return new Response(await run(name, "${origin}", id))
    }
  }`)
const { convertV4MiniflareOptions, Miniflare } = createRequire(join(here, "installed/package.json"))("miniflare")
const workerd = new Miniflare(
  convertV4MiniflareOptions({
    modules: true,
    script: worker.code,
    compatibilityDate: "2025-09-01",
    cf: false,
    host: "127.0.0.1",
    telemetry: { enabled: false }
  })
)
try {
  const base = await workerd.ready
  const ask = async (path: string) => (await fetch(new URL(path, base), { signal: AbortSignal.timeout(60_000) })).text()
  const results: Record<string, unknown> = {}
  for (const name of Object.keys(expected)) results[name] = await Promise.all(ids.map((id) => ask(`/${name}/${id}`)))
  check("workerd", results)
} finally {
  await workerd.dispose()
  server.close().closeAllConnections()
}
