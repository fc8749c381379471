/** What each runtime must do. A case may be run several times at once, and then shares the state at the top of this file. */
import { Effect } from "effect"
import { Bulkhead, Caching, RateLimiter, Retry, Timeout } from "effect-resilience"
import { PipelineConfig } from "effect-resilience/config"
import { ResilientFetch } from "effect-resilience/http"
import { Guard } from "effect-resilience/promise"
import { useAll } from "./topLevel.ts"

const timeout = Guard.make(Timeout.make(100))
const retry = Guard.make(Retry.make({ delay: 5 }))
const bulkhead = Guard.make(Bulkhead.make({ limit: 1, queueLimit: 10, maxWait: "1 minute" }))
const endless = Guard.make(Bulkhead.make({ limit: 1, queueLimit: 10 }))
const limiter = Guard.make(RateLimiter.make({ limit: 1, window: 100, queueLimit: 10 }))
const cache = Guard.make(Caching.make({ ttl: "1 minute" }))
const client = ResilientFetch.make({ retry: { delay: 5 } })

const text = async (response: Promise<Response>) => (await response).text()
const tagOf = (error: { _tag?: string }) => error._tag ?? "the error of fetch"

const files = [
  ["json", "{ pipelines: { é: [] } }"],
  ["yaml", "pipelines: { é: [] }"],
  ["toml", 'pipelines."é" = []']
] as const

/** The name of the pipeline in each file, as UTF-8 and as UTF-16. */
const namesInFiles = Effect.forEach(files, ([format, file]) => {
  const utf16 = Uint16Array.from(`\uFEFF${file}`, (letter) => letter.charCodeAt(0))
  return Effect.forEach([new TextEncoder().encode(file), new Uint8Array(utf16.buffer)], (bytes) =>
    Effect.map(PipelineConfig.parse(bytes, format), ({ pipelines }) => Object.keys(pipelines))
  )
})

export const cases: Record<string, (origin: string, id: string) => Promise<unknown>> = {
  topLevel: useAll,
  files: () => Effect.runPromise(namesInFiles),
  timeout: () => timeout.execute(() => new Promise(() => {})).catch(tagOf),
  retry: () => retry.execute(({ attempt }) => (attempt < 2 ? Promise.reject(new Error("busy")) : attempt)),
  bulkhead: (origin) => bulkhead.execute(() => text(fetch(`${origin}/slow`))),
  endlessQueue: (origin) => endless.execute(() => text(fetch(`${origin}/slow`))),
  limiter: (origin) => limiter.execute(() => text(fetch(`${origin}/slow`))),
  cache: async (origin) => {
    await cache.execute(() => text(fetch(`${origin}/slow`)), { key: "k" })
    return text(fetch(`${origin}/slow`))
  },
  requestBody: (origin, id) => text(client(new Request(`${origin}/flaky/${id}`, { method: "PUT", body: "text" }))),
  redirectLoop: (origin, id) => client(`${origin}/loop/${id}`).catch(tagOf),
  redirectedWrite: (origin, id) => client(`${origin}/order/${id}`, { method: "POST", body: "one" }).catch(tagOf),
  redirectedRead: async (origin) => {
    const own = ResilientFetch.make({ retry: false })
    await own(`${origin}/order`).catch(tagOf)
    return Effect.runSync((await own.breaker(origin))!.health).failures
  },
  redirectAndReadAhead: async (origin, id) => {
    const response = await client(`${origin}/moved/${id}`, { method: "POST", resilience: { readAhead: true } })
    return [response.url === `${origin}/slow`, response.clone().redirected, await response.text()]
  },
  quota: async (origin) => [await text(client(`${origin}/quota`)), await text(client(`${origin}/quota`))].join()
}

export const run = (name: string, origin: string, id: string): Promise<string> =>
  cases[name]!(origin, id).then(String, (error) => `failed: ${error}`)
