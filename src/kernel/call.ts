/** One call on its way from the outermost strategy to the work. */
import * as Clock from "effect/Clock"
import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import type * as Fiber from "effect/Fiber"
import type { Mutable } from "effect/Types"
import { type Ambient, type AnyEffect, CurrentCall, type Deadline, type Priority, withCall, within } from "./ambient.ts"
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

class CallRecord implements Call {
  work: AnyEffect
  clock: Clock.Clock
  observer: Observer | undefined
  attempt: number
  deadline: Deadline | undefined
  operation: string | undefined
  priority: Priority
  properties: Ambient["properties"]
  countedBy: object | undefined
  key: string | undefined = undefined
  cost = 1
  changed = true

  constructor(outer: Ambient, work: AnyEffect, clock: Clock.Clock, observer: Observer | undefined) {
    this.work = work
    this.clock = clock
    this.observer = observer
    this.attempt = outer.attempt
    this.deadline = outer.deadline
    this.operation = outer.operation
    this.priority = outer.priority
    this.properties = outer.properties
    this.countedBy = outer.countedBy
  }
}

/** Starts a call. It inherits all but the key and the cost from the call that the fiber is working for. */
export const begin = (fiber: Fiber.Fiber<unknown, unknown>, work: AnyEffect): Call => {
  const outer = fiber.getRef(CurrentCall)
  const call = new CallRecord(outer, work, fiber.getRef(Clock.Clock), observerOf(fiber.context))
  call.changed = outer.key !== undefined
  return call
}

/** A copy to change and pass inwards. */
export const derive = (call: Call): Mutable<Call> => {
  const copy = new CallRecord(call, call.work, call.clock, call.observer)
  copy.key = call.key
  copy.cost = call.cost
  return copy
}

export const atAttempt = (call: Call, attempt: number): Call => {
  if (call.attempt === attempt) return call
  const next = derive(call)
  next.attempt = attempt
  return next
}

/** The innermost step. */
export const runWork: Step = (call) => (call.changed ? within(call, call.work) : call.work)

/** Starts `step` in a fiber of its own. The work itself gets its call with the fiber, which saves setting and resetting it. */
export const forkStep = (context: Context.Context<never>, step: Step, call: Call): Fiber.Fiber<unknown, unknown> =>
  step === runWork ? Effect.runForkWith(withCall(context, call))(call.work) : Effect.runForkWith(context)(step(call))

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
