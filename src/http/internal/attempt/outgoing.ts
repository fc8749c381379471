/** A request as the work of a call. It travels with the call, so that the pipeline need be linked only once. */
import type { Ambient, AnyEffect } from "../../../kernel/call/ambient.ts"
import { type Call, derive } from "../../../kernel/call/call.ts"
import { type Traits, Work } from "../../../kernel/call/work.ts"
import type { RateLimiterRejected } from "../../../kernel/errors/errors.ts"
import type { Exchange } from "./exchange.ts"
import type { Target } from "./targets.ts"

/** Pacing's leave for one attempt. */
export interface Permit {
  /** For an attempt that has waited elsewhere since: the refusal, if the server has asked for a pause meanwhile. */
  check(): RateLimiterRejected | undefined
  /** Whether a 503 with no figures would now be the server's way of limiting the rate. */
  readonly limitsBy503: () => boolean
}

export class Outgoing extends Work implements Traits {
  readonly isProtected = false
  readonly exchange: Exchange
  readonly target: Target
  /** The user's name for the quota that it draws on. */
  readonly key: string | undefined
  readonly permit: Permit | undefined

  constructor(exchange: Exchange, target: Target, key: string | undefined, permit?: Permit) {
    super()
    this.exchange = exchange
    this.target = target
    this.key = key
    this.permit = permit
  }

  get traits(): Traits {
    return this
  }

  get origin(): string {
    return this.target.origin
  }

  run(): AnyEffect {
    return this.exchange.attempt(this)
  }
}

const isOutgoing = (traits: Traits | undefined): traits is Outgoing => traits !== undefined && "exchange" in traits

/** `undefined` unless an HTTP client has started the call. */
export const outgoingOf = ({ traits }: Ambient): Outgoing | undefined => (isOutgoing(traits) ? traits : undefined)

/** For the client's own parts, which no other call reaches. */
export const exchangeOf = (call: Call): Exchange => outgoingOf(call)!.exchange

export const withOutgoing = (call: Call, outgoing: Outgoing): Call =>
  Object.assign(derive(call), { work: outgoing, traits: outgoing })
