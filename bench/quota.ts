/**
 * HTTP clients against the real express-rate-limit, on loopback. Run `npm run bench:quota`.
 * The server is a process of its own, with a fresh limiter for each run. It counts the refusals.
 */
import { fork } from "node:child_process"
import { once } from "node:events"
import type { AddressInfo } from "node:net"
import { cpus } from "node:os"
import { fileURLToPath } from "node:url"
import { ExponentialBackoff, handleAll, retry } from "cockatiel"
import { Effect, Layer, Schedule } from "effect"
import { FetchHttpClient, HttpClient } from "effect/http"
import { RateLimiter } from "effect/persistence"
import { ResilientFetch, ResilientHttp } from "effect-resilience/http"
import express, { type RequestHandler } from "express"
import { rateLimit } from "express-rate-limit"
import ky from "ky"

const limit = 20
const windowMs = 2000
const requests = 100
const modes = ["draft-8", "draft-7", "draft-6", "legacy"] as const

type Mode = (typeof modes)[number]

const runServer = (): void => {
  let limiter: RequestHandler
  let refusals = 0
  const app = express()
  app.post("/reset/:mode", (request, response) => {
    const mode = request.params.mode as Mode
    refusals = 0
    limiter = rateLimit({
      limit,
      windowMs,
      standardHeaders: mode !== "legacy" && mode,
      legacyHeaders: mode === "legacy",
      validate: false,
      handler: (_, refused) => void refused.status(429).send(`refusal ${++refusals}`)
    })
    response.end()
  })
  app.get("/unlimited", (_, response) => void response.send("ok"))
  app.get("/refusals", (_, response) => void response.json(refusals))
  app.get(
    "/",
    (request, response, next) => limiter(request, response, next),
    (_, response) => void response.send("ok")
  )
  const server = app.listen(0, "127.0.0.1", () => process.send?.((server.address() as AddressInfo).port))
  process.on("disconnect", () => process.exit())
}

/** Gives the final status of one GET, after reading its body. */
type Get = (url: string) => Promise<number>

const statusOf = async (response: Response): Promise<number> => {
  await response.text()
  return response.status
}

const viaEffect = async <E>(
  wrap: (client: HttpClient.HttpClient) => Effect.Effect<HttpClient.HttpClient.With<E>, never, RateLimiter.RateLimiter>
): Promise<Get> => {
  const services = [FetchHttpClient.layer, Layer.provide(RateLimiter.layer, RateLimiter.layerStoreMemory)] as const
  const client = await Effect.runPromise(
    Effect.flatMap(HttpClient.HttpClient, wrap).pipe(Effect.provide([...services]))
  )
  return (url) =>
    Effect.runPromise(Effect.flatMap(client.get(url), (response) => Effect.as(response.text, response.status)))
}

const withRateLimiter = (told: number): Promise<Get> =>
  viaEffect((client) =>
    RateLimiter.RateLimiter.useSync((limiter) =>
      HttpClient.withRateLimiter(client, { limiter, key: "api", limit: told, window: windowMs, times: 3 })
    )
  )

/** Each may retry three times. */
const clients: Record<string, () => Get | Promise<Get>> = {
  ResilientHttp: () => viaEffect((client) => ResilientHttp.make(client)),
  ResilientFetch: () => {
    const resilient = ResilientFetch.make()
    return (url) => resilient(url).then(statusOf)
  },
  ky: () => (url) => ky(url, { retry: 3 }).then(statusOf),
  cockatiel: () => {
    const policy = retry(handleAll, { maxAttempts: 3, backoff: new ExponentialBackoff() })
    return (url) =>
      policy.execute(async () => {
        const status = await statusOf(await fetch(url))
        if (status === 429) throw new Error("refused")
        return status
      })
  },
  "Effect retryTransient": () =>
    viaEffect((client) =>
      Effect.succeed(HttpClient.retryTransient(client, { times: 3, schedule: Schedule.exponential(200) }))
    ),
  "Effect withRateLimiter, told the quota": () => withRateLimiter(limit),
  "Effect withRateLimiter, told 5 times the quota": () => withRateLimiter(5 * limit)
}

interface Scenario {
  readonly title: string
  readonly modes: ReadonlyArray<Mode>
  readonly clients: number
  /** Over all the clients. */
  readonly concurrency: number
}

const scenarios: Record<string, Scenario> = {
  steady: { title: "One client, 10 at a time", modes, clients: 1, concurrency: 10 },
  shared: { title: "Three clients share the quota, 4 at a time each", modes: ["draft-8"], clients: 3, concurrency: 12 },
  burst: { title: "A cold burst: all at once", modes: ["draft-8"], clients: 1, concurrency: requests }
}

const measure = async (
  url: string,
  scenario: Scenario,
  mode: Mode,
  make: () => Get | Promise<Get>
): Promise<string> => {
  const gets = await Promise.all(Array.from({ length: scenario.clients }, async () => make()))
  await fetch(`${url}/reset/${mode}`, { method: "POST" })
  let started = 0
  let completed = 0
  const worker = async (get: Get): Promise<void> => {
    while (started++ < requests) if ((await get(url).catch(() => 0)) === 200) completed++
  }
  const start = performance.now()
  await Promise.all(Array.from({ length: scenario.concurrency }, (_, i) => worker(gets[i % gets.length]!)))
  const seconds = (performance.now() - start) / 1000
  return `${completed} ok, ${await (await fetch(`${url}/refusals`)).text()} refused, ${seconds.toFixed(1)} s`
}

const startServer = async (): Promise<{ url: string; stop: () => void }> => {
  const child = fork(fileURLToPath(import.meta.url), ["--server"])
  const [port] = await once(child, "message")
  return { url: `http://127.0.0.1:${port}`, stop: () => child.disconnect() }
}

/** Nearly all the time is waiting, so the modes of one client run side by side, each with its own server. */
const runClients = async (chosen: ReadonlyArray<string>): Promise<void> => {
  const servers = await Promise.all(modes.map(startServer))
  console.log(`${requests} GETs against ${limit} per ${windowMs} ms. Node ${process.version}, ${cpus()[0]?.model}.`)
  // Otherwise the first row alone pays for compiling the servers and `fetch`.
  for (const { url } of servers) {
    for (let i = 0; i < 300; i++) await fetch(`${url}/unlimited`).then(statusOf)
  }
  for (const [id, scenario] of Object.entries(scenarios)) {
    if (chosen.length > 0 && !chosen.includes(id)) continue
    console.log(
      `\n${scenario.title}\n\n| Client | ${scenario.modes.join(" | ")} |\n|${" --- |".repeat(scenario.modes.length + 1)}`
    )
    for (const [name, make] of Object.entries(clients)) {
      const cells = await Promise.all(scenario.modes.map((mode, i) => measure(servers[i]!.url, scenario, mode, make)))
      console.log(`| ${name} | ${cells.join(" | ")} |`)
    }
  }
  for (const server of servers) server.stop()
}

if (process.argv.includes("--server")) runServer()
else await runClients(process.argv.slice(2))
