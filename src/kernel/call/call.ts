/** One call on its way from the outermost strategy to the work. */
import * as Clock from "effect/Clock"
import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import type * as Fiber from "effect/Fiber"
import * as Scheduler from "effect/Scheduler"
import type { Mutable } from "effect/Types"
import { type Ambient, type AnyEffect, CurrentCall, type Deadline, type Priority, withCall, within } from "./ambient.ts"
import { type Observer, observerOf } from "./observer.ts"
import { Judged } from "./results.ts"
import { type Traits, traitsOf, Work } from "./work.ts"

/** Passed by hand between the strategies of a pipeline, and put in the context only once, for the work. */
export interface Call extends Ambient {
  readonly work: AnyEffect
  readonly clock: Clock.Clock
  readonly observer: Observer | undefined
  readonly cost: number
  readonly actualCost: ((result: unknown) => number | undefined) | undefined
  readonly traits: Traits | undefined
  /** The deadline of a timeout that has forked no fiber: see `enforcement.ts`. */
  readonly handed: Deadline | undefined
  /** Exists while somebody observes. */
  readonly judged: Judged | undefined
  /** Set by a strategy that must know whether the work has begun. */
  readonly progress: Progress | undefined
  /** Whether the work would see something else in its context than this. */
  readonly changed: boolean
}

/**
 * The rest of a call, from some strategy inwards. It is called inside a fiber, just before its result runs, so a throw
 * is a defect of the call. The result may still never run: whatever must be given back is taken only inside an effect
 * whose finalizer is already in place.
 */
export type Step = (call: Call) => AnyEffect

export interface Progress {
  begun: boolean
  readonly outer: Progress | undefined
}

/** The call is about to do something that may reach the dependency. */
export const markBegun = ({ progress }: Call): void => {
  for (; progress !== undefined; progress = progress.outer) progress.begun = true
}

/** Work with a strategy around it. In a `pipe`, that is the work of the next strategy. */
export class Protected extends Work {
  private readonly step: Step
  private readonly work: AnyEffect
  private readonly outer: Call | undefined

  constructor(step: Step, work: AnyEffect, outer?: Call) {
    super()
    this.step = step
    this.work = work
    this.outer = outer
  }

  get traits(): Traits | undefined {
    return traitsOf(this.work)
  }

  /** The same, as a further step of `outer` and not as its work. */
  continuing(outer: Call): Protected {
    return new Protected(this.step, this.work, outer)
  }

  run(fiber: Fiber.Fiber<unknown, unknown>): AnyEffect {
    const call: Mutable<Call> = begin(fiber, this.work)
    call.progress = this.outer?.progress
    return this.step(call)
  }
}

class CallRecord implements Call {
  work: AnyEffect
  clock: Clock.Clock
  observer: Observer | undefined
  attempt: number
  retry: number
  hedge: number
  fiber = 0
  settings: object | undefined = undefined
  discardLate: Ambient["discardLate"] = undefined
  progress: Progress | undefined = undefined
  deadline: Deadline | undefined
  operation: string | undefined
  priority: Priority
  properties: Ambient["properties"]
  countedBy: object | undefined
  key: string | undefined = undefined
  cost = 1
  actualCost: Call["actualCost"] = undefined
  traits: Traits | undefined = undefined
  judged: Judged | undefined = undefined
  handed: Deadline | undefined = undefined
  changed = true

  constructor(outer: Ambient, work: AnyEffect, clock: Clock.Clock, observer: Observer | undefined) {
    this.work = work
    this.clock = clock
    this.observer = observer
    this.attempt = outer.attempt
    this.retry = outer.retry
    this.hedge = outer.hedge
    this.deadline = outer.deadline
    this.operation = outer.operation
    this.priority = outer.priority
    this.properties = outer.properties
    this.countedBy = outer.countedBy
  }
}

/**
 * A RequestResolver runs a batch for many callers in the context of the first, whose timeout must not bind it. Effect starts
 * that fiber with its scheduler set anew, which it does not do for an ordinary fork.
 */
const isBatch = ({ cache, context, id }: Fiber.Fiber<unknown, unknown>, outer: Ambient): boolean =>
  id !== outer.fiber && cache !== outer.settings && context.mapUnsafe.has(Scheduler.Scheduler.key)

/** Starts a call. It inherits all but the key and the cost from the call that the fiber is working for. */
export const begin = (fiber: Fiber.Fiber<unknown, unknown>, work: AnyEffect): Call => {
  const outer = fiber.getRef(CurrentCall)
  const call = new CallRecord(outer, work, fiber.getRef(Clock.Clock), observerOf(fiber.context))
  call.traits = traitsOf(work)
  if (call.observer !== undefined) call.judged = new Judged()
  call.changed = outer.key !== undefined
  if (outer.deadline !== undefined && isBatch(fiber, outer)) {
    call.deadline = undefined
    call.changed = true
  }
  return call
}

/** A copy to change and pass inwards. */
export const derive = (call: Call): Mutable<Call> => {
  const copy = new CallRecord(call, call.work, call.clock, call.observer)
  copy.key = call.key
  copy.cost = call.cost
  copy.actualCost = call.actualCost
  copy.traits = call.traits
  copy.judged = call.judged
  copy.handed = call.handed
  copy.progress = call.progress
  copy.discardLate = call.discardLate
  return copy
}

export const atAttempt = (call: Call, counter: "retry" | "hedge", attempt: number): Call => {
  // A hedged attempt runs in a fiber of its own, which its call must name.
  if (counter === "retry" && call.attempt === attempt && call.retry === attempt) return call
  const next = derive(call)
  next.attempt = next[counter] = attempt
  return next
}

const workOf = (call: Call): AnyEffect => {
  if (call.progress === undefined) return call.work
  if (call.work instanceof Protected) return call.work.continuing(call)
  markBegun(call)
  return call.work
}

/** The innermost step. */
export const runWork: Step = (call) => (call.changed ? within(call, workOf(call)) : workOf(call))

/** Starts the rest of a call in a fiber of its own. The work's context is made here, where it need not be put back. */
export const fork = (context: Context.Context<never>, call: Call, step: Step): Fiber.Fiber<unknown, unknown> => {
  if (step !== runWork) return Effect.runForkWith(context)(step(call))
  const work = Effect.withFiber(({ cache, id }) => {
    call.fiber = id
    call.settings = cache
    return workOf(call)
  })
  return Effect.runForkWith(withCall(context, call))(work)
}

/** For what happens outside any call, such as isolating a circuit or reading statistics. */
export const outsideCall = <A, E>(run: (call: Call) => Effect.Effect<A, E>): Effect.Effect<A, E> =>
  Effect.withFiber((fiber) => run(begin(fiber, Effect.void)))

/** Calls `settle` in the very step in which the effect ends, however it ends. */
export const whenDone: <A, E>(
  effect: Effect.Effect<A, E>,
  settle: (exit: Exit.Exit<A, E>) => undefined
) => Effect.Effect<A, E> = Effect.onExitPrimitive
