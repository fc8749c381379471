/** A request as the work of a call. It travels with the call, so that the pipeline need be linked only once. */
import type { AnyEffect } from "../../../kernel/call/ambient.ts"
import { type Call, derive } from "../../../kernel/call/call.ts"
import type { Traits } from "../../../kernel/call/work.ts"
import type { Target } from "../attempt/targets.ts"
import { Outgoing, type Ticket } from "../pacing/outgoing.ts"
import type { Exchange } from "./exchange.ts"

export class Sending extends Outgoing {
  readonly exchange: Exchange
  readonly target: Target
  readonly key: string | undefined
  readonly ticket: Ticket | undefined
  /** The origins that its hedges go to, once they are drawn. */
  alternatives: ReadonlyArray<URL> | undefined = undefined

  constructor(exchange: Exchange, target: Target, key: string | undefined, ticket?: Ticket) {
    super()
    this.exchange = exchange
    this.target = target
    this.key = key
    this.ticket = ticket
  }

  get traits(): Traits {
    return this.target
  }

  holding(ticket: Ticket): Sending {
    return new Sending(this.exchange, this.target, this.key, ticket)
  }

  run(): AnyEffect {
    return this.exchange.attempt(this.target)
  }
}

// Only the HTTP client starts calls in its pipeline.
export const sendingOf = (call: Call): Sending => call.work as Sending

export const withWork = (call: Call, work: Sending): Call => Object.assign(derive(call), { work })
