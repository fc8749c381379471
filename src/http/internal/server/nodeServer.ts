/** A limit as middleware for Express, Connect and Fastify. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import type { AnyEffect } from "../../../kernel/call/ambient.ts"
import { whenDone } from "../../../kernel/call/call.ts"
import { Delivery } from "../../../kernel/call/delivery.ts"
import { enclose } from "../../../kernel/call/enclosing.ts"
import type { Part } from "../../../kernel/call/types.ts"
import { log } from "../../../kernel/runtime/log.ts"
import { Admission } from "../../../kernel/server/admission.ts"
import { type Incoming, termsOf } from "../../../kernel/server/terms.ts"
import { keyOfClient } from "./address.ts"
import { hostOf, runsOnce } from "./host.ts"
import { answerLast } from "./lastAnswer.ts"
import { type NodeReply, type NodeRequest, type NodeResponse, onEnded, onHeadersSent } from "./nodeResponse.ts"
import type { HttpLimit } from "./options.ts"
import type { HeaderList } from "./policies.ts"
import type { Refusal } from "./refusals.ts"
import { actualCostOf, Statements } from "./statements.ts"

type Next = (error?: Error) => void

export type NodeMiddleware<Req = NodeRequest> = (request: Req, response: NodeResponse | NodeReply, next: Next) => void

export const addressOf = ({ ip, socket }: NodeRequest): string | undefined => ip ?? socket.remoteAddress

const incomingOf = (limit: HttpLimit, request: NodeRequest): Incoming => {
  const header: Incoming["header"] = (name) => request.headers[name]?.toString()
  return { request, header, defaultKey: () => keyOfClient(limit, addressOf(request), header("x-forwarded-for")) }
}

/** The handler's result, as `handleResult` and telemetry see it. */
class Sent {
  readonly status: number
  private readonly response: NodeResponse

  constructor(status: number, response: NodeResponse) {
    this.status = status
    this.response = response
  }

  get headers(): object {
    return this.response.getHeaders()
  }
}

class NodeHandler {
  readonly response: NodeResponse
  private readonly request: NodeRequest
  private readonly reply: NodeReply | undefined
  private readonly next: Next
  private readonly delivery = new Delivery()
  private isStarted = false
  private isRefused = false
  private status: number | undefined = undefined
  /** Ends the handler's call, while that runs. */
  private answer: (() => void) | undefined = undefined

  constructor(request: NodeRequest, response: NodeResponse | NodeReply, next: Next) {
    this.request = request
    this.reply = "raw" in response ? response : undefined
    // Without a reply, it is Node's own response.
    this.response = this.reply?.raw ?? (response as NodeResponse)
    this.next = next
  }

  serve(limit: HttpLimit): AnyEffect {
    const { request } = this
    return Effect.flatMap(termsOf(limit, incomingOf(limit, request)), (terms) => {
      const admission = new Admission(limit, terms, this.delivery)
      const statements = new Statements(limit, admission)
      return admission.through({
        run: Effect.suspend(() => Effect.flatMap(statements.quota(), (quota) => this.handle(admission, quota))),
        statusOf: (exit) => Effect.succeed(exit._tag === "Success" ? this.status : undefined),
        actualCost: actualCostOf(limit, request),
        refuse: (rejection) =>
          Effect.flatMap(statements.refusal(rejection, request), (refusal) =>
            Effect.map(statements.quota(), (quota) => this.refuse(refusal, quota))
          )
      })
    })
  }

  /** The response has been sent, or the client has left. */
  end(fiber: Fiber.Fiber<unknown, unknown>): void {
    if (this.answer !== undefined && this.response.headersSent) this.answer()
    else fiber.interruptUnsafe()
    this.delivery.end()
  }

  /** Passes on what is no rejection, such as an error of `key`. */
  settle(exit: Exit.Exit<unknown, unknown>): void {
    if (exit._tag === "Failure") this.fail(exit.cause)
    else if (!this.isStarted && !this.isRefused) this.next(new Error("A strategy has answered in the handler's place"))
  }

  private fail(cause: Cause.Cause<unknown>): void {
    if (Cause.hasInterruptsOnly(cause)) return
    const error = Cause.squash(cause)
    // Express takes some values for leave to go on.
    if (!this.isStarted)
      return this.next(error instanceof Error ? error : new Error("HttpLimit failed", { cause: error }))
    Effect.runFork(log("Error", "HttpLimit failed after it had started the handler", cause))
    if (!this.response.headersSent) this.response.destroy()
  }

  private state(quota: HeaderList): void {
    const { response } = this
    if (response.headersSent) return
    for (const [name, value] of quota) {
      const before = response.getHeader(name)
      response.setHeader(name, typeof before === "string" ? `${before}, ${value}` : value)
    }
  }

  private handle(admission: Admission, quota: HeaderList): AnyEffect {
    const { response } = this
    let stopLooking: (() => void) | undefined
    const handled = Effect.callback<unknown>((resume) => {
      this.answer = () => {
        this.status = response.statusCode
        resume(Effect.succeed(new Sent(this.status, response)))
      }
      stopLooking = onHeadersSent(response, this.answer)
      if (this.isStarted) return
      this.isStarted = true
      this.state(quota)
      // The status is known only when it is too late for a header.
      if (admission.terms.isTrusted) admission.inbound!.onSetback(() => this.forbidRetry())
      enclose(Fiber.getCurrent()!, () => this.next())
    })
    return whenDone(handled, () => {
      stopLooking?.()
      this.answer = undefined
    })
  }

  private forbidRetry(): void {
    const { response } = this
    if (!response.headersSent && response.getHeader("x-should-retry") === undefined)
      response.setHeader("x-should-retry", "false")
  }

  private refuse(refusal: Refusal, quota: HeaderList): void {
    const { body, headers, status } = refusal
    const { reply, response } = this
    this.isRefused = true
    if (response.headersSent) return
    if (this.isStarted) return answerLast(this.request, response, refusal, (reply ?? response).getHeaders())
    this.state(quota)
    response.statusCode = status
    if (reply !== undefined) {
      reply.headers(headers)
      reply.send(body)
      return
    }
    for (const [name, value] of Object.entries(headers)) response.setHeader(name, value)
    response.end(body)
  }
}

const unfit = { ...runsOnce, fallback: "a fallback, since only the handler can write the response" }

export const nodeMiddleware = (strategy: Part, options: object): NodeMiddleware => {
  const host = hostOf("HttpLimit.node", strategy, options, unfit)
  return (request, response, next) => {
    const { socket } = request
    if (socket.destroyed) return
    const handler = new NodeHandler(request, response, next)
    const fiber = host((limit) => handler.serve(limit))
    fiber.addObserver((exit) => handler.settle(exit))
    onEnded(socket, handler.response, () => handler.end(fiber))
  }
}
