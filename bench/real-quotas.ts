/** Confirms the models of `bench/pacing.ts` against nginx and @fastify/rate-limit on loopback: `npm run bench:real-quotas`. */
import { setTimeout as sleep } from "node:timers/promises"
import rateLimit from "@fastify/rate-limit"
import { ResilientFetch } from "effect-resilience/http"
import Fastify from "fastify"
import { printTable } from "./harness.ts"
import { startNginx } from "./nginx.ts"

type Server = () => Promise<{ url: string; stop: () => Promise<unknown> }>

const nginx =
  (status: number, rate = 10): Server =>
  () =>
    startNginx(
      (address) => `limit_req_zone $server_port zone=all:1m rate=${rate}r/s;
      server { listen ${address}; limit_req zone=all burst=20 nodelay; limit_req_status ${status}; location / { empty_gif; } }`
    )

const fastify =
  (max: number, timeWindow: number): Server =>
  async () => {
    const app = Fastify()
    await app.register(rateLimit, { max, timeWindow })
    app.get("/", async () => "ok")
    return { url: await app.listen({ host: "127.0.0.1", port: 0 }), stop: () => app.close() }
  }

const plain = (send: typeof fetch) => async (url: string) => {
  for (let retries = 0; ; retries++) {
    const response = await send(url)
    if (response.ok || retries === 3) return response
    await response.arrayBuffer()
    await sleep(
      Math.max(1000 * Number(response.headers.get("retry-after")), 200 * 2 ** retries * (0.5 + Math.random()))
    )
  }
}

const clients = {
  batch: (fetch: typeof globalThis.fetch) => ResilientFetch.make({ preset: "batch", fetch }),
  "No options": (fetch: typeof globalThis.fetch) => ResilientFetch.make({ fetch }),
  "Plain retries": plain
}

const scenarios: ReadonlyArray<[name: string, Server, calls: number, callers: number, isFar?: true]> = [
  ["nginx, 10 a second, burst 20, 429", nginx(429), 300, 10],
  ["The same with 503", nginx(503), 300, 10],
  ["The same, 20 to 80 ms away", nginx(503), 300, 10, true],
  ["nginx, 100 a second, burst 20, 429, 20 to 80 ms away", nginx(429, 100), 1000, 50, true],
  ["Fastify, 1000 an hour", fastify(1000, 3_600_000), 950, 10],
  ["Fastify, 100 a minute", fastify(100, 60_000), 100, 1],
  ["Fastify, 50 in 5 s", fastify(50, 5000), 300, 10]
]

const rows = [["Server", "Calls, at a time", ...Object.keys(clients)]]
for (const [name, server, calls, callers, isFar] of scenarios) {
  const cells = Object.values(clients).map(async (client) => {
    const { stop, url } = await server()
    let [started, completed, refusals] = [0, 0, 0]
    const travel = () => isFar && sleep(10 + 30 * Math.random())
    const get = client(async (input, init) => {
      await travel()
      const response = await fetch(input, init)
      await travel()
      refusals += Number(!response.ok)
      return response
    })
    const from = performance.now()
    const caller = async () => {
      while (started++ < calls) {
        const response = await get(url).catch(() => undefined)
        await response?.arrayBuffer()
        if (response?.ok) completed++
      }
    }
    await Promise.all(Array.from({ length: callers }, caller))
    const seconds = ((performance.now() - from) / 1000).toFixed(1)
    await stop()
    return `${completed}, ${refusals}, ${seconds} s`
  })
  rows.push([name, `${calls}, ${callers}`, ...(await Promise.all(cells))])
}
console.log("A cell is the calls completed, the refusals drawn, and the time.\n")
printTable(rows)
