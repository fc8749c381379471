/** Promise code between two of our parts must not hide the inner one from the outer. */
import { describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { Caching, CircuitBreaker, Fallback, Pipeline, RateLimiter, Retry } from "effect-resilience"
import { ResilientFetch, ResilientHttp } from "effect-resilience/http"
import { Guard } from "effect-resilience/promise"
import { scripted } from "../http/support.ts"

const url = "http://api.test/"
const pause = () => new Promise((resolve) => setImmediate(resolve))
const cached = () => Guard.make(Caching.make({ ttl: "1 hour" }))

const recovering = (options: ResilientFetch.Options) => {
  let sent = 0
  const fetch = async () => (sent++ === 0 ? new Response("error page", { status: 503 }) : new Response(`data ${sent}`))
  return ResilientFetch.make({ ...options, fetch })
}

describe("A cache does not keep", () => {
  it.each([{ retry: false }, { preset: "sdk" }, { retry: { maxRetries: 0 } }] as const)(
    "the text of a 503 from ResilientFetch with %j",
    async (options) => {
      const [cache, fetch] = [cached(), recovering(options)]
      const read = () => cache.execute(() => pause().then(async () => (await fetch(url)).text()), { key: "k" })
      expect([await read(), await read(), await read()]).toEqual(["error page", "data 2", "data 2"])
    }
  )

  it.effect("the status of a 503 from a client with no retries", () =>
    Effect.gen(function* () {
      const { client } = scripted((_, index) => Effect.succeed({ status: index === 0 ? 503 : 200 }))
      const http = yield* ResilientHttp.make(client, { retry: false })
      const cache = yield* Caching.make({ ttl: "1 hour" })
      const read = Effect.map(http.get(url), ({ status }) => status).pipe(cache.with({ key: "k" }))
      expect([yield* read, yield* read]).toEqual([503, 200])
    })
  )

  it("an inner guard's substitute, but keeps its neighbour's value", async () => {
    const [cache, inner] = [cached(), Guard.make(Fallback.make({ action: () => Effect.succeed("substitute") }))]
    let loads = 0
    const read = (key: string, fails: boolean) =>
      cache.execute(
        () => pause().then(() => inner.execute(() => (fails ? Promise.reject(new Error()) : `value ${++loads}`))),
        { key }
      )
    expect(await Promise.all([read("a", true), read("b", false)])).toEqual(["substitute", "value 1"])
    expect([await read("a", false), await read("b", false)]).toEqual(["value 2", "value 1"])
  })

  it.each([
    (response: Response) => ({ result: { response } }),
    (response: Response) => new Map([["a", response]]),
    (response: Response) => [{ status: "fulfilled", value: response }]
  ])("a result with a response deep in it (%#)", async (wrap) => {
    const cache = cached()
    const read = () => cache.execute(() => wrap(new Response("text")), { key: "k" })
    expect(await read()).not.toBe(await read())
  })
})

it("A load that asks a guard for its own key does not wait for itself", async () => {
  const cache = cached()
  expect(await cache.execute(() => pause().then(() => cache.execute(() => 1, { key: "k" })), { key: "k" })).toBe(1)
})

it("A probe that calls its own guard does not wait for itself", async () => {
  const breaker = Effect.runSync(CircuitBreaker.make({ consecutiveFailures: 1 }))
  const guard = Guard.make(breaker)
  await Effect.runPromise(Effect.andThen(breaker.openFor(1), Effect.sleep(5)))
  expect(await guard.execute(() => pause().then(() => guard.execute(() => "up")))).toBe("up")
})

it("A limiter keeps the charge for work that sends a request after a refused one", async () => {
  const limiter = Effect.runSync(RateLimiter.make({ limit: 2, window: "1 hour" }))
  const fetch = ResilientFetch.make({ fetch: async () => new Response() })
  await Effect.runPromise((await fetch.breaker(url))!.isolate)
  await Guard.make(limiter).executeAndCapture(() => fetch(url).finally(() => fetch("http://other.test/")))
  expect(Effect.runSync(limiter.stats).available).toBe(1)
})

it("A write's 503 reaches the caller through a Retry that discards", async () => {
  const { discard, isTransient } = ResilientHttp
  const pipeline = Pipeline.make("p", [Retry.make({ delay: 0, handleResult: isTransient, discard })])
  const response = await recovering({ pipeline })(url, { method: "POST" })
  expect([response.status, await response.text()]).toEqual([503, "error page"])
})
