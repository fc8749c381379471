/** A server on loopback that misbehaves on cue. The path names the client, so that each is counted and limited apart. */
import { createServer } from "node:http"
import type { AddressInfo } from "node:net"
import { Effect } from "effect"

export const phases = ["healthy", "flaky", "down", "recovered", "rate-limited"] as const
export type Phase = (typeof phases)[number]

const quota = { limit: 12, millis: 1000 }

export const startServer = Effect.gen(function* () {
  const state = { phase: "healthy" as Phase, requests: new Map<string, number>() }
  const windows = new Map<string, { start: number; used: number }>()

  const server = createServer(({ url = "" }, response) => {
    const counter = `${state.phase} ${url.slice(1)}`
    state.requests.set(counter, (state.requests.get(counter) ?? 0) + 1)
    const answer = (status: number) => setTimeout(() => response.writeHead(status).end(), 10)

    if (state.phase === "down") return void answer(502)
    if (state.phase === "flaky") return void answer(Math.random() < 0.3 ? 500 : 200)
    if (state.phase !== "rate-limited") return void answer(200)

    const now = performance.now()
    const old = windows.get(url)
    const window = old !== undefined && now - old.start < quota.millis ? old : { start: now, used: 0 }
    windows.set(url, window)
    const left = quota.limit - ++window.used
    response.setHeader("RateLimit-Policy", `"demo";q=${quota.limit};w=1`)
    response.setHeader("RateLimit", `"demo";r=${Math.max(0, left)};t=1`)
    answer(left < 0 ? 429 : 200)
  })

  yield* Effect.acquireRelease(
    Effect.callback<void>((resume) => void server.listen(0, "127.0.0.1", () => resume(Effect.void))),
    () => Effect.sync(() => server.close().closeAllConnections())
  )
  return { state, origin: `http://127.0.0.1:${(server.address() as AddressInfo).port}` }
})
