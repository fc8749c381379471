/** The same limit and handler on each kind of server, on loopback. */
import { createServer } from "node:http"
import { Readable } from "node:stream"
import { pipeline } from "node:stream/promises"
import { NodeHttpServer } from "@effect/platform-node"
import { getRequestListener } from "@hono/node-server"
import { getConnInfo } from "@hono/node-server/conninfo"
import { type Context, Effect, Exit, Layer, Scope } from "effect"
import { HttpRouter, HttpServer, HttpServerResponse } from "effect/http"
import { HttpApi, HttpApiBuilder, HttpApiEndpoint, HttpApiGroup, HttpApiMiddleware } from "effect/http-api"
import { TestClock } from "effect/testing"
import type { Strategy } from "effect-resilience"
import { HttpLimit } from "effect-resilience/http"
import express from "express"
import fastify from "fastify"
import { Hono } from "hono"
import { onTestFinished } from "vitest"
import { listen } from "../support.ts"

export type Handler = () => Response | Promise<Response>
type Request = { readonly headers: object }
export type Options = HttpLimit.Options<never, Request>
type Limiter = Strategy.Any | Effect.Effect<Strategy.Any>

/** Gives the server's URL. `context` may have a clock or telemetry for the limit. */
export type Serve = (
  strategy: Limiter,
  options: Options,
  handler: Handler,
  context?: Context.Context<never>
) => Promise<string>

export const header = ({ headers }: Request, name: string): string | undefined =>
  headers instanceof Headers ? (headers.get(name) ?? undefined) : Reflect.get(headers, name)

const onExpress: Serve = async (strategy, options, handler, context) => {
  const app = express().use(HttpLimit.node(strategy, { ...options, context }), express.json())
  app.use(async (_, response) => {
    const { body, status } = await handler()
    response.status(status)
    if (body === null) response.end()
    else await pipeline(body, response).catch(() => {})
  })
  app.set("env", "test")
  return (await listen(app)).url
}

const onFastify: Serve = async (strategy, options, handler, context) => {
  const app = fastify({ forceCloseConnections: true })
  app.addHook("onRequest", HttpLimit.node(strategy, { ...options, context }))
  app.all("/", async (_, reply) => {
    const { body, status } = await handler()
    return reply.code(status).send(body === null ? undefined : Readable.fromWeb(body as never))
  })
  onTestFinished(() => app.close())
  return app.listen({ port: 0, host: "127.0.0.1" })
}

const onHono: Serve = async (strategy, options, handler, context) => {
  const limit = HttpLimit.web(strategy, { ...options, context })
  const app = new Hono()
    .use(async (c, next) => {
      c.res = await limit(c.req.raw, () => next().then(() => c.res), getConnInfo(c).remote.address)
    })
    .all("/", handler)
    .onError(() => new Response(null, { status: 500 }))
  return (await listen(getRequestListener(app.fetch, { overrideGlobalObjects: false }))).url
}

type Served = HttpRouter.HttpRouter | Layer.Success<ReturnType<typeof NodeHttpServer.layer>>

const served = async <E>(app: Layer.Layer<never, E, Served>, context?: Context.Context<never>) => {
  const scope = Scope.makeUnsafe()
  const server = createServer()
  onTestFinished(() => {
    server.closeAllConnections()
    return Effect.runPromise(Scope.close(scope, Exit.void))
  })
  const url = HttpRouter.serve(app, { disableLogger: true, disableListenLog: true }).pipe(
    Layer.provideMerge(NodeHttpServer.layer(() => server, { port: 0, host: "127.0.0.1" })),
    Layer.buildWithScope(scope),
    Effect.flatMap((built) => Effect.provide(HttpServer.addressFormattedWith(Effect.succeed), built))
  )
  return Effect.runPromise(context === undefined ? url : Effect.provide(url, context))
}

const asEffect = (handler: Handler) => Effect.promise(async () => HttpServerResponse.fromWeb(await handler()))

const onRouter: Serve = (strategy, options, handler, context) =>
  served(
    Layer.mergeAll(
      HttpRouter.add("*", "/", asEffect(handler)),
      HttpRouter.middleware(HttpLimit.make(strategy, options), { global: true })
    ),
    context
  )

class Limit extends HttpApiMiddleware.Service<Limit>()("Limit", { error: HttpLimit.errors }) {}

const api = HttpApi.make("api")
  .add(HttpApiGroup.make("all").add(HttpApiEndpoint.get("get", "/"), HttpApiEndpoint.post("post", "/")))
  .middleware(Limit)

const onHttpApi: Serve = (strategy, options, handler, context) => {
  const respond = () => asEffect(handler)
  const handlers = HttpApiBuilder.group(api, "all", (group) => group.handle("get", respond).handle("post", respond))
  const limit = Layer.effect(Limit, HttpLimit.make(strategy, options))
  return served(HttpApiBuilder.layer(api).pipe(Layer.provide(handlers), Layer.provide(limit)), context)
}

export const frameworks = [
  { name: "Express", serve: onExpress },
  { name: "Fastify", serve: onFastify },
  { name: "Hono", serve: onHono },
  { name: "Effect's router", serve: onRouter },
  { name: "Effect's HttpApi", serve: onHttpApi }
]

export const ok: Handler = () => new Response("ok")

export const get = async (url: string, headers: Record<string, string> = {}, init: RequestInit = {}) => {
  const response = await fetch(url, { headers, ...init })
  return { status: response.status, headers: Object.fromEntries(response.headers), body: await response.text() }
}

/** One request after another, each with its headers. */
export const statuses = async (url: string, ...requests: ReadonlyArray<Record<string, string>>) => {
  const all: Array<number> = []
  for (const headers of requests) all.push((await get(url, headers)).status)
  return all
}

/** A handler whose responses send one chunk, and end when they are told to. */
export const streaming = () => {
  const open: Array<ReadableStreamDefaultController> = []
  const start = (controller: ReadableStreamDefaultController) => {
    open.push(controller)
    controller.enqueue(new TextEncoder().encode("first"))
  }
  return { handler: () => new Response(new ReadableStream({ start })), end: () => open.shift()!.close() }
}

/** A handler that answers when it is told to. */
export const held = () => {
  const waiting: Array<(response: Response) => void> = []
  return { waiting, handler: () => new Promise<Response>((resolve) => waiting.push(resolve)) }
}

/** A clock that moves only when it is told to. */
export const virtualTime = async () => {
  const scope = Scope.makeUnsafe()
  onTestFinished(() => Effect.runPromise(Scope.close(scope, Exit.void)))
  const context = await Effect.runPromise(Layer.buildWithScope(TestClock.layer({ warningDelay: "1 day" }), scope))
  return {
    context: context as Context.Context<never>,
    run: Effect.runPromiseWith(context),
    tick: (millis: number) => Effect.runPromiseWith(context)(TestClock.adjust(millis))
  }
}
