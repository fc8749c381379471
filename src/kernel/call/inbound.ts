/** The request that a server's handler is working on, as the calls that the handler makes know it. */
import * as Cause from "effect/Cause"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import * as Predicate from "effect/Predicate"
import { rejectionIn } from "../errors/classification.ts"
import { causesOf, headerIn } from "../errors/fields.ts"
import { tagOf } from "../errors/tags.ts"
import { statusOf } from "./results.ts"

/** How a call can end so that it is no use to repeat the request that it was made for. */
export type Setback = "refused" | "gaveUp"

export class Inbound {
  /** The latest. */
  setback: Setback | undefined = undefined
  /** Fails when the request's time is up. An interruption cannot reach the calls that promise code has made. */
  readonly expiry: Deferred.Deferred<never, unknown> = Deferred.makeUnsafe()
  private readonly listeners: Array<() => void> = []

  onSetback(listener: () => void): void {
    this.listeners.push(listener)
  }

  note(setback: Setback): void {
    this.setback = setback
    for (const listener of this.listeners.splice(0)) listener()
  }

  expire(error: unknown): void {
    Deferred.doneUnsafe(this.expiry, Effect.fail(error))
  }
}

/** The server has given up on a call of its own. */
const forbidsRetry = (outcome: Readonly<Record<string, unknown>>): boolean =>
  headerIn(outcome, "x-should-retry")?.toLowerCase() === "false"

const setbackIn = (exit: Exit.Exit<unknown, unknown>): Setback | undefined => {
  if (exit._tag === "Success") {
    const { value } = exit
    const hasFailed = Predicate.isObject(value) && (statusOf(value) ?? 0) >= 400
    return hasFailed && forbidsRetry(value) ? "gaveUp" : undefined
  }
  const error = Cause.squash(exit.cause)
  if (rejectionIn(error) !== undefined) return "refused"
  return causesOf(error).some((each) => tagOf(each) === "TimeoutRejected" || forbidsRetry(each)) ? "gaveUp" : undefined
}

/** Runs a call, and tells the request that it is made for how it has ended. */
export const onBehalfOf = <A, E>(inbound: Inbound | undefined, call: Effect.Effect<A, E>): Effect.Effect<A, E> =>
  inbound === undefined
    ? call
    : Effect.onExitPrimitive(call, (exit) => {
        const setback = setbackIn(exit)
        if (setback !== undefined) inbound.note(setback)
        return undefined
      })
