/** One call on its way from the outermost strategy to the work. */
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import type * as Fiber from "effect/Fiber"
import type { Mutable } from "effect/Types"
import { type Ambient, type AnyEffect, CurrentCall, within } from "./ambient.ts"
import { type Observer, observerOf } from "./observer.ts"

/** Passed by hand between the strategies of a pipeline, and put in the context only once, for the work. */
export interface Call extends Ambient {
  readonly work: AnyEffect
  readonly clock: Clock.Clock
  readonly observer: Observer | undefined
  readonly cost: number
  /** Whether the work would see something else in its context than this. */
  readonly changed: boolean
}

/**
 * The rest of a call, from some strategy inwards. It is called inside a fiber, just before its result runs, so a throw
 * is a defect of the call. The result may still never run: whatever must be given back is taken only inside an effect
 * whose finalizer is already in place.
 */
export type Step = (call: Call) => AnyEffect

/** Starts a call. It inherits all but the key and the cost from the call that the fiber is working for. */
export const begin = (fiber: Fiber.Fiber<unknown, unknown>, work: AnyEffect): Call => {
  const outer = fiber.getRef(CurrentCall)
  return {
    work,
    clock: fiber.getRef(Clock.Clock),
    observer: observerOf(fiber.context),
    attempt: outer.attempt,
    deadline: outer.deadline,
    operation: outer.operation,
    priority: outer.priority,
    properties: outer.properties,
    key: undefined,
    cost: 1,
    countedBy: outer.countedBy,
    changed: outer.key !== undefined
  }
}

/** A copy to change and pass inwards. It has the fields of `begin` in their order, so that all calls have one shape. */
export const derive = (call: Call): Mutable<Call> => ({
  work: call.work,
  clock: call.clock,
  observer: call.observer,
  attempt: call.attempt,
  deadline: call.deadline,
  operation: call.operation,
  priority: call.priority,
  properties: call.properties,
  key: call.key,
  cost: call.cost,
  countedBy: call.countedBy,
  changed: true
})

export const atAttempt = (call: Call, attempt: number): Call => {
  if (call.attempt === attempt) return call
  const next = derive(call)
  next.attempt = attempt
  return next
}

/** The innermost step. */
export const runWork: Step = (call) => (call.changed ? within(call, call.work) : call.work)

/** For what happens outside any call, such as isolating a circuit or reading statistics. */
export const outsideCall = <A, E>(run: (call: Call) => Effect.Effect<A, E>): Effect.Effect<A, E> =>
  Effect.withFiber((fiber) => run(begin(fiber, Effect.void)))

/** Calls `settle` in the very step in which the effect ends, however it ends. */
export const whenDone = <A, E>(
  effect: Effect.Effect<A, E>,
  settle: (exit: Exit.Exit<A, E>) => void
): Effect.Effect<A, E> =>
  Effect.onExitPrimitive(effect, (exit) => {
    settle(exit)
    return undefined
  })
