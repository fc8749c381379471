/** A stand-in for an OpenAI-compatible model, on loopback. It goes on from what it is told that it has said, and drops the connection after every few words. */
import { createServer, type ServerResponse } from "node:http"
import type { AddressInfo } from "node:net"
import { json } from "node:stream/consumers"
import { setTimeout } from "node:timers/promises"
import { Effect, type Scope } from "effect"

export const answer = "Stock is low, so order more before Friday and tell the shop today."
export const apiKey = "example-key"

const wordsPerConnection = 5

interface Chat {
  readonly messages: ReadonlyArray<{ readonly role: string; readonly content: string }>
}

const speak = async ({ messages }: Chat, response: ServerResponse): Promise<void> => {
  const said = messages.find(({ role }) => role === "assistant")?.content ?? ""
  const words = answer.slice(said.length).match(/\s*\S+/g) ?? []
  const send = (delta: object, finish_reason: string | null, usage?: object): unknown =>
    response.write(
      `data: ${JSON.stringify({ id: "1", model: "mock", created: 0, choices: [{ index: 0, delta, finish_reason }], usage })}\n\n`
    )
  response.writeHead(200, { "content-type": "text/event-stream" })
  for (const content of words.slice(0, wordsPerConnection)) {
    send({ content }, null)
    await setTimeout(20)
  }
  if (words.length > wordsPerConnection) return void response.socket?.end()
  send({}, "stop", { prompt_tokens: 30, completion_tokens: 12, total_tokens: 42 })
  response.end("data: [DONE]\n\n")
}

export const startModel: Effect.Effect<{ readonly url: string; readonly requests: () => number }, never, Scope.Scope> =
  Effect.gen(function* () {
    let requests = 0
    const server = createServer((request, response) => {
      requests++
      if (request.headers.authorization === `Bearer ${apiKey}`)
        void json(request).then((chat) => speak(chat as Chat, response))
      else
        response.writeHead(401, { "content-type": "application/json" }).end('{"error":{"message":"Invalid API key"}}')
    })
    yield* Effect.acquireRelease(
      Effect.callback((resume) => void server.listen(0, "127.0.0.1", () => resume(Effect.void))),
      () => Effect.sync(() => server.close().closeAllConnections())
    )
    return { url: `http://127.0.0.1:${(server.address() as AddressInfo).port}`, requests: () => requests }
  })
