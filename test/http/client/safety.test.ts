/** What is sent twice and what is left open, against real servers. */
import { NodeHttpClient } from "@effect/platform-node"
import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber, Layer, Scheduler, Stream } from "effect"
import { FetchHttpClient, HttpBody, HttpClient, HttpClientRequest, HttpClientResponse } from "effect/http"
import { Fallback, Hedging, Retry, Timeout } from "effect-resilience"
import { ResilientHttp } from "effect-resilience/http"
import { endOf, start } from "../../support/tools.ts"
import {
  isNode20,
  type Answer,
  clientWith,
  drop,
  endless,
  plainClient,
  quickly,
  reply,
  serve,
  stall,
  until
} from "../support.ts"

const server = (...answers: ReadonlyArray<Answer>) => Effect.promise(() => serve(...answers))
const textOf = <E>(call: Effect.Effect<HttpClientResponse.HttpClientResponse, E>) =>
  Effect.flatMap(call, ({ text }) => text)
const bytes = new TextEncoder().encode("payload")

const oneConnection = NodeHttpClient.layerNodeHttpNoAgent.pipe(
  Layer.provide(NodeHttpClient.layerAgentOptions({ keepAlive: true, maxSockets: 1 }))
)

describe("discarded responses", () => {
  it.live.each([
    ["as values", (client: HttpClient.HttpClient) => client],
    ["inside errors", HttpClient.filterStatusOk]
  ] as const)("free a pool of one connection: %s", ([, wrap]) =>
    Effect.gen(function* () {
      const { url } = yield* server(endless(503), endless(503), endless(503), 200)
      const http = yield* ResilientHttp.make(wrap(yield* HttpClient.HttpClient), quickly)
      expect(yield* textOf(http.get(url))).toBe("status 200")
    }).pipe(Effect.provide(oneConnection))
  )

  it.live("are released before the pause", () =>
    Effect.gen(function* () {
      const { seen, url } = yield* server(endless(503))
      const http = yield* clientWith({
        retry: { delay: "1 hour", maxDelay: "1 hour", jitter: "none" },
        totalTimeout: false
      })
      yield* start(http.get(url))
      yield* until(() => expect(seen).toMatchObject([{ closed: true }]))
    })
  )

  it.live("do not include the last one, also inside an error", () =>
    Effect.gen(function* () {
      const { seen, url } = yield* server(503)
      expect(yield* textOf((yield* clientWith()).get(url))).toBe("status 503")
      const strict = yield* ResilientHttp.make(HttpClient.filterStatusOk(plainClient), quickly)
      const error = yield* Effect.flip(strict.get(url))
      expect(error._tag === "HttpClientError" && (yield* error.response!.text)).toBe("status 503")
      expect(seen).toHaveLength(8)
    })
  )

  it.live("can be read by onRetry first", () =>
    Effect.gen(function* () {
      const { url } = yield* server(503, 200)
      const read: Array<string> = []
      const http = yield* clientWith({
        retry: {
          delay: 1,
          onRetry: ({ outcome }) => Effect.map(textOf(Effect.fromResult(outcome)), (text) => read.push(text))
        }
      })
      expect([yield* textOf(http.get(url)), read]).toEqual(["status 200", ["status 503"]])
    })
  )

  it.live("include one that a fallback replaced", () =>
    Effect.gen(function* () {
      const { seen, url } = yield* server(endless(503))
      const spare = HttpClientResponse.fromWeb(HttpClientRequest.get(url), new Response("spare"))
      const pipeline = Fallback.make({ handleResult: ResilientHttp.isTransient, action: () => Effect.succeed(spare) })
      expect(yield* textOf((yield* clientWith({ pipeline })).get(url))).toBe("spare")
      yield* until(() => expect(seen).toMatchObject([{ closed: true }]))
    })
  )

  it.live.each([stall, endless(503)])("include the loser of a hedge, while the winner stays readable: %#", (losing) =>
    Effect.gen(function* () {
      for (const primaryWins of [true, false]) {
        const loser = yield* server(losing)
        let winning: Parameters<Exclude<Answer, number>>[0] | undefined
        const winner = yield* server((response) => (winning = response))
        const [primary, alternative] = primaryWins ? [winner, loser] : [loser, winner]
        const http = yield* clientWith({ hedging: { delay: 0, alternatives: { [primary.url]: [alternative.url] } } })
        const call = yield* start(http.get(primary.url))
        yield* until(() => expect([loser.seen.length, winner.seen.length]).toEqual([1, 1]))
        winning!.write("first ")
        const response = yield* Fiber.join(call)
        yield* until(() => expect(loser.seen).toMatchObject([{ closed: true }]))
        winning!.end("second")
        expect(yield* response.text).toBe("first second")
      }
    })
  )

  it.live("are released once each, wherever the call is interrupted", () =>
    Effect.gen(function* () {
      let responses = 0
      for (let ops = 3; ops <= 16; ops++) {
        for (let steps = 0; steps < 400 / ops; steps++) {
          const cancels: Array<number> = []
          const send = (request: HttpClientRequest.HttpClientRequest) =>
            Effect.sync(() => {
              const index = cancels.push(0) - 1
              const body = new ReadableStream({ cancel: () => void cancels.splice(index, 1, cancels[index]! + 1) })
              return HttpClientResponse.fromWeb(request, new Response(body, { status: 503 }))
            })
          const client = HttpClient.makeWith<never, never, never, never>(Effect.flatMap(send), Effect.succeed)
          const http = yield* ResilientHttp.make(client, { retry: { delay: 0, maxRetries: Infinity }, hedging: {} })
          const fiber = yield* start(Effect.provideService(http.get("http://a.test"), Scheduler.MaxOpsBeforeYield, ops))
          yield* Effect.replicateEffect(Effect.yieldNow, steps)
          yield* Fiber.interrupt(fiber)
          yield* until(() => expect(cancels).toEqual(cancels.map(() => 1)))
          responses += cancels.length
        }
      }
      expect(responses).toBeGreaterThan(200)
    })
  )
})

describe("request bodies", () => {
  const form = new FormData()
  form.set("field", "payload")

  it.live.each([
    ["text", HttpBody.text("payload"), 2],
    ["bytes", HttpBody.uint8Array(bytes), 2],
    ["a form", HttpBody.formData(form), 2],
    ["a Blob", HttpBody.raw(new Blob([bytes])), 2],
    ["a Stream", HttpBody.stream(Stream.make(bytes)), 1],
    ["a web stream", HttpBody.raw(new Blob([bytes]).stream()), 1]
  ] as const)("arrive whole each time, or are sent once: %s", ([, body, attempts]) =>
    Effect.gen(function* () {
      const { seen, url } = yield* server(503, 200)
      const { status } = yield* (yield* clientWith()).put(url, { body })
      expect([status, seen.length]).toEqual([attempts === 2 ? 200 : 503, attempts])
      for (const request of seen) expect(request.body).toContain("payload")
    })
  )

  it.live("are made afresh by a Stream that is said to be replayable", () =>
    Effect.gen(function* () {
      const { seen, url } = yield* server(503, 200)
      yield* (yield* clientWith({ replayableStream: true })).put(url, { body: HttpBody.stream(Stream.make(bytes)) })
      expect(seen.map(({ body }) => body)).toEqual(["payload", "payload"])
    })
  )

  it.live("that cannot be replayed are not sent again even after a 429", () =>
    Effect.gen(function* () {
      const { seen, url } = yield* server(429, 200)
      const { status } = yield* (yield* clientWith()).post(url, { body: HttpBody.stream(Stream.make(bytes)) })
      expect([status, seen.length]).toEqual([429, 1])
    })
  )
})

describe("an unsafe method", () => {
  const variants: Array<[string, ResilientHttp.Options]> = [
    ["the retries", {}],
    ["hedging", { hedging: { delay: 0 } }],
    ["a Retry of the user's", { pipeline: Retry.make({ delay: 1, handleResult: ResilientHttp.isTransient }) }],
    ["a Hedging of the user's", { pipeline: Hedging.make({ delay: 0, maxHedges: 3 }) }]
  ]

  it.live.each(variants)("is sent once under %s", ([, options]) =>
    Effect.gen(function* () {
      const http = yield* clientWith({ ...options, attemptTimeout: "10 seconds" })
      const [failing, dropping, stalling] = yield* Effect.all([server(503), server(drop), server(stall)])
      expect(yield* textOf(http.post(failing.url))).toBe("status 503")
      expect(yield* endOf(http.patch(dropping.url))).toBe("HttpClientError")
      const stalled = http.post(stalling.url).pipe(ResilientHttp.withOptions({ attemptTimeout: "1 second" }))
      expect(yield* endOf(stalled)).toBe("TimeoutRejected")
      yield* until(() => expect(stalling.seen).toMatchObject([{ closed: true }]))
      expect([failing.seen.length, dropping.seen.length]).toEqual([1, 1])
    })
  )

  it.live("is repeated with an Idempotency-Key, or when the user says so", () =>
    Effect.gen(function* () {
      const { seen, url } = yield* server(drop, 200, 503, 200, 503)
      const http = yield* clientWith()
      yield* http.post(url, { headers: { "Idempotency-Key": "k" } })
      yield* http.post(url).pipe(ResilientHttp.withOptions({ idempotent: true }))
      yield* http.get(url).pipe(ResilientHttp.withOptions({ idempotent: false }))
      expect(seen.map(({ method }) => method)).toEqual(["POST", "POST", "POST", "POST", "GET"])
    })
  )

  it.live("is repeated after a 429, but not after the 503 that follows", () =>
    Effect.gen(function* () {
      const { seen, url } = yield* server(429, 503, 200)
      const { status } = yield* (yield* clientWith()).post(`${url}/a b`, { urlParams: { q: "é" }, hash: "x" })
      expect([status, seen.length]).toEqual([503, 2])
    })
  )

  it.live.each([
    ["fetch", Layer.merge(FetchHttpClient.layer, Layer.succeed(FetchHttpClient.RequestInit, { redirect: "manual" }))],
    ["node:http", oneConnection],
    // It does not load on Node 20.
    ...(isNode20 ? [] : [["undici", NodeHttpClient.layerUndici] as const])
  ] as const)("is repeated after a refused connection: %s", ([, layer]) =>
    Effect.gen(function* () {
      const { close, url } = yield* server(200)
      yield* Effect.promise(close)
      let retries = 0
      const http = yield* ResilientHttp.make(yield* HttpClient.HttpClient, {
        retry: { delay: 1, onRetry: () => retries++ }
      })
      expect([yield* endOf(http.post(url)), retries]).toEqual(["HttpClientError", 3])
    }).pipe(Effect.provide(layer))
  )

  it.live("is not repeated when the refusal came after a redirect", () =>
    Effect.gen(function* () {
      const [busy, gone] = yield* Effect.all([server(429), server(200)])
      const writer = yield* server(reply(303, { location: busy.url }), reply(303, { location: gone.url }))
      yield* Effect.promise(gone.close)
      const http = yield* clientWith()
      expect((yield* http.post(writer.url)).status).toBe(429)
      expect([yield* endOf(http.post(writer.url)), writer.seen.length]).toEqual(["HttpClientError", 2])
    })
  )

  it.live.each([
    { follower: "fetch", layer: FetchHttpClient.layer },
    { follower: "Effect", layer: NodeHttpClient.layerNodeHttp }
  ])("is not repeated when $follower follows a redirect back to its own URL, and is refused there", ({ layer }) =>
    Effect.gen(function* () {
      const { seen, url } = yield* server(reply(303, { location: "/" }), 429)
      const http = yield* ResilientHttp.make(HttpClient.followRedirects(yield* HttpClient.HttpClient), quickly)
      expect([(yield* http.post(url)).status, seen.map(({ method }) => method)]).toEqual([429, ["POST", "GET"]])
    }).pipe(Effect.provide(layer))
  )
})

describe("credentials", () => {
  it.live("go to the alternatives of their own origin, and to no others", () =>
    Effect.gen(function* () {
      const [primary, alternative, unrelated] = yield* Effect.all([server(503), server(200), server(503)])
      const http = yield* clientWith({ hedging: { alternatives: { [primary.url]: [alternative.url] } } })
      yield* http.get(`${primary.url}/a?x=1`, { urlParams: { y: "2" }, headers: { authorization: "ours" } })
      yield* http.get(unrelated.url, { headers: { authorization: "theirs" } })
      expect(alternative.seen).toMatchObject([{ url: "/a?x=1&y=2", headers: { authorization: "ours" } }])
      expect(unrelated.seen).toHaveLength(2)
    })
  )
})

describe("cancellation", () => {
  it.live("by a timeout around the reading of the body closes the connection", () =>
    Effect.gen(function* () {
      const { seen, url } = yield* server(endless(200))
      const http = yield* clientWith()
      expect(yield* endOf(textOf(http.get(url)).pipe(Timeout.make("1 second")))).toBe("TimeoutRejected")
      yield* until(() => expect(seen).toMatchObject([{ closed: true }]))
    })
  )

  it.live("by interruption closes the connection, and starts no other attempt", () =>
    Effect.gen(function* () {
      const { seen, url } = yield* server(stall)
      const fiber = yield* start((yield* clientWith()).get(url))
      yield* until(() => expect(seen).toHaveLength(1))
      yield* Fiber.interrupt(fiber)
      yield* until(() => expect(seen).toMatchObject([{ closed: true }]))
    })
  )
})
