/** The balancer beside other ways of choosing, on virtual time and beside nginx on loopback: `npm run bench:balancer`. */
import { once } from "node:events"
import { createServer } from "node:http"
import type { AddressInfo } from "node:net"
import { setTimeout as sleep } from "node:timers/promises"
import { Effect } from "effect"
import { Balancer } from "effect-resilience"
import { ResilientFetch } from "effect-resilience/http"
import { contenders, pools, run } from "../test/strategies/balancer/pools.ts"
import { cpuTime, machine, median, printTable } from "./harness.ts"
import { freePort, startNginx } from "./nginx.ts"

const cell = (succeeded: number, p99: number): string => `${(100 * succeeded).toFixed(1)}%, ${Math.round(p99)} ms`

const simulated = async (): Promise<void> => {
  const rows = [["Pool", ...Object.keys(contenders), "Ours: requests to the first"]]
  for (const [name, pool] of Object.entries(pools)) {
    const all = []
    for (const contender of Object.values(contenders)) all.push((await run(pool, contender, 1))())
    rows.push([
      name,
      ...all.map(({ p99, succeeded }) => cell(succeeded, p99)),
      `${(100 * all.at(-1)!.first).toFixed(1)}%`
    ])
  }
  printTable(rows)
}

const costOfChoice = async (): Promise<void> => {
  const calls = 50_000
  const loops = [5, 1000].map((size) => {
    const balancer = Effect.runSync(Balancer.make({ targets: Array.from({ length: size }, (_, index) => `${index}`) }))
    return {
      size,
      loop: Effect.replicateEffect(balancer.use(Effect.succeed), calls, { discard: true }),
      times: [] as Array<number>
    }
  })
  for (let round = 0; round < 11; round++) {
    for (const { loop, times } of loops) {
      const start = cpuTime()
      await Effect.runPromise(loop)
      times.push((1000 * (cpuTime() - start)) / calls)
    }
  }
  printTable([["Targets", "µs of CPU a call"], ...loops.map(({ size, times }) => [size, median(times).toFixed(2)])])
}

/** Eight workers, with a median of 50 ms. */
const replica = async (slowdown: number): Promise<{ url: string; stop: () => unknown }> => {
  const freeAt = Array.from({ length: 8 }, () => 0)
  const server = createServer((_, response) => {
    const normal = Math.sqrt(-2 * Math.log(1 - Math.random())) * Math.cos(2 * Math.PI * Math.random())
    const worker = freeAt.indexOf(Math.min(...freeAt))
    freeAt[worker] = Math.max(performance.now(), freeAt[worker]!) + 50 * slowdown * Math.exp(0.35 * normal)
    setTimeout(() => response.end("ok"), freeAt[worker] - performance.now()).unref()
  }).listen(0, "127.0.0.1")
  await once(server, "listening")
  return {
    url: `http://127.0.0.1:${(server.address() as AddressInfo).port}`,
    stop: () => server.close().closeAllConnections()
  }
}

type Door = (urls: ReadonlyArray<string>) => Promise<{ get: () => Promise<Response>; stop?: () => unknown }>

const throughNginx =
  (method: string): Door =>
  async (urls) => {
    const servers = urls.map((url) => `server ${new URL(url).host};`).join(" ")
    const { stop, url } = await startNginx(
      (address) => `upstream pool { ${method} ${servers} keepalive 64; }
      server { listen ${address}; location / {
        proxy_pass http://pool; proxy_http_version 1.1; proxy_set_header Connection ""; proxy_read_timeout 2s;
      } }`
    )
    return { get: () => fetch(url), stop }
  }

const doors: Record<string, Door> = {
  nginx: throughNginx(""),
  "nginx, least_conn": throughNginx("least_conn;"),
  Ours: async (urls) => {
    const ours = ResilientFetch.make({ attemptTimeout: 2000, targets: { "http://pool.test": urls } })
    return { get: () => ours("http://pool.test/") }
  }
}

/** 376 calls a second keep half of the workers busy. */
const offer = async (get: () => Promise<Response>): Promise<string> => {
  const calls: Array<Promise<number | undefined>> = []
  const began = performance.now()
  for (let at = 0; at < 20_000; at -= (1000 * Math.log(1 - Math.random())) / 376) {
    if (began + at > performance.now() + 1) await sleep(began + at - performance.now())
    const start = performance.now()
    calls.push(
      get().then(
        async (response) => (await response.text(), response.ok ? performance.now() - start : undefined),
        () => undefined
      )
    )
  }
  const times = (await Promise.all(calls)).filter((time) => time !== undefined).toSorted((a, b) => a - b)
  return cell(times.length / calls.length, times[Math.floor(0.99 * times.length)]!)
}

const onLoopback = async (): Promise<void> => {
  const odd = {
    "One is ten times slower": () => replica(10),
    "One refuses connections": async () => ({ url: `http://127.0.0.1:${await freePort()}`, stop: () => {} })
  }
  const rows = [["On loopback", ...Object.keys(doors)]]
  for (const [name, first] of Object.entries(odd)) {
    const row = [name]
    for (const open of Object.values(doors)) {
      const replicas = await Promise.all([first(), ...[1, 1, 1, 1].map(replica)])
      const { get, stop } = await open(replicas.map(({ url }) => url))
      row.push(await offer(get))
      await Promise.all([stop?.(), ...replicas.map((each) => each.stop())])
    }
    rows.push(row)
  }
  printTable(rows)
}

console.log(`${machine}. A cell is the calls that succeed, and their p99.\n`)
await simulated()
await costOfChoice()
await onLoopback()
