/** Runs a pipeline and ResilientFetch in headless Chromium against a loopback server. `CHROMIUM` names the binary. */
import assert from "node:assert/strict"
import { execFileSync } from "node:child_process"
import { once } from "node:events"
import { createServer } from "node:http"
import type { AddressInfo } from "node:net"
import { chromium } from "playwright-core"
import { bundle } from "./bundle.ts"

const { code } = await bundle(`
  import { Effect } from "effect"
  import { CircuitBreaker, Pipeline, Retry, Timeout } from "effect-resilience"
  import { ResilientFetch } from "effect-resilience/http"

  const viaPipeline = Effect.gen(function* () {
    const pipeline = yield* Pipeline.make("page", [
      Timeout.make(200),
      CircuitBreaker.make({ consecutiveFailures: 2 }),
      Retry.make({ delay: 1 })
    ])
    return (yield* Effect.flip(pipeline(Effect.tryPromise((signal) => fetch("/hang", { signal }))))).message
  })

  const resilient = ResilientFetch.make()
  const flaky = await resilient("/flaky")
  const post = await resilient("/down", { method: "POST", body: "once" })
  await resilient(new Request("/private", { referrerPolicy: "no-referrer" }))
  await resilient(new Request("/public", { method: "PUT", body: "again" }))
  const text = [await Effect.runPromise(viaPipeline), flaky instanceof Response, await flaky.text(), post.status]
  document.body.append(Object.assign(document.createElement("output"), { textContent: JSON.stringify(text) }))
`)

const requests: Record<string, number> = {}
const referrers: Record<string, string | undefined> = {}
const server = createServer(({ headers, url = "" }, response) => {
  referrers[url] = headers.referer
  const count = (requests[url] = (requests[url] ?? 0) + 1)
  if (url === "/")
    response.setHeader("content-type", "text/html").end('<body><script type="module" src="/app.js"></script>')
  else if (url === "/app.js") response.setHeader("content-type", "text/javascript").end(code)
  else if (url === "/flaky" && count > 2) response.end("third time")
  else if (url !== "/hang") response.writeHead(503).end()
})
await once(server.listen(0, "127.0.0.1"), "listening")

const executablePath =
  process.env["CHROMIUM"] ?? execFileSync("sh", ["-c", "command -v chromium"], { encoding: "utf8" }).trim()
const browser = await chromium.launch({ executablePath, args: ["--disable-quic"] })
try {
  const page = await browser.newPage()
  page.on("pageerror", (error) => console.error(error))
  await page.goto(`http://127.0.0.1:${(server.address() as AddressInfo).port}/`)
  const [message, ...rest] = JSON.parse((await page.textContent("output"))!)
  assert.match(message, /^Circuit "circuitBreaker" in pipeline "page" is open/)
  assert.deepEqual([rest, requests["/flaky"], requests["/down"]], [[true, "third time", 503], 3, 1])
  assert.deepEqual([referrers["/private"], referrers["/public"]], [undefined, page.url()])
  assert.deepEqual([requests["/private"], requests["/public"]], [4, 4])
  console.log(`The bundle works in Chromium ${browser.version()}.`)
} finally {
  await browser.close()
  server.close().closeAllConnections()
}
