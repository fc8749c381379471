/** The request that a server's handler is working on, as the calls that the handler makes know it. */
import * as Cause from "effect/Cause"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import { forbidsRetry, rejectionIn } from "../errors/classification.ts"
import { causesOf } from "../errors/fields.ts"
import { tagOf } from "../errors/tags.ts"
import { statusOf } from "./results.ts"

/** A call has ended so that it is no use to repeat the request that it was made for. */
export interface Setback {
  readonly kind: "refused" | "gaveUp"
  /** The call's error, or its last result. */
  readonly outcome: unknown
}

const setbackIn = (exit: Exit.Exit<unknown, unknown>): Setback | undefined => {
  if (exit._tag === "Success") {
    const outcome = exit.value
    return (statusOf(outcome) ?? 0) >= 400 && forbidsRetry(outcome) ? { kind: "gaveUp", outcome } : undefined
  }
  const outcome = Cause.squash(exit.cause)
  if (rejectionIn(outcome) !== undefined) return { kind: "refused", outcome }
  const hasGivenUp = forbidsRetry(outcome) || causesOf(outcome).some((each) => tagOf(each) === "TimeoutRejected")
  return hasGivenUp ? { kind: "gaveUp", outcome } : undefined
}

export class Inbound {
  /** That of a limit in front of this one. */
  readonly outer: Inbound | undefined
  /** The latest. */
  setback: Setback | undefined = undefined
  /** Fails when the request's time is up. An interruption cannot reach the calls that promise code has made. */
  private readonly expiry: Deferred.Deferred<never, unknown> = Deferred.makeUnsafe()
  private listener: (() => void) | undefined = undefined

  constructor(outer: Inbound | undefined) {
    this.outer = outer
  }

  onSetback(listener: () => void): void {
    this.listener = listener
  }

  note(setback: Setback): void {
    this.setback = setback
    this.listener?.()
    this.outer?.note(setback)
  }

  /** Notes how a call has ended, if that is a setback. */
  noteEnd(exit: Exit.Exit<unknown, unknown>): undefined {
    const setback = setbackIn(exit)
    if (setback !== undefined) this.note(setback)
  }

  expire(error: unknown): void {
    Deferred.doneUnsafe(this.expiry, Effect.fail(error))
  }

  /** Ends the call when the request's time is up. A call that begins later, say to undo something, is free. */
  bound<A>(call: Effect.Effect<A, unknown>): Effect.Effect<A, unknown> {
    const own = Deferred.isDoneUnsafe(this.expiry) ? call : Effect.raceFirst(Deferred.await(this.expiry), call)
    return this.outer?.bound(own) ?? own
  }
}

/** Runs a call, and tells the request that it is made for how it has ended. */
export const onBehalfOf = <A, E>(inbound: Inbound | undefined, call: Effect.Effect<A, E>): Effect.Effect<A, E> =>
  inbound === undefined ? call : Effect.onExitPrimitive(call, (exit) => inbound.noteEnd(exit))
