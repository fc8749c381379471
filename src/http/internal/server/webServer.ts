/** A limit around a handler that takes a web `Request` and gives a `Response`. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as Predicate from "effect/Predicate"
import type { AnyEffect } from "../../../kernel/call/ambient.ts"
import { Delivery } from "../../../kernel/call/delivery.ts"
import { enclose } from "../../../kernel/call/enclosing.ts"
import type { Part } from "../../../kernel/call/types.ts"
import { statusIn } from "../../../kernel/errors/fields.ts"
import { invalid } from "../../../kernel/options.ts"
import { Admission, clientClosed, type Handler } from "../../../kernel/server/admission.ts"
import { isKeyed } from "../../../kernel/server/options.ts"
import { type Incoming, termsOf } from "../../../kernel/server/terms.ts"
import { keyOfAddress } from "./address.ts"
import { hostOf, runsOnce } from "./host.ts"
import type { HttpLimit } from "./options.ts"
import { actualCostOf, Statements } from "./statements.ts"
import { untilRead, withHeaders } from "./webResponse.ts"

export type WebMiddleware<Req = Request> = (
  request: Req,
  next: () => Response | PromiseLike<Response>,
  /** The default key: the client's address, which a `Request` does not have, or any other name for the client. */
  client?: string
) => Promise<Response>

const owner = "HttpLimit.web"

const incomingOf = (limit: HttpLimit, request: Request, client: string | undefined): Incoming => ({
  request,
  header: (name) => request.headers.get(name) ?? undefined,
  defaultKey: () => {
    if (client) return keyOfAddress(client)
    if (!isKeyed(limit.strategy)) return undefined
    const expected = "the client's address, or else the option `key`. Without either, all clients would share one limit"
    throw invalid(owner, "the third argument of the middleware", client, expected)
  }
})

const isResponse = (value: unknown): value is Response => Predicate.hasProperty(value, "bodyUsed")

const statusOf: Handler["statusOf"] = (exit) => {
  if (exit._tag === "Success") return Effect.succeed(isResponse(exit.value) ? exit.value.status : undefined)
  const error = Cause.squash(exit.cause)
  return Effect.succeed((Predicate.isObject(error) ? statusIn(error) : undefined) ?? 500)
}

const respond = (
  limit: HttpLimit,
  request: Request,
  admission: Admission,
  start: () => Promise<Response>
): AnyEffect => {
  const statements = new Statements(limit, admission)
  const answered = admission.through({
    run: Effect.callback((resume) => {
      enclose(Fiber.getCurrent()!, start).then(
        (response) => resume(Effect.succeed(response)),
        (error: unknown) => resume(Effect.fail(error))
      )
    }),
    statusOf,
    actualCost: actualCostOf(limit, request),
    refuse: (rejection) =>
      Effect.map(statements.refusal(rejection, request), ({ body, ...init }) => new Response(body, init))
  })
  // Where a server has taken the connection for a WebSocket, its handler may give nothing.
  return Effect.flatMap(answered, (response) =>
    isResponse(response)
      ? Effect.map(statements.quota(), (quota) => {
          const advises = statements.forbidsRetry(response.status) && !response.headers.has("x-should-retry")
          return withHeaders(response, advises ? [...quota, ["x-should-retry", "false"]] : quota)
        })
      : Effect.succeed(response)
  )
}

/** A response that nobody will read must let go of its source. In Hono, a late `next` gives the one that was `sent`. */
const discard = (late: Promise<Response> | undefined, sent?: Response): void =>
  void late?.then(({ body }) => (body === sent?.body ? undefined : body?.cancel())).catch(() => {})

export const webMiddleware = (strategy: Part, options: object): WebMiddleware => {
  const host = hostOf(owner, strategy, options, runsOnce)
  return async (request, next, client) => {
    const { signal } = request
    if (signal.aborted) return new Response(null, { status: clientClosed })
    const delivery = new Delivery()
    let started: Promise<Response> | undefined
    let isRunning = false
    const run = async (): Promise<Response> => {
      isRunning = true
      try {
        return await next()
      } finally {
        isRunning = false
      }
    }
    const fiber = host((limit) =>
      Effect.flatMap(termsOf(limit, incomingOf(limit, request, client)), (terms) =>
        respond(limit, request, new Admission(limit, terms, delivery), () => (started ??= run()))
      )
    )
    const leave = (): void => {
      fiber.interruptUnsafe()
      delivery.end()
    }
    signal.addEventListener("abort", leave, { once: true })
    const exit = await new Promise<Exit.Exit<unknown, unknown>>((resolve) => fiber.addObserver(resolve))
    if (exit._tag === "Failure") {
      delivery.end()
      if (Cause.hasInterruptsOnly(exit.cause)) return started ?? new Response(null, { status: clientClosed })
      discard(started)
      throw Cause.squash(exit.cause)
    }
    // It is the handler's own, a refusal, or what a fallback has given in the handler's place.
    const response = exit.value as Response
    if (isRunning) discard(started, response)
    if (delivery.isAwaited && request.method !== "HEAD" && isResponse(response)) return untilRead(response, delivery)
    delivery.end()
    return response
  }
}
