import { createServer, type IncomingHttpHeaders, type RequestListener, type ServerResponse } from "node:http"
import type { AddressInfo } from "node:net"
import { Effect } from "effect"
import { FetchHttpClient, HttpClient, type HttpClientRequest, HttpClientResponse } from "effect/http"
import { ResilientHttp } from "effect-resilience/http"
import { onTestFinished, vi } from "vitest"

/** Serves on a free loopback port until the test ends. */
export const listen = async (listener: RequestListener) => {
  const server = createServer(listener)
  await new Promise<void>((resolve) => server.listen(0, "127.0.0.1", resolve))
  const close = () =>
    new Promise<void>((resolve) => {
      server.close(() => resolve())
      server.closeAllConnections()
    })
  onTestFinished(close)
  return { url: `http://127.0.0.1:${(server.address() as AddressInfo).port}`, close }
}

export interface Seen {
  readonly method: string
  readonly url: string
  readonly headers: IncomingHttpHeaders
  readonly body: string
  /** Whether the response has ended, or its connection has. */
  closed: boolean
}

export type Answer = number | ((response: ServerResponse) => void)

export const reply =
  (status: number, headers: Record<string, string> = {}): Answer =>
  (response) =>
    response.writeHead(status, headers).end(`status ${status}`)

/** Sends the headers and the start of a body that never ends. */
export const endless =
  (status: number): Answer =>
  (response) =>
    response.writeHead(status).write("x".repeat(1000))

export const stall: Answer = () => {}
export const drop: Answer = (response) => response.destroy()

/** Gives the answers in turn, and the last one from then on. */
export const serve = async (...answers: ReadonlyArray<Answer>) => {
  const seen: Array<Seen> = []
  const server = await listen((request, response) => {
    let body = ""
    request.on("data", (chunk) => (body += chunk))
    request.on("end", () => {
      const entry = { method: request.method!, url: request.url!, headers: request.headers, body, closed: false }
      const answer = answers[Math.min(seen.length, answers.length - 1)]!
      seen.push(entry)
      response.on("close", () => (entry.closed = true))
      const send = typeof answer === "number" ? reply(answer) : answer
      if (typeof send === "function") send(response)
    })
  })
  return { ...server, seen }
}

export const eventually = (check: () => unknown) => vi.waitFor(check, { timeout: 20_000, interval: 5 })

export const until = (check: () => unknown) => Effect.promise(() => eventually(check))

export const quickly = { retry: { delay: 1 } } as const

export const plainClient = Effect.runSync(Effect.provide(HttpClient.HttpClient, FetchHttpClient.layer))

export const clientWith = <E = never>(options: ResilientHttp.Options<E> = {}) =>
  ResilientHttp.make(plainClient, { ...(options.hedging || options.pipeline ? {} : quickly), ...options })

/** A client with no network, for tests on virtual time. */
export const scripted = (
  answer: (request: HttpClientRequest.HttpClientRequest, index: number) => Effect.Effect<ResponseInit>
) => {
  const sent: Array<HttpClientRequest.HttpClientRequest> = []
  const client = HttpClient.make((request) =>
    Effect.map(answer(request, sent.push(request) - 1), (init) =>
      HttpClientResponse.fromWeb(request, new Response(null, init))
    )
  )
  return { client, sent }
}

export const isNode20 = Number.parseInt(process.versions.node) === 20
