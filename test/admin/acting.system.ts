/** Acting on the status page while it refreshes, in Chromium. */
import { Effect } from "effect"
import { CircuitBreaker, Keyed, Pipeline } from "effect-resilience"
import type { Locator, Page } from "playwright-core"
import { expect, it } from "vitest"
import { boom, endOf, tick } from "../support/tools.ts"
import { eventually, noticesOf, press, refreshed, rowOf, serve, stateOf, useBrowser, visit } from "./support.ts"

const browser = useBrowser()

const breaker = CircuitBreaker.make({ consecutiveFailures: 1, breakDuration: "100 seconds" })

/** Two pipelines, of which the second has the keys from `t-a` to `t-l`. */
const shop = async (options?: Parameters<typeof serve>[0]) => {
  const service = await serve(options)
  const first = await service.run(Pipeline.make("billing", [breaker]))
  const second = await service.run(Pipeline.make("reports", [Keyed.make(() => breaker)]))
  const call = (key: string, work: Effect.Effect<unknown, unknown> = Effect.void) =>
    service.run(endOf(work.pipe(second.with({ key }))))
  for (const letter of "abcdefghijkl") await call(`t-${letter}`)
  return { ...service, call, breakFirst: () => service.run(endOf(first(boom))) }
}

const isInSight = (locator: Locator) =>
  locator.evaluate((node) => {
    const { bottom, top } = node.getBoundingClientRect()
    return top >= 0 && bottom <= innerHeight
  })

const keysOn = (page: Page) => page.locator(".key .name").allTextContents()

/** It keeps what it has, whatever happens to the service. */
const stalePage = async (url: string) => {
  const page = await visit(browser(), url)
  await page.route(/\/state/, (route) => route.abort())
  await noticesOf(page).toContain("out of date")
  return page
}

it("isolates the right pipeline from a stale page, after a restart that built them in another order", async () => {
  const { restart, run, url } = await serve()
  const build = (...names: Array<string>) => run(Effect.forEach(names, (name) => Pipeline.make(name, [breaker])))
  await build("billing", "search")
  const page = await stalePage(url)
  restart()
  const [search, billing] = await build("search", "billing")
  await page.locator("section", { hasText: "billing" }).getByRole("button", { name: "Isolate" }).click()
  await noticesOf(page).toContain("billing / circuitBreaker: isolated.")
  expect([await run(endOf(billing!(Effect.void))), await run(endOf(search!(Effect.void)))]).toEqual([
    "IsolatedCircuit",
    "ok"
  ])
})

it("refuses a stale page's action on one of two pipelines of one name", async () => {
  const { restart, run, url } = await serve()
  const build = () => run(Effect.replicateEffect(Pipeline.make("http", [breaker]), 2))
  await build()
  const page = await stalePage(url)
  restart()
  const twins = await build()
  await page.getByRole("button", { name: "Isolate" }).first().click()
  await noticesOf(page).toContain("Isolate was refused.")
  expect(await run(Effect.forEach(twins, (twin) => endOf(twin(Effect.void))))).toEqual(["ok", "ok"])
})

it("shows that an action is pending, takes no second one, and puts the refusal in its row", async () => {
  let answer: ((allowed: boolean) => void) | undefined
  let asked = 0
  const { url } = await shop({
    authorize: (request, access) =>
      access === "read" || !request.url.includes("actions") || new Promise((resolve) => (asked++, (answer = resolve)))
  })
  const page = await visit(browser(), url, { width: 390, height: 400 })
  await press(page, "t-h", "Isolate")
  await refreshed(page)
  const pending = rowOf(page, "t-h").getByRole("button", { name: "Isolating…", disabled: true })
  expect([await isInSight(pending), await isInSight(page.locator("h1"))]).toEqual([true, false])
  await pending.click({ force: true })
  answer!(false)
  await noticesOf(page).toBe("reports / keyed for t-h: Isolate was refused. You may not act here.")
  expect([
    await rowOf(page, "t-h").locator(".notice").innerText(),
    await isInSight(page.locator("#notices")),
    asked
  ]).toEqual(["Isolate was refused. You may not act here.", true, 1])
})

it("gives up on an action that is never answered", async () => {
  const { url } = await shop({ authorize: (request) => !request.url.includes("actions") || Effect.never })
  const page = await visit(browser(), url)
  await press(page, "t-b", "Isolate")
  await noticesOf(page).toContain("Isolate got no answer, and may still take effect.")
  expect(await rowOf(page, "t-b").getByRole("button").innerText()).toBe("Isolate")
})

it("says that the server is gone where an operator who has scrolled down is looking", async () => {
  const { close, url } = await shop()
  const page = await visit(browser(), url, { width: 390, height: 400 })
  await rowOf(page, "t-h").scrollIntoViewIfNeeded()
  await close()
  await noticesOf(page).toBe("The service does not answer. What you see is out of date.")
  expect([await isInSight(page.locator("#notices")), await isInSight(page.locator("h1"))]).toEqual([true, false])
  await press(page, "t-h", "Isolate")
  await eventually(() => rowOf(page, "t-h").innerText()).toContain("Isolate got no answer")
})

it("keeps the focus on a row after an action, also on one that no longer belongs on the page", async () => {
  const { call, url } = await shop()
  await call("t-l", boom)
  const page = await visit(browser(), url)
  const focus = () =>
    eventually(() =>
      page.evaluate(() =>
        [document.activeElement?.closest(".row")?.firstChild, document.activeElement].map((node) => node?.textContent)
      )
    )
  await rowOf(page, "t-l").getByRole("button", { name: "Isolate" }).focus()
  await page.keyboard.press("Enter")
  await stateOf(page, "t-l").toMatch(/^Isolated/)
  await noticesOf(page).toContain("isolated.")
  await focus().toEqual(["t-l", "Close"])
  await page.keyboard.press("Enter")
  await stateOf(page, "t-l").toBe("Closed")
  await refreshed(page)
  await focus().toEqual(["t-l", "Isolate"])
})

it.each([
  ["a page that scrolls", 400],
  ["a page that is shorter than the window", 1400]
])("moves no row under the pointer on %s, and sorts them once it has left", async (_, height) => {
  const { breakFirst, call, run, url } = await shop()
  const page = await visit(browser(), url, { width: 1280, height })
  const button = rowOf(page, "t-j").getByRole("button", { name: "Isolate" })
  await button.hover()
  const before = (await button.boundingBox())!.y
  const moved = async () => Math.abs((await button.boundingBox())!.y - before)
  for (const key of ["t-c", "t-l"]) await call(key, boom)
  await stateOf(page, "t-l").toMatch(/^Open/)
  expect(await moved()).toBeLessThan(1)
  expect(await page.locator("section h2").allTextContents()).toEqual(["billing", "reports"])
  await run(tick(100_000))
  await breakFirst()
  await call("t-c")
  await stateOf(page, "t-c").toBe("Closed")
  expect(await moved()).toBeLessThan(1)
  await page.mouse.move(1, 1)
  await eventually(async () => (await keysOn(page)).join()).toBe("t-l,t-a,t-b,t-c,t-d,t-e,t-f,t-g,t-h,t-i")
})

it.each([
  ["a key", ".key .name", "t-a"],
  ["a time whose age changes", ".why", "since 00:00:00"],
  ["an event", "#events bdi", "reports / circuitBreaker"]
])("keeps the selection of %s through a refresh", async (_, selector, text) => {
  const { call, run, url } = await shop()
  await call("t-a", boom)
  const page = await visit(browser(), url)
  await page
    .locator(selector)
    .first()
    .evaluate((node, end) => getSelection()!.setBaseAndExtent(node.firstChild!, 0, node.firstChild!, end), text.length)
  await run(tick(30_000))
  await call("t-e", boom)
  await stateOf(page, "t-a").toContain("70 s left")
  await stateOf(page, "t-e").toMatch(/^Open/)
  expect(await page.evaluate(() => String(getSelection()))).toBe(text)
})
