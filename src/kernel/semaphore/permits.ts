/** Where a semaphore's permits are kept: in this process, or in a store that has to be asked. */
import type * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import type { AnyEffect } from "../call/ambient.ts"
import type { Call, Step } from "../call/call.ts"
import type { Source } from "../errors/errors.ts"

/** The store is down, and the call is to fail. */
export interface Unavailable {
  readonly _tag: "Unavailable"
  failure(source: Source): Effect.Effect<never, unknown>
}

export const isUnavailable = (answer: unknown): answer is Unavailable => Predicate.isTagged(answer, "Unavailable")

/** A `Grant` stands for the permits of one call. `undefined` is a refusal. */
export type Answer<Grant> = Grant | Unavailable | undefined

export const mustAsk: unique symbol = Symbol.for("effect-resilience/mustAsk")

export interface PermitStore<Grant> {
  /** The highest cost that can ever be granted. */
  capacity(): number
  /** Takes the call's permits if that can be decided here and now. `queued` tells a waiter from a newcomer. */
  take(call: Call, queued: boolean): Answer<Grant> | typeof mustAsk
  /** After a refusal, the time until it is worth trying again. It is infinite if only `giveBack` can help. */
  waitFor(call: Call, time: number): number
  /** How long a refusal still holds, where other processes can give permits back. */
  trustedFor?(time: number): number
  giveBack(grant: Grant, call: Call): void
  /** Only a store that says `mustAsk` has it. */
  readonly remote?: Remote<Grant>
}

export interface Remote<Grant> {
  ask(call: Call, done: (answer: Answer<Grant>) => void): void
  /** The permits that were free when the store was last heard. */
  room(call: Call): number
}

/** One call's claim on a semaphore. `answer` is set in the very step that takes its permits. */
export class Claim<Grant> {
  readonly call: Call
  readonly source: Source
  answer: Answer<Grant> = undefined
  private readonly next: Step

  constructor(call: Call, source: Source, next: Step) {
    this.call = call
    this.source = source
    this.next = next
  }

  get grant(): Grant | undefined {
    return isUnavailable(this.answer) ? undefined : this.answer
  }

  /** Once it has an answer. */
  proceed(): AnyEffect {
    return isUnavailable(this.answer) ? this.answer.failure(this.source) : this.next(this.call)
  }
}
