import { Work } from "../../../kernel/call/work.ts"
import type { Target } from "../attempt/targets.ts"

/** Pacing's leave for one attempt. */
export interface Ticket {
  /** Says whether it still holds, for an attempt that has waited elsewhere since. */
  confirm(): boolean
  /** Whether a 503 with no figures would now be the server's way of limiting the rate. */
  explains503(): boolean
}

/** Work that is an HTTP request. Pacing can tell such requests apart, where other work has only its key. */
export abstract class Outgoing extends Work {
  abstract readonly target: Target
  /** The user's name for the quota that it draws on. */
  abstract readonly key: string | undefined
  /** The same for all attempts of one request. */
  abstract readonly exchange: object
  /** The same work, with a ticket. */
  abstract holding(ticket: Ticket): Outgoing
}

/** What an attempt fails with when its ticket no longer holds. Pacing takes it back, so no caller sees this. */
export const recalled: { readonly _tag: string } = Object.freeze({ _tag: "RateLimiterRejected" })
