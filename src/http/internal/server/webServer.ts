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
import { hostOf, runsOnce } from "./host.ts"
import type { Incoming } from "./terms.ts"
import { clientClosed, type Handler, type Admission, admissionOf } from "./admission.ts"
import { untilRead, withHeaders } from "./webResponse.ts"

export type WebMiddleware<Req = Request> = (
  request: Req,
  next: () => Response | PromiseLike<Response>,
  /** The default key: the client's address, which a `Request` does not have, or any other name for the client. */
  client?: string
) => Promise<Response>

const owner = "HttpLimit.web"

const incomingOf = (request: Request, client: string | undefined): Incoming => ({
  request,
  header: (name) => request.headers.get(name) ?? undefined,
  address: () => client,
  onNoAddress: () => {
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

const respond = (admission: Admission, start: () => Promise<Response>): AnyEffect => {
  const answered = admission.through({
    run: Effect.callback((resume) => {
      enclose(Fiber.getCurrent()!, start).then(
        (response) => resume(Effect.succeed(response)),
        (error: unknown) => resume(Effect.fail(error))
      )
    }),
    statusOf,
    refuse: ({ body, ...init }) => Effect.succeed(new Response(body, init))
  })
  // Where a server has taken the connection for a WebSocket, its handler may give nothing.
  return Effect.flatMap(answered, (response) =>
    isResponse(response)
      ? Effect.map(admission.quotaHeaders(), (quota) => {
          const advises = admission.forbidsRetry(response.status) && !response.headers.has("x-should-retry")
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
      Effect.flatMap(admissionOf(limit, incomingOf(request, client), delivery), (admission) =>
        respond(admission, () => (started ??= run()))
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
