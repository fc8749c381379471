/** What a keyed rate limit costs a request of an Express server, beside express-rate-limit. No request is refused. */
import { createServer, IncomingMessage, ServerResponse } from "node:http"
import { type AddressInfo, connect, Socket } from "node:net"
import { Keyed, RateLimiter } from "effect-resilience"
import { HttpLimit } from "effect-resilience/http"
import express, { type RequestHandler } from "express"
import { rateLimit } from "express-rate-limit"
import { compare, type Contender, cpuTime, machine, printTable, promises } from "./harness.ts"

const limit = 1e9
const clients = 1000
const connections = 10

const middleware: Record<string, () => RequestHandler> = {
  "No limit": () => (_, __, next) => next(),
  "express-rate-limit": () => rateLimit({ limit, windowMs: 60_000 }),
  "express-rate-limit, the same headers": () =>
    rateLimit({ limit, windowMs: 60_000, standardHeaders: "draft-8", legacyHeaders: false }),
  "HttpLimit.node": () => HttpLimit.node(Keyed.make(() => RateLimiter.make({ limit, window: "1 minute" })))
}

const addressOf = (n: number): string => `10.0.${(n % clients) >> 8}.${(n % clients) & 0xff}`

/** The client is a bare socket in this process, so it adds little. */
const overLoopback = async (limiter: RequestHandler): Promise<Contender> => {
  const app = express().set("trust proxy", "loopback").use(limiter)
  app.get("/", (_, response) => void setImmediate(() => response.send("ok")))
  const server = createServer({ keepAliveTimeout: 0 }, app).unref()
  await new Promise<void>((resolve) => server.listen(0, "127.0.0.1", resolve))
  const idle = Array.from({ length: connections }, () => connect((server.address() as AddressInfo).port, "127.0.0.1"))
  let sent = 0
  return promises(async () => {
    const socket = idle.pop()!
    socket.write(`GET / HTTP/1.1\r\nHost: localhost\r\nX-Forwarded-For: ${addressOf(sent++)}\r\n\r\n`)
    const answer = await new Promise<Buffer>((resolve) => socket.once("data", resolve))
    if (!answer.includes("200 OK")) throw new Error(answer.toString())
    idle.push(socket)
  })
}

/** Node's own request and response, with no routing and no connection. */
const alone = (limiter: RequestHandler): Contender => {
  const [app, socket] = [express().set("trust proxy", "loopback"), new Socket()]
  let sent = 0
  return promises(async () => {
    const request = Object.assign(new IncomingMessage(socket), { app, ip: addressOf(sent++) })
    const response = new ServerResponse(request)
    await new Promise((resolve) => limiter(request as never, response as never, resolve))
    response.writeHead(200).emit("finish")
  })
}

const names = Object.keys(middleware)
const measure = async (contender: (limiter: RequestHandler) => Contender | Promise<Contender>) => {
  const contenders = await Promise.all(names.map(async (name) => [name, await contender(middleware[name]!())] as const))
  return compare(Object.fromEntries(contenders), { clock: cpuTime, concurrency: connections, millis: 150, rounds: 21 })
}

const [whole, bare] = [await measure(overLoopback), await measure(alone)]
const ratio = (all: Record<string, number>, name: string) => (all[name]! / all["express-rate-limit"]!).toFixed(2)

console.log(`${machine}. Microseconds of CPU a request, from ${clients} clients.\n`)
printTable([
  ["Middleware", "A whole request", "Ratio", "The middleware alone", "Ratio"],
  ...names.map((name) => [name, whole[name]!.toFixed(1), ratio(whole, name), bare[name]!.toFixed(1), ratio(bare, name)])
])
process.exit()
