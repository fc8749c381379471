/** Scopes for what lasts longer than the step that took it: an attempt's resources, and a stream's permits. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Scope from "effect/Scope"
import type { AnyEffect } from "../call/ambient.ts"
import { type Call, whenDone } from "../call/call.ts"
import { isEnd } from "./outcome.ts"

type AnyExit = Exit.Exit<unknown, unknown>

/** A finalizer must not take the end of a stream for a failure, and roll back. */
export const closingExit = (exit: AnyExit): AnyExit => (exit._tag === "Failure" && isEnd(exit.cause) ? Exit.void : exit)

/** A child of the caller's Scope, if the caller has one, for one run of an effect. */
export class OwnScope {
  private scope: Scope.Closeable | undefined = undefined

  /** A failure closes it at once. After a success it lives on, until `close` or until its parent closes. */
  around(effect: AnyEffect): AnyEffect {
    return Effect.withFiber(({ context }) => {
      const parent = Context.getOrUndefined(context, Scope.Scope)
      if (parent === undefined) return effect
      const scoped = Effect.suspend(() =>
        Effect.provideService(effect, Scope.Scope, (this.scope = Scope.forkUnsafe(parent)))
      )
      return Effect.onExitPrimitive(scoped, (exit) => (exit._tag === "Failure" ? this.close(exit) : undefined))
    })
  }

  close(exit: AnyExit = Exit.interrupt()): Effect.Effect<void> {
    return this.scope === undefined ? Effect.void : Scope.close(this.scope, closingExit(exit))
  }
}

/**
 * `whenDone` for what a call holds or owes. A stream is over only when it is closed, and `settle` then gets its failure
 * if it broke off, and else its first item.
 */
export const whenOver = (call: Call, effect: AnyEffect, settle: (exit: AnyExit) => undefined): AnyEffect => {
  const opening = call.traits?.opening
  if (opening === undefined) return whenDone(effect, settle)
  let first: AnyExit | undefined
  const finish = Effect.sync(() => {
    // The failure that a resumed stream gives up with, without having tried again, has been counted before.
    if (first === undefined || (opening.resumed && !opening.begun)) settle(Exit.interrupt())
    else settle(first._tag === "Success" && opening.latest?._tag === "Failure" ? opening.latest : first)
  })
  // It is the first finalizer and so runs last, when the source has let go of its connection.
  const held = Effect.andThen(
    Effect.addFinalizer(() => finish) as Effect.Effect<void>,
    whenDone(effect, (exit) => void (first = exit))
  )
  return new OwnScope().around(held)
}

/** `whenOver` for what a call occupies. A server's response goes on occupying it until it has been sent. */
export const whenVacated = (call: Call, effect: AnyEffect, settle: (exit: AnyExit) => undefined): AnyEffect => {
  const delivery = call.traits?.delivery
  if (delivery === undefined) return whenOver(call, effect, settle)
  delivery.releaseAll()
  return whenDone(effect, (exit) => (exit._tag === "Success" ? delivery.after(() => settle(exit)) : settle(exit)))
}
