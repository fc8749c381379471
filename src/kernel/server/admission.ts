/** One request's way through the strategy to its handler. It is the same for every kind of server. */
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import type * as Fiber from "effect/Fiber"
import { type AnyEffect, CurrentCall, expiryOf, withCall } from "../call/ambient.ts"
import { begin } from "../call/call.ts"
import type { Delivery } from "../call/delivery.ts"
import { Inbound } from "../call/inbound.ts"
import { withTraits } from "../call/work.ts"
import type * as Errors from "../errors/errors.ts"
import { localRejections } from "../errors/wire.ts"
import { matches, valueOrCause } from "../outcome/outcome.ts"
import { withOptions } from "../strategy/callOptions.ts"
import { beforeDeadline } from "./deadline.ts"
import type { Limit } from "./options.ts"
import type { Terms } from "./terms.ts"

type AnyExit = Exit.Exit<unknown, unknown>

export type Rejection =
  | Errors.RateLimiterRejected
  | Errors.BulkheadRejected
  | Errors.BrokenCircuit
  | Errors.IsolatedCircuit
  | Errors.Throttled
  | Errors.StoreUnavailable
  | Errors.TimeoutRejected

export const isRejection = (error: unknown): error is Rejection =>
  matches([...localRejections, "TimeoutRejected"], error)

/** What differs between servers. */
export interface Handler {
  /** Starts the handler, and ends when its answer begins. */
  readonly run: AnyEffect
  /** The HTTP status that an outcome of `run` is sent as, if it has one. */
  readonly statusOf: (exit: AnyExit) => Effect.Effect<number | undefined>
  readonly actualCost?: ((status: number) => number | undefined) | undefined
  readonly refuse: (rejection: Rejection) => AnyEffect
}

/** nginx's status for a request whose client has left. As a 4xx, it counts neither for nor against the server. */
export const clientClosed = 499

export class Admission {
  readonly terms: Terms
  readonly delivery: Delivery
  /** Exists once the handler has been started, if there is anything that its calls must know or tell. */
  inbound: Inbound | undefined = undefined
  /** Whether the caller's deadline has passed. */
  isLate = false
  private readonly limit: Limit
  /** Of the handler's own outcomes. A rejection that it met on its way to another service is not this client's fault. */
  private readonly statuses = new Map<unknown, number | undefined>()

  constructor(limit: Limit, terms: Terms, delivery: Delivery) {
    this.limit = limit
    this.terms = terms
    this.delivery = delivery
  }

  /** Gives the handler's outcome, or what `refuse` makes of a rejection. */
  through(handler: Handler): AnyEffect {
    const { terms } = this
    const started = Effect.withFiber((fiber) => this.start(handler, fiber))
    const call = terms.isSkipped ? started : this.protect(handler, started)
    const timely = terms.timeout === Infinity ? call : beforeDeadline(terms, call, (error) => this.expire(error))
    return Effect.catch(timely, (error) =>
      isRejection(error) && !this.statuses.has(error) ? handler.refuse(error) : Effect.fail(error)
    )
  }

  private protect({ actualCost }: Handler, started: AnyEffect): AnyEffect {
    const { delivery, limit, statuses } = this
    const { cost, key, priority } = this.terms
    const costOf = (response: unknown): number | undefined => {
      const status = statuses.get(response)
      return status === undefined ? undefined : actualCost!(status)
    }
    const options = { key, cost, priority, actualCost: actualCost && costOf }
    const work = withTraits(started, { delivery, statusOf: (exit) => this.countedStatusOf(exit) })
    return Effect.withFiber((fiber) => limit.step(withOptions(begin(fiber, work), options)))
  }

  private start(handler: Handler, fiber: Fiber.Fiber<unknown, unknown>): AnyEffect {
    const outer = fiber.getRef(CurrentCall)
    const priority = this.terms.priority ?? outer.priority
    const isNeeded = this.terms.isTrusted || (outer.inbound ?? outer.deadline) !== undefined || priority !== "normal"
    const inbound = (this.inbound = isNeeded ? new Inbound(outer.inbound) : undefined)
    // The client has had its request handled, so the limiter refunds nothing for the handler's calls that are refused.
    const call = Object.assign(begin(fiber, handler.run), { inbound, key: outer.key, priority, progress: undefined })
    return Effect.onExitPrimitive(Effect.setContext(handler.run, withCall(fiber.context, call)), (exit) => {
      // The handler may pass on what a call without a strategy has failed with.
      if (exit._tag === "Failure") inbound?.noteEnd(exit)
      const expiry = expiryOf(call)
      if (expiry !== undefined) inbound?.expire(expiry)
      return Effect.mapEager(handler.statusOf(exit), (status) => void this.statuses.set(valueOrCause(exit), status))
    })
  }

  /** A call may have been refused only because the caller would not wait for its turn. */
  private countedStatusOf(exit: AnyExit): number | undefined {
    const status = this.statuses.get(valueOrCause(exit))
    const isRushed = this.terms.timeout !== Infinity && this.inbound?.setback?.kind === "refused"
    return isRushed && status !== undefined && status >= 500 ? clientClosed : status
  }

  private expire(error: unknown): void {
    this.isLate = true
    this.inbound?.expire(error)
  }
}
