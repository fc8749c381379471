/** One request's way through the strategy to its handler. It is the same for every kind of server. */
import * as Cause from "effect/Cause"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import { type AnyEffect, CurrentCall, expiryOf, withCall } from "../../../kernel/call/ambient.ts"
import { begin } from "../../../kernel/call/call.ts"
import type { Delivery } from "../../../kernel/call/delivery.ts"
import { Inbound } from "../../../kernel/call/inbound.ts"
import { Progress } from "../../../kernel/call/progress.ts"
import { withTraits } from "../../../kernel/call/work.ts"
import { classifyStatus } from "../../../kernel/errors/classification.ts"
import { withOptions } from "../../../kernel/strategy/callOptions.ts"
import { coreOf } from "../../../kernel/strategy/core.ts"
import { beforeDeadline } from "./deadline.ts"
import type { Limit } from "./options.ts"
import { type HeaderList, headersFor, limitersIn, policiesOf, type Policy } from "./policies.ts"
import { isRejection, type Refusal, refusalFor, type Rejection } from "./refusals.ts"
import { type Incoming, type Terms, termsOf } from "./terms.ts"

type AnyExit = Exit.Exit<unknown, unknown>

/** What differs between servers. */
export interface Handler {
  /** Starts the handler, and ends when the status of its response is known. */
  readonly run: AnyEffect
  /** The status that an outcome of `run` is sent as. */
  statusOf(exit: AnyExit): Effect.Effect<number | undefined>
  refuse(refusal: Refusal): AnyEffect
}

/** nginx's status for a request whose client has left. As a 4xx, it counts neither for nor against the server. */
export const clientClosed = 499

const outcomeIn = (exit: AnyExit): unknown => (exit._tag === "Success" ? exit.value : Cause.squash(exit.cause))

export class Admission {
  readonly terms: Terms
  /** Exists once the handler has been started, if there is anything that its calls must know or tell. */
  inbound: Inbound | undefined = undefined
  /** Whether the caller's deadline has passed. */
  isLate = false
  private readonly limit: Limit
  private readonly request: unknown
  private readonly delivery: Delivery
  /** Of the handler's own outcomes. A rejection that it met on its way to another service is not this client's fault. */
  private readonly statuses = new Map<unknown, number | undefined>()
  private known: ReadonlyArray<Policy> | undefined = undefined

  constructor(limit: Limit, request: unknown, terms: Terms, delivery: Delivery) {
    this.limit = limit
    this.request = request
    this.terms = terms
    this.delivery = delivery
  }

  /** Gives the handler's outcome, or what `refuse` makes of a rejection. */
  through(handler: Handler): AnyEffect {
    const { terms } = this
    const call = this.protect(Effect.withFiber(({ context }) => this.start(handler, context)))
    const timely = terms.timeout === Infinity ? call : beforeDeadline(terms, call, (error) => this.expire(error))
    return Effect.catch(timely, (error) =>
      isRejection(error) && !this.statuses.has(error)
        ? Effect.flatMap(this.refusalFor(error), (refusal) => handler.refuse(refusal))
        : Effect.fail(error)
    )
  }

  /** `RateLimit` and `RateLimit-Policy`. They are to be added to what another limit has put there. */
  quotaHeaders(): Effect.Effect<HeaderList> {
    return Effect.mapEager(this.policies(), headersFor)
  }

  /** Whether a response with this status is to say `x-should-retry: false`. */
  forbidsRetry(status: number): boolean {
    return this.terms.isTrusted && this.inbound?.setback !== undefined && classifyStatus(status)?.transient === true
  }

  private protect(handler: AnyEffect): AnyEffect {
    const { delivery, limit, request, statuses } = this
    const { cost, isSkipped, key, priority } = this.terms
    if (isSkipped) return handler
    const { actualCost } = limit.options
    const costOf = (response: unknown): number | undefined => {
      const status = statuses.get(response)
      return status === undefined ? undefined : actualCost!(status, request)
    }
    const options = { key, cost, priority, actualCost: actualCost && costOf }
    const work = withTraits(handler, { delivery, statusOf: (exit) => this.countedStatusOf(exit) })
    return Effect.withFiber((fiber) => limit.step(withOptions(begin(fiber, work), options)))
  }

  private start(handler: Handler, context: Context.Context<never>): AnyEffect {
    const outer = Context.get(context, CurrentCall)
    const priority = this.terms.priority ?? outer.priority
    const isNeeded = this.terms.isTrusted || outer.deadline !== undefined || priority !== "normal"
    const inbound = (this.inbound ??= outer.inbound ?? (isNeeded ? new Inbound() : undefined))
    // The client has had its request handled, so the limiter refunds nothing for the handler's calls that are refused.
    const progress = inbound && new Progress(undefined, (send) => send(), inbound)
    const call = { ...outer, inbound, priority, progress }
    return Effect.onExitPrimitive(Effect.setContext(handler.run, withCall(context, call)), (exit) => {
      const expiry = expiryOf(call)
      if (expiry !== undefined) this.inbound?.expire(expiry)
      return Effect.mapEager(handler.statusOf(exit), (status) => void this.statuses.set(outcomeIn(exit), status))
    })
  }

  /** A call may have been refused only because the caller would not wait for its turn. */
  private countedStatusOf(exit: AnyExit): number | undefined {
    const status = this.statuses.get(outcomeIn(exit))
    const isRushed = this.terms.timeout !== Infinity && this.inbound?.setback === "refused"
    return isRushed && status !== undefined && status >= 500 ? clientClosed : status
  }

  private expire(error: unknown): void {
    this.isLate = true
    this.inbound?.expire(error)
  }

  /** They are read once, so that a refusal's body agrees with its headers. */
  private policies(): Effect.Effect<ReadonlyArray<Policy>> {
    const { known, limit, terms } = this
    if (known !== undefined || terms.isSkipped || limit.options.headers === false) return Effect.succeed(known ?? [])
    return Effect.map(policiesOf(limitersIn(coreOf(limit.strategy), terms.key)), (all) => (this.known = all))
  }

  private refusalFor(error: Rejection): Effect.Effect<Refusal> {
    return Effect.map(this.policies(), (all) =>
      refusalFor(error, all, this.limit.options.message?.(error, this.request))
    )
  }
}

export const admissionOf = (limit: Limit, incoming: Incoming, delivery: Delivery): Effect.Effect<Admission> =>
  Effect.map(termsOf(limit, incoming), (terms) => new Admission(limit, incoming.request, terms, delivery))
