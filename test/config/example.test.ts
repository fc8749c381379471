import { spawn } from "node:child_process"
import { once } from "node:events"
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { expect, it, onTestFinished } from "vitest"
import { root } from "../support/process.ts"

const patiently = { timeout: 40_000, interval: 50 }

it("the operate example serves its metrics and its health while it follows a file", async () => {
  const folder = mkdtempSync(join(tmpdir(), "resilience-"))
  const file = join(folder, "pipelines.yaml")
  // With times so long that no load on the machine can change a count.
  const text = readFileSync(join(root, "examples/operate/pipelines.yaml"), "utf8").replace(/\b(500ms|10s|1m)\b/g, "1h")
  writeFileSync(file, text)
  const env = {
    ...process.env,
    PORT: "0",
    TRAFFIC: "false",
    PIPELINES_FILE: file,
    TSX_TSCONFIG_PATH: "tsconfig.build.json"
  }
  const server = spawn(process.execPath, ["--import", "tsx", "examples/operate/main.ts"], { cwd: root, env })
  const ended = once(server, "exit")
  onTestFinished(async () => {
    server.kill()
    await ended
    rmSync(folder, { recursive: true })
  })
  let output = ""
  for (const stream of [server.stdout, server.stderr]) stream.on("data", (chunk) => (output += chunk))
  await expect.poll(() => output, patiently).toMatch(/http:\/\/127\.0\.0\.1:\d+\s/)
  const [origin] = /http:\/\/127\.0\.0\.1:\d+/.exec(output)!
  const get = async (path: string) => (await fetch(origin + path)).text()
  const health = async (): Promise<unknown> => JSON.parse(await get("/health"))

  expect(await get("/stock")).toBe('{"inStock":12}')
  writeFileSync(file, text.replace("rate: 0", "rate: 1"))
  await expect.poll(health, patiently).toMatchObject({ revision: 2 })
  expect([await get("/stock"), await get("/stock")]).toEqual(['{"error":"Outage"}', '{"error":"BrokenCircuit"}'])

  writeFileSync(file, text.replace("maxRetries", "maxRetires"))
  await expect
    .poll(health, patiently)
    .toMatchObject({ revision: 2, rejected: expect.stringContaining('"maxRetries"?') })
  writeFileSync(file, text.replace("limit: 1000", "limit: 50"))
  const strategies = [{}, {}, { state: { circuit: "Open" } }, {}, { state: { available: 48 } }]
  await expect.poll(health, patiently).toMatchObject({ revision: 3, pipelines: { inventory: { strategies } } })

  expect((await get("/metrics")).split("\n")).toEqual(
    expect.arrayContaining([
      'resilience_circuit_state{pipeline="inventory",strategy="circuitBreaker"} 2',
      'resilience_events_total{pipeline="inventory",strategy="retry",operation="countStock",event="Retry"} 4',
      'resilience_events_total{strategy="registry",event="ConfigReloaded"} 2',
      'resilience_events_total{strategy="registry",event="ConfigRejected"} 1'
    ])
  )
})
