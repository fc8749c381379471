/**
 * Three services in a row on loopback, the last of them offered three times its capacity: `npm run bench:chain`.
 * A tenth of the calls are critical, and each caller waits for a second.
 */
import { once } from "node:events"
import { createServer, type IncomingMessage, type ServerResponse } from "node:http"
import type { AddressInfo } from "node:net"
import { setTimeout as sleep } from "node:timers/promises"
import { Bulkhead, type Strategy } from "effect-resilience"
import { HttpLimit, ResilientFetch } from "effect-resilience/http"
import { machine, printTable } from "./harness.ts"

const [workers, workMillis, patience] = [5, 100, 1000]
const rate = (3 * workers * 1000) / workMillis
const [warmUp, measured] = [10_000, 20_000]

type Handler = (request: IncomingMessage, response: ServerResponse) => void

interface Setup {
  readonly hasLibrary: boolean
  readonly propagate: boolean
}

const listen = async (handler: Handler): Promise<{ url: string; stop: () => void }> => {
  const server = createServer(handler).listen({ port: 0, host: "127.0.0.1", backlog: 5000 })
  await once(server, "listening")
  return {
    url: `http://127.0.0.1:${(server.address() as AddressInfo).port}`,
    stop: () => server.close().closeAllConnections()
  }
}

/** Three retries, as the default client has. */
const plainFetch = async (url: string): Promise<Response> => {
  for (let retries = 0; ; retries++) {
    const response = await fetch(url, { signal: AbortSignal.timeout(10_000) }).catch(() => Response.error())
    if (response.ok || retries === 3) return response
    await response.body?.cancel()
    await sleep(200 * 2 ** retries * (0.5 + Math.random()))
  }
}

const run = async ({ hasLibrary, propagate }: Setup): Promise<Array<string>> => {
  /** By call, from when the measuring begins. */
  const calls = new Map<string, { priority: Strategy.Priority; isOver: boolean; ok: boolean }>()
  const last = { requests: 0, done: 0, forNobody: 0 }
  let isStopped = false
  const behind = (strategy: Strategy.YieldThisFirst<Bulkhead.Bulkhead>, handler: Handler): Handler => {
    const limit = HttpLimit.node(strategy, { trust: () => propagate })
    return hasLibrary ? (request, response) => limit(request, response, () => handler(request, response)) : handler
  }
  const freeAt = Array.from({ length: workers }, () => 0)
  const work = behind(Bulkhead.adaptive(), (request, response) => {
    const worker = freeAt.indexOf(Math.min(...freeAt))
    freeAt[worker] = Math.max(performance.now(), freeAt[worker]!) + workMillis * (0.7 + 0.6 * Math.random())
    const finish = (): void => {
      if (calls.size > 0 && !isStopped) {
        last.done++
        last.forNobody += Number(calls.get(request.url!)?.isOver ?? true)
      }
      response.end()
    }
    setTimeout(finish, freeAt[worker] - performance.now()).unref()
  })
  const stock = await listen((request, response) => {
    last.requests += Number(calls.size > 0 && !isStopped)
    work(request, response)
  })
  const calling = (next: string): Handler => {
    const client = hasLibrary ? ResilientFetch.make({ propagate }) : plainFetch
    return behind(Bulkhead.make({ limit: 10_000 }), (request, response) => {
      const status = client(next + request.url)
        .then(async (answer) => (await answer.text(), answer.ok ? 200 : 502))
        .catch(() => 502)
      void status.then((code) => response.writeHead(code).end())
    })
  }
  const orders = await listen(calling(stock.url))
  const gateway = await listen(calling(orders.url))

  const began = performance.now()
  const pending: Array<Promise<unknown>> = []
  for (let at = 0, id = 0; at < warmUp + measured; at -= (1000 * Math.log(1 - Math.random())) / rate, id++) {
    if (began + at > performance.now() + 1) await sleep(began + at - performance.now())
    const call = { priority: id % 10 === 0 ? ("critical" as const) : ("normal" as const), isOver: false, ok: false }
    if (at >= warmUp) calls.set(`/${id}`, call)
    const headers = { "resilience-timeout": `${patience}`, "resilience-priority": call.priority }
    const answer = fetch(`${gateway.url}/${id}`, { headers, signal: AbortSignal.timeout(patience) })
    pending.push(
      answer
        .then(async (response) => (await response.text(), (call.ok = response.ok)))
        .catch(() => {})
        .finally(() => (call.isOver = true))
    )
  }
  isStopped = true
  await Promise.all(pending)
  for (const { stop } of [gateway, orders, stock]) stop()
  const share = (part: number, whole: number): string => `${((100 * part) / whole).toFixed(1)}%`
  const succeeded = (priority: Strategy.Priority): string => {
    const own = [...calls.values()].filter((call) => call.priority === priority)
    return share(own.filter(({ ok }) => ok).length, own.length)
  }
  return [
    (last.requests / calls.size).toFixed(2),
    share(last.forNobody, last.done),
    succeeded("critical"),
    succeeded("normal")
  ]
}

// The plain services go on retrying after their run, so they come last.
const setups: Record<string, Setup> = {
  "Ours, with propagate and trust": { hasLibrary: true, propagate: true },
  "Ours, without": { hasLibrary: true, propagate: false },
  "Plain retries": { hasLibrary: false, propagate: false }
}

console.log(`${machine}.\n`)
const rows = [
  [
    "Services",
    "Requests to the last, for each call",
    "Its work for callers who have left",
    "Critical calls that succeed",
    "Other calls that succeed"
  ]
]
for (const [name, setup] of Object.entries(setups)) rows.push([name, ...(await run(setup))])
printTable(rows)
process.exit()
