import { execFileSync } from "node:child_process"
import { text } from "node:stream/consumers"
import { Effect, Layer, Logger, ManagedRuntime } from "effect"
import { TestClock } from "effect/testing"
import { Admin } from "effect-resilience/admin"
import { type Browser, chromium, type Page } from "playwright-core"
import { beforeAll, expect, onTestFinished } from "vitest"
import { listen } from "../http/support.ts"

/** One Chromium for the file's tests. `CHROMIUM` names the binary. */
export const useBrowser = () => {
  let browser: Browser
  beforeAll(async () => {
    const executablePath =
      process.env["CHROMIUM"] ?? execFileSync("sh", ["-c", "command -v chromium"], { encoding: "utf8" }).trim()
    browser = await chromium.launch({ executablePath })
    return () => browser.close()
  }, 60_000)
  return () => browser
}

export const eventually = <A>(read: () => Promise<A>) => expect.poll(read, { timeout: 30_000 })

/** An operator who confirms every action. A fault in the page's script fails the test. */
export const visit = async (browser: Browser, url: string, viewport = { width: 1280, height: 720 }) => {
  const page = await browser.newPage({ viewport, locale: "en-GB", timezoneId: "UTC" })
  const faults: Array<Error> = []
  onTestFinished(async () => {
    await page.close()
    expect(faults).toEqual([])
  })
  page.on("dialog", (dialog) => dialog.accept()).on("pageerror", (error) => faults.push(error))
  await page.goto(url)
  await page.locator("section").first().waitFor()
  return page
}

export const rowOf = (page: Page, name: string) =>
  page.locator(".row", { has: page.locator(".name", { hasText: name }) })

export const stateOf = (page: Page, name: string) => eventually(() => rowOf(page, name).locator(".state").innerText())

export const press = (page: Page, name: string, action: string) =>
  rowOf(page, name).getByRole("button", { name: action }).click()

export const noticesOf = (page: Page) => eventually(() => page.locator("#notices").innerText())

/** The page asks again only after it has drawn the answer before. */
export const refreshed = async (page: Page) => {
  for (let i = 0; i < 2; i++) await page.waitForRequest(/\/state/)
}

const start = (options: Partial<Admin.Options>) => {
  const admin = Admin.make({ authorize: () => true, keyLabel: String, ...options })
  const runtime = ManagedRuntime.make(Layer.mergeAll(admin.layer, TestClock.layer(), Logger.layer([])))
  onTestFinished(() => runtime.dispose())
  return { runtime, handler: admin.handler(runtime.runSync(Effect.context())) }
}

/** A service whose clock stands at midnight until the test moves it. A restart keeps its address. */
export const serve = async (options: Partial<Admin.Options> = {}) => {
  let running = start(options)
  /** The page holds no pipeline alive. */
  const results: Array<unknown> = []
  const { close, url } = await listen(async (request, response) => {
    const { headers, method = "GET" } = request
    // A page that closes cuts its last request short.
    const body = await text(request).catch(() => "")
    const init = { method, headers: headers as Record<string, string>, body: body || null }
    const answer = await running.handler(new Request(`http://${headers.host}${request.url}`, init))
    response.statusCode = answer.status
    response.setHeaders(answer.headers).end(await answer.text())
  })
  return {
    url: `${url}/admin`,
    close,
    restart: () => void (running = start(options)),
    run: <A, E>(effect: Effect.Effect<A, E>) =>
      running.runtime.runPromise(Effect.tap(effect, (result) => Effect.sync(() => results.push(result))))
  }
}
