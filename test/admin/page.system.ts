/** The status page in Chromium. */
import { createServer } from "node:http"
import * as NodeHttpServer from "@effect/platform-node/NodeHttpServer"
import { Effect, Layer, Logger, ManagedRuntime, Option } from "effect"
import { HttpRouter, HttpServer } from "effect/http"
import { CircuitBreaker, Keyed, Pipeline } from "effect-resilience"
import { Admin } from "effect-resilience/admin"
import { expect, it, onTestFinished } from "vitest"
import { bundle } from "../../scripts/bundle.ts"
import { listen } from "../http/support.ts"
import { boom, endOf } from "../support/tools.ts"
import { useBrowser } from "./support.ts"

const browser = useBrowser()

/** A service whose CORS settings let any page send anything, and a browser that is logged in to it as `role`. */
const open = async (role: string, options: Partial<Admin.Options> = { keyLabel: String }) => {
  const admin = Admin.make({
    ...options,
    authorize: ({ headers }, access) =>
      headers.get("cookie") === "role=operator" || (headers.get("cookie") === "role=viewer" && access === "read")
  })
  const runtime = ManagedRuntime.make(
    HttpRouter.serve(
      Layer.merge(admin.routes("/admin"), HttpRouter.cors({ allowedOrigins: () => true, credentials: true } as never)),
      { disableLogger: true }
    ).pipe(
      Layer.provideMerge([NodeHttpServer.layer(createServer, { host: "127.0.0.1", port: 0 }), admin.layer]),
      Layer.provide(Logger.layer([]))
    )
  )
  const url = `${await runtime.runPromise(HttpServer.addressFormattedWith(Effect.succeed))}/admin`
  const breakers = await runtime.runPromise(
    Keyed.make(() => CircuitBreaker.make({ consecutiveFailures: 1, breakDuration: "1 hour" }))
  )
  const pipeline = await runtime.runPromise(Pipeline.make("<b>shop</b>", [breakers]))
  const context = await browser().newContext()
  onTestFinished(async () => {
    await context.close()
    await runtime.dispose()
  })
  await context.addCookies([{ name: "role", value: role, url }])
  const page = await context.newPage()
  const dialogs: Array<string> = []
  page.on("dialog", (dialog) => (dialogs.push(dialog.type()), dialog.accept()))
  return {
    url,
    page,
    dialogs,
    call: (key: string, work: Effect.Effect<unknown, unknown> = Effect.void) =>
      runtime.runPromise(endOf(work.pipe(pipeline.with({ key })))),
    stateOf: (key: string) =>
      runtime.runPromise(Effect.flatMap(breakers.get(key), (breaker) => Option.getOrThrow(breaker).state)),
    row: (key: string) => page.locator(".key", { hasText: key })
  }
}

it("follows a circuit that opens, and isolates one key", async () => {
  const { call, page, row, url } = await open("operator")
  const requests: Array<string> = []
  page.on("request", (request) => requests.push(request.url()))
  await Promise.all([call("acme"), call("globex"), call("initech")])
  await page.goto(url)
  await page.getByText("1 pipeline, none in trouble").waitFor()
  await call("initech", boom)
  await row("initech").getByText("Open").waitFor()
  expect(await page.locator(".key").first().textContent()).toMatch(/^initechOpen60 min left/)
  await row("globex").getByRole("button", { name: "Isolate" }).click()
  await row("globex").getByText("Isolated").waitFor()
  expect([await call("globex"), await call("acme")]).toEqual(["IsolatedCircuit", "ok"])
  expect(requests.filter((each) => !each.startsWith(url))).toEqual([])
})

it("narrows the page to what a search finds", async () => {
  const { call, page, row, url } = await open("viewer")
  await Promise.all([call("acme"), call("globex")])
  await page.goto(url)
  await page.getByRole("searchbox").fill("glob")
  await page.getByText("1 pipeline, with 1 matching key").waitFor()
  expect([await row("globex").count(), await row("acme").count()]).toEqual([1, 0])
  await page.getByRole("searchbox").fill("initech")
  await page.getByText("Nothing matches.").waitFor()
  expect(await page.locator("section").count()).toBe(0)
})

it("finds a masked key by its exact text, which stays out of every URL", async () => {
  const { call, page, row, url } = await open("operator", {})
  const requests: Array<string> = []
  page.on("request", (request) => requests.push(request.url()))
  await Promise.all([call("token-of-ann"), call("token-of-bob")])
  await page.goto(url)
  await page.getByRole("searchbox").fill("token-of")
  await page.getByText("Nothing matches.").waitFor()
  await page.getByRole("searchbox").fill("token-of-bob")
  await page.getByText("1 pipeline, with 1 matching key").waitFor()
  await row("hidden").getByRole("button", { name: "Isolate" }).click()
  await row("hidden").getByText("Isolated").waitFor()
  expect([await call("token-of-bob"), await call("token-of-ann")]).toEqual(["IsolatedCircuit", "ok"])
  expect([await page.locator("main").textContent(), ...requests].join()).not.toContain("token-of")
})

it("pages through many keys, in its own style", async () => {
  const { call, page, row, url } = await open("viewer")
  for (let n = 0; n < 12; n++) await call(`tenant-${n}`)
  await page.goto(url)
  await page.getByRole("button", { name: "Next" }).click()
  await page.getByText("11–12 of 12").waitFor()
  expect(await page.locator(".key").allTextContents()).toEqual(["tenant-10Closed", "tenant-11Closed"])
  expect(await row("tenant-10").evaluate((node) => getComputedStyle(node).display)).toBe("grid")
})

it("works from a minified bundle", async () => {
  const { code } = await bundle('export { Admin } from "effect-resilience/admin"')
  const bundled: { Admin: typeof Admin } = await import(`data:text/javascript,${encodeURIComponent(code)}`)
  const handler = bundled.Admin.make({ authorize: () => true }).handler()
  const { url } = await listen(async (request, response) => {
    const answer = await handler(new Request(`http://localhost${request.url}`))
    response.setHeaders(answer.headers).end(await answer.text())
  })
  const page = await browser().newPage()
  onTestFinished(() => page.close())
  await page.goto(url)
  await expect
    .poll(() => page.locator("#summary").textContent(), { timeout: 30_000 })
    .toMatch(/^No pipeline has been used/)
})

it("shows keys and names as text", async () => {
  const { call, dialogs, page, row, url } = await open("operator")
  const key = '<script>alert(1)</script><img src=x onerror="alert(2)">'
  await call(key)
  await page.goto(`${url}/`)
  await row(key).waitFor()
  expect([
    await page.locator("section h2").textContent(),
    await page.locator("main script, main img").count(),
    dialogs
  ]).toEqual(["<b>shop</b>", 0, []])
})

it("is refused without authority, and offers a viewer no action", async () => {
  const stranger = await open("stranger")
  expect((await stranger.page.goto(stranger.url))?.status()).toBe(403)
  const { call, page, row, url } = await open("viewer")
  await call("acme")
  await page.goto(url)
  await row("acme").waitFor()
  expect(await page.getByRole("button").count()).toBe(0)
})

it("takes no action from a page of another origin, though the operator is logged in", async () => {
  const { call, page, stateOf, url } = await open("operator")
  await call("acme")
  const [pipeline] = ((await (await page.request.get(`${url}/state`)).json()) as Admin.Status).pipelines
  const body = JSON.stringify({
    action: "isolate",
    pipeline: pipeline!.id,
    part: 0,
    name: "keyed",
    key: pipeline!.parts[0]!.keys!.page[0]!.id
  })
  const post = (type: string) =>
    page.evaluate(
      ([to, text, contentType]) =>
        fetch(to, {
          method: "POST",
          credentials: "include",
          body: text,
          headers: { "content-type": contentType }
        }).then(({ status }) => status),
      [`${url}/actions`, body, type] as const
    )
  await page.goto((await listen((_, response) => response.end("elsewhere"))).url)
  expect([await post("application/json"), await post("text/plain"), await stateOf("acme")]).toEqual([
    403,
    403,
    "Closed"
  ])
  await page.goto(url)
  expect([await post("application/json"), await stateOf("acme")]).toEqual([200, "Isolated"])
})
