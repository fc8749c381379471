/** Answers a request whose handler cannot be stopped. */
import type { NodeRequest, NodeResponse } from "./nodeResponse.ts"
import type { Refusal } from "./refusals.ts"

/** Of the headers that have been set so far, those that are about the request and not about the handler's answer. */
const aboutRequest = /^(access-control-|vary$|ratelimit|x-should-retry$)/i

/**
 * Through `response` the handler's own answer would throw, and might end the process. A bare close would make a proxy repeat
 * the request and take the server for dead. So the refusal goes straight to the connection, as the last thing on it.
 */
export const answerLast = (
  request: NodeRequest,
  response: NodeResponse,
  { body, headers, status }: Refusal,
  earlier: object
): void => {
  const { socket } = request
  // A pipelined request does not have the connection yet, and in HTTP/2 it never has.
  if (response.socket !== socket || (request.raw ?? request).httpVersionMajor !== 1 || socket.end === undefined)
    return void response.destroy()
  const kept = Object.entries(earlier).filter(([name]) => aboutRequest.test(name))
  const own = { ...headers, "content-length": new TextEncoder().encode(body).length, connection: "close" }
  const lines = [...kept, ...Object.entries(own)].map(([name, value]) => `${name}: ${value}\r\n`)
  socket.end(`HTTP/1.1 ${status} \r\n${lines.join("")}\r\n${request.method === "HEAD" ? "" : body}`, () =>
    response.destroy()
  )
}
