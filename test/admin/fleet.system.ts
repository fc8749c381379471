/** The status pages of two processes that share a Redis store, in Chromium. */
import { spawn } from "node:child_process"
import { once } from "node:events"
import { expect, it, onTestFinished } from "vitest"
import { freshName, useServer } from "../redis/support.ts"
import { root } from "../support/process.ts"
import { eventually, noticesOf, press, stateOf, useBrowser, visit } from "./support.ts"

const browser = useBrowser()
const redis = useServer()

/** A process that has made one call for `acme`, and its page. */
const launch = async (prefix: string) => {
  const args = ["test/admin/process.mjs", String(redis.port), prefix]
  const child = spawn(process.execPath, args, { cwd: root, stdio: ["ignore", "pipe", "inherit"] })
  const ended = once(child, "exit")
  onTestFinished(async () => {
    child.kill("SIGKILL")
    await ended
  })
  const [line] = await once(child.stdout, "data")
  const url = String(line).trim()
  const call = async () => (await fetch(`${url}/call?acme`)).text()
  expect(await call()).toBe("ok")
  return { call, page: await visit(browser(), `${url}/admin`) }
}

const fleet = () => {
  const prefix = freshName()
  return Promise.all([launch(prefix), launch(prefix)])
}

it("shows in one process a key that was isolated and closed in the other", async () => {
  const [one, other] = await fleet()
  await press(one.page, "acme", "Isolate")
  await stateOf(other.page, "acme").toMatch(/^Isolated\nsince /)
  expect(await other.call()).toBe("IsolatedCircuit")
  expect(await other.page.locator("#events").innerText()).toContain("reports / circuit · by hand")
  await press(other.page, "acme", "Close")
  await stateOf(one.page, "acme").toBe("Closed")
  expect(await one.call()).toBe("ok")
})

it("shows in an idle process a limit that was spent and reset in the other", async () => {
  const [one, other] = await fleet()
  expect([await one.call(), await one.call()]).toEqual(["ok", "RateLimiterRejected"])
  await stateOf(other.page, "quota").toBe("Limited0 permits left")
  await press(one.page, "quota", "Reset")
  await stateOf(other.page, "quota").toBe("3 permits left")
  expect(await other.call()).toBe("ok")
})

it("shows an outage of the store in both processes, and its end", async () => {
  const pages = (await fleet()).map(({ page }) => page)
  await redis.stop()
  for (const page of pages) {
    await noticesOf(page).toContain("The shared store is down.")
    expect(await page.locator("#summary").innerText()).toContain("store down")
  }
  await redis.start()
  for (const page of pages) {
    await noticesOf(page).toBe("")
    await eventually(() => page.locator("#events b").allTextContents()).toEqual(["StoreRecovered", "StoreDown"])
  }
})
