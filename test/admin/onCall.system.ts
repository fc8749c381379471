/** What the status page tells somebody on call, in Chromium. */
import { mkdtempSync, rmSync, writeFileSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import * as NodeFileSystem from "@effect/platform-node/NodeFileSystem"
import { Data, Effect, Exit, Layer, Scope } from "effect"
import { Balancer, CircuitBreaker, Fallback, Keyed, Pipeline, RateLimiter, Timeout } from "effect-resilience"
import { Registry } from "effect-resilience/config"
import { expect, it, onTestFinished } from "vitest"
import { boom, endOf, tick } from "../support/tools.ts"
import { eventually, noticesOf, press, refreshed, rowOf, serve, stateOf, useBrowser, visit } from "./support.ts"

const browser = useBrowser()

class ShardDown extends Data.TaggedError("ShardDown")<{ readonly message: string; readonly status: number }> {}

const shardDown = Effect.fail(new ShardDown({ message: "s3cr3t", status: 503 }))

const tenant = () =>
  Pipeline.make("tenant", [
    CircuitBreaker.make({ consecutiveFailures: 1, breakDuration: "10 seconds" }),
    RateLimiter.make({ limit: 100, window: "1 hour" })
  ])

const reports = async (keys: ReadonlyArray<string>, options?: Parameters<typeof serve>[0]) => {
  const service = await serve(options)
  const pipeline = await service.run(Pipeline.make("reports", [Keyed.make(tenant)]))
  const call = (key: string, work: Effect.Effect<unknown, unknown> = Effect.void, cost = 1) =>
    service.run(endOf(work.pipe(pipeline.with({ key, cost }))))
  for (const key of keys) await call(key)
  return { ...service, call }
}

it("says since when and why a tenant has been failing, and lists its first event under its card", async () => {
  const { call, run, url } = await reports(["acme"])
  await run(tick(60_000))
  for (let probe = 0; probe < 90; probe++) {
    await call("initech", shardDown)
    await run(tick(10_000))
  }
  const page = await visit(browser(), url)
  await stateOf(page, "initech").toContain("since 00:01:00 (15 min)\nlast failed with ShardDown, status 503")
  expect(await page.locator("#events li").last().textContent()).toBe(
    "00:01:00CircuitOpenedreports / circuitBreaker · initech · ShardDown"
  )
  expect(await page.content()).not.toContain("s3cr3t")
})

it("says when a key was isolated", async () => {
  const { run, url } = await reports(["acme"])
  await run(tick(120_000))
  const page = await visit(browser(), url)
  await press(page, "acme", "Isolate")
  await stateOf(page, "acme").toMatch(/^Isolated/)
  await run(tick(600_000))
  await stateOf(page, "acme").toMatch(/\nsince 00:02:00 \(10 min\)$/)
})

it("says with what the calls of a pipeline without a breaker fail", async () => {
  const { run, url } = await serve()
  const pipeline = await run(Pipeline.make("search", [Timeout.make("1 second")]))
  await run(endOf(pipeline(shardDown)))
  await run(endOf(pipeline(Effect.die(new TypeError("s3cr3t")))))
  const page = await visit(browser(), url)
  expect(await page.locator(".causes").innerText()).toBe("Failed with ShardDown, status 503; TypeError")
  expect(await page.content()).not.toContain("s3cr3t")
})

it("does not call a pipeline ok whose fallback answers, and shows the calls that hang", async () => {
  const { run, url } = await serve()
  const pipeline = await run(Pipeline.make("search", [Fallback.make({ action: () => Effect.void })]))
  await run(Effect.all([pipeline(boom), pipeline(boom), pipeline(Effect.void)]))
  await run(Effect.forkDetach(pipeline(Effect.never), { startImmediately: true }))
  const page = await visit(browser(), url)
  expect(await page.locator("section.warn").innerText()).toContain("3 succeeded, 2 by a substitute · 1 running now")
})

it("goes on calling a pipeline failing while its circuit is probed", async () => {
  const { call, run, url } = await reports([])
  await call("acme", boom)
  await run(tick(60_000))
  void call("acme", Effect.sleep("1 second")).catch(() => {})
  const page = await visit(browser(), url)
  await stateOf(page, "acme").toMatch(/^Probing/)
  expect(await page.locator("section.bad").count()).toBe(1)
})

it("marks a tenant whose limit is spent, and lists its reset as an event", async () => {
  const { call, url } = await reports(["acme"])
  await call("globex", Effect.void, 100)
  const page = await visit(browser(), url)
  expect(await page.locator(".key .badge").allTextContents()).toEqual(["Limited", "Closed"])
  await press(page, "globex", "Reset")
  await stateOf(page, "globex").toBe("Closed100 permits left")
  expect(await page.locator("#events li").allTextContents()).toEqual([
    "00:00:00LimiterResetreports / rateLimiter · globex"
  ])
})

it("finds a key by its label, in any case and with stray spaces", async () => {
  const labels: Record<string, string> = { t1: "Acme Ltd", t2: "globex inc" }
  const { url } = await reports(["t1", "t2"], { keyLabel: (key) => labels[key]! })
  const page = await visit(browser(), url)
  for (const [search, found] of [
    ["Acme Ltd", "Acme Ltd"],
    ["Globex", "globex inc"],
    ["acme ltd ", "Acme Ltd"],
    [" t2 ", "globex inc"]
  ] as const) {
    await page.getByRole("searchbox").fill(search)
    await eventually(() => page.locator(".key .name").allTextContents()).toEqual([found])
  }
})

it("shows the keys and buttons of a pipeline that is searched for", async () => {
  const { call, run, url } = await reports(["acme", "reporter"])
  await run(Pipeline.make("other", []))
  const page = await visit(browser(), url)
  await page.getByRole("searchbox").fill("Report")
  await eventually(() => page.locator("section h2").allTextContents()).toEqual(["reports"])
  expect(await page.locator(".key .name").allTextContents()).toEqual(["reporter", "acme"])
  await press(page, "acme", "Isolate")
  await stateOf(page, "acme").toMatch(/^Isolated/)
  expect(await call("acme")).toBe("IsolatedCircuit")
})

it("shows one open circuit among 5,000 keys at the next refresh", async () => {
  const { call, url } = await reports(Array.from({ length: 5000 }, (_, n) => `tenant-${n}`))
  const page = await visit(browser(), url)
  expect(await page.locator("#summary").innerText()).toContain("none in trouble")
  await call("tenant-4321", boom)
  await refreshed(page)
  expect(await page.locator(".key").first().textContent()).toMatch(/^tenant-4321Open/)
  expect(await rowOf(page, "keyed").innerText()).toContain("5,000 keys · 1 in trouble")
})

it.each([
  ["yaml", "pipelines:\n  p: [retry]\n", "pipelines:\n  p:\n\t- s3cr3t\n"],
  ["json", '{ "pipelines": { "p": ["retry"] } }', '{\n  "pipelines": {\n    "p": [s3cr3t]\n  }\n}'],
  ["toml", '[pipelines]\np = ["retry"]\n', "[pipelines]\n\np = [s3cr3t]\n"]
])("gives the line of a syntax error in a %s file, and none of its text", async (format, good, broken) => {
  const { run, url } = await serve()
  const [folder, scope] = [mkdtempSync(join(tmpdir(), "resilience-")), Scope.makeUnsafe()]
  onTestFinished(async () => {
    await Effect.runPromise(Scope.close(scope, Exit.void))
    rmSync(folder, { recursive: true })
  })
  const file = join(folder, `pipelines.${format}`)
  writeFileSync(file, good)
  await run(Layer.buildWithScope(Layer.provide(Registry.layerFile(file), NodeFileSystem.layer), scope))
  const page = await visit(browser(), url)
  writeFileSync(file, broken)
  await eventually(() => run(tick(1000)).then(() => page.locator("#notices").innerText())).toContain("Look at line 3.")
  expect(await page.content()).not.toContain("s3cr3t")
})

it("tells long keys apart that differ only at the end, also on a phone", async () => {
  const { url } = await reports(["a", "b"].map((end) => `${"tenants/eu/".repeat(30)}${end}`))
  const page = await visit(browser(), url, { width: 360, height: 640 })
  expect((await page.locator(".key .name").allInnerTexts()).map((label) => label.slice(-4))).toEqual(["eu/a", "eu/b"])
  expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBe(360)
})

it.each([
  [401, "You are no longer logged in."],
  [302, "You are no longer logged in."],
  [403, "You may no longer read this page."]
])("does not present a %i as an outage", async (status, notice) => {
  let isLoggedIn = true
  const refusal = () => new Response(null, { status, headers: { location: "/login" } })
  const { url } = await reports(["acme"], { authorize: () => isLoggedIn || refusal() })
  const page = await visit(browser(), url)
  isLoggedIn = false
  await noticesOf(page).toContain(notice)
  expect(await page.locator("#notices").innerText()).not.toContain("service")
  isLoggedIn = true
  await noticesOf(page).toBe("")
})

it("shows no peak on an idle chart", async () => {
  const { call, url } = await reports([])
  const page = await visit(browser(), url)
  const legend = () => page.locator(".chart span").allTextContents()
  expect(await legend()).toEqual(["5 min ago", "no calls", "now"])
  await call("acme")
  await eventually(legend).toEqual(["5 min ago", "peak 0.2/s", "now"])
})

it("lists a balancer's targets without their values, and says when one was isolated", async () => {
  const { run, url } = await serve()
  const targets = ["eu", "us", "asia"].map((name, tier) => ({ name, value: `s3cr3t-${name}`, tier }))
  const balancer = await run(Balancer.make({ targets }))
  const pipeline = await run(Pipeline.make("catalog", [balancer]))
  const lookUp = balancer.use((value) => (value.endsWith("eu") ? Effect.fail({ code: "ECONNREFUSED" }) : Effect.void))
  await run(Effect.replicateEffect(endOf(pipeline(lookUp)), 30))
  const page = await visit(browser(), url)
  expect(await page.locator(".key .badge").allTextContents()).toEqual(["Resting", "Serving", "Serving"])
  expect(await page.locator("#events").innerText()).toContain("catalog / balancer · eu · Outlier")
  await press(page, "asia", "Isolate")
  await stateOf(page, "asia").toMatch(/^Isolated.*\nsince 00:00:00$/)
  expect(await page.content()).not.toContain("s3cr3t")
})
