/** Many origins, waiting calls and paths in the HTTP client, with a `fetch` that needs no network. Part of `npm run bench:scale`. */
import { spawnSync } from "node:child_process"
import { monitorEventLoopDelay } from "node:perf_hooks"
import { setImmediate as turn } from "node:timers/promises"
import { ResilientFetch } from "effect-resilience/http"
import { cpuTime, printTable } from "../harness.ts"

const heap = async (): Promise<number> => {
  await turn()
  globalThis.gc!()
  return process.memoryUsage().heapUsed
}

const quota = (remaining: number) => ({
  "x-ratelimit-limit": "1000000",
  "x-ratelimit-remaining": `${remaining}`,
  "x-ratelimit-reset": "200"
})

const crawl = async (hosts: number): Promise<string> => {
  const client = ResilientFetch.make({ fetch: async () => new Response() })
  const before = await heap()
  for (let host = 0; host < hosts; host++) await client(`https://host${host}.test/`)
  const bytes = (await heap()) - before
  await client("https://host0.test/")
  return (bytes / hosts).toFixed(0)
}

const wait = async (calls: number): Promise<string> => {
  const spent = async () => new Response(null, { status: 429, headers: quota(0) })
  const client = ResilientFetch.make({ preset: "batch", fetch: spent })
  const job = new AbortController()
  const before = await heap()
  const all = Promise.allSettled(
    Array.from({ length: calls }, (_, item) => client(`https://api.test/items/${item}`, { signal: job.signal }))
  )
  const bytes = (await heap()) - before
  job.abort()
  await all
  return (bytes / calls).toFixed(0)
}

const letters = (number: number) => `${number}`.replace(/\d/g, (digit) => "abcdefghij"[Number(digit)]!)

const walk = async (paths: number, prefix: string, named: object): Promise<string> => {
  let remaining = 1_000_000
  const answer = async () => (await turn(), new Response(null, { headers: { ...quota(--remaining), ...named } }))
  const client = ResilientFetch.make({ preset: "batch", fetch: answer })
  const stalls = monitorEventLoopDelay()
  stalls.enable()
  const from = cpuTime()
  await Promise.all(Array.from({ length: paths }, (_, path) => client(`https://api.test${prefix}/${letters(path)}`)))
  stalls.disable()
  return `${(((cpuTime() - from) * 1000) / paths).toFixed(0)} (${(stalls.max / 1e6).toFixed(0)} ms)`
}

if (process.argv.includes("--crawl")) console.log(await crawl(1_000_000))
else {
  const core = { "x-ratelimit-resource": "core" }
  const rows = [["HTTP client", "Size", "At a tenth", "At that size"]]
  for (const [name, size, run] of [
    ["Bytes for each origin that a crawler calls once", 50_000, crawl],
    ["Bytes for each call that waits in a batch", 200_000, wait],
    ["µs of CPU for each distinct path in a batch (longest stall)", 10_000, (paths) => walk(paths, "/repos", {})],
    ["The same with a named quota", 10_000, (paths) => walk(paths, "/repos", core)],
    ["The same, and the paths have no part in common", 10_000, (paths) => walk(paths, "", core)]
  ] satisfies Array<[string, number, (size: number) => Promise<string>]>) {
    await run(size / 10)
    rows.push([name, size.toLocaleString("en"), await run(size / 10), await run(size)])
  }
  printTable(rows)
  const flags = ["--expose-gc", "--max-old-space-size=512"]
  const { status, stdout } = spawnSync(process.execPath, [...flags, import.meta.filename, "--crawl"], {
    encoding: "utf8"
  })
  console.log(
    `A million hosts in a heap of 512 MB: ${status === 0 ? `${Number(stdout)} MB are kept` : "the process died"}.\n`
  )
}
