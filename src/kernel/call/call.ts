/** One call on its way from the outermost strategy to the work. */
import * as Clock from "effect/Clock"
import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import type * as Fiber from "effect/Fiber"
import type { Mutable } from "effect/Types"
import { type Ambient, ambientOf, type AnyEffect, type Deadline, type Priority, withCall, within } from "./ambient.ts"
import { type Drain, noDrains } from "./drain.ts"
import { onBehalfOf } from "./inbound.ts"
import { type Observer, observerOf } from "./observer.ts"
import { markBegun, Progress } from "./progress.ts"
import { ResultNotes } from "./results.ts"
import { Trail } from "./trail.ts"
import { isWork, type Traits, traitsOf, Work } from "./work.ts"

/** Passed by hand between the strategies of a pipeline, and put in the context only once, for the work. */
export interface Call extends Ambient {
  readonly work: AnyEffect
  readonly clock: Clock.Clock
  readonly observer: Observer | undefined
  readonly cost: number
  readonly actualCost: ((result: unknown) => number | undefined) | undefined
  /** A balancer can have the call served elsewhere after this many milliseconds, so no longer wait for its target is of use. */
  readonly elsewhereIn: number
  /** Of the pipelines that it is in. They do not reach the calls that the work makes, which must be able to finish. */
  readonly drains: ReadonlyArray<Drain>
  /** Exists while somebody observes. */
  readonly results: ResultNotes | undefined
  /** Whether the work would see something else in its context than this. */
  readonly changed: boolean
}

/**
 * The rest of a call, from some strategy inwards. It is called inside a fiber, just before its result runs, so a throw
 * is a defect of the call. The result may still never run: whatever must be given back is taken only inside an effect
 * whose finalizer is already in place.
 */
export type Step = (call: Call) => AnyEffect

/** Work with a strategy around it. In a `pipe`, that is the work of the next strategy. */
export class Protected extends Work {
  readonly isProtected = true
  private readonly step: Step
  private readonly work: AnyEffect

  constructor(step: Step, work: AnyEffect) {
    super()
    this.step = step
    this.work = work
  }

  get traits(): Traits | undefined {
    return traitsOf(this.work)
  }

  run(fiber: Fiber.Fiber<unknown, unknown>): AnyEffect {
    const call = begin(fiber, this.work)
    return onBehalfOf(call.inbound, this.step(call))
  }
}

class CallRecord implements Call {
  work: AnyEffect
  clock: Clock.Clock
  observer: Observer | undefined
  attempt: number
  retry: number
  hedge: number
  discardLate: Ambient["discardLate"] = undefined
  progress: Progress | undefined
  cacheLoad: ResultNotes | undefined
  deadline: Deadline | undefined
  operation: string | undefined
  priority: Priority
  properties: Ambient["properties"]
  countedBy: object | undefined
  inbound: Ambient["inbound"]
  choice: Ambient["choice"]
  trail: Trail | undefined
  key: string | undefined = undefined
  cost = 1
  actualCost: Call["actualCost"] = undefined
  elsewhereIn = Infinity
  drains = noDrains
  traits: Traits | undefined = undefined
  results: ResultNotes | undefined = undefined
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
    this.progress = outer.progress
    this.cacheLoad = outer.cacheLoad
    this.inbound = outer.inbound
    this.choice = outer.choice
    this.trail = outer.trail
  }
}

/** Starts a call. It inherits all but the key and the cost from the call that the fiber is working for. */
export const begin = (fiber: Fiber.Fiber<unknown, unknown>, work: AnyEffect): Call => {
  const outer = ambientOf(fiber)
  const call = new CallRecord(outer, work, fiber.getRef(Clock.Clock), observerOf(fiber.context))
  call.traits = traitsOf(work)
  if (call.observer !== undefined) call.results = new ResultNotes()
  call.changed = outer.key !== undefined
  return call
}

/** A copy to change and pass inwards. */
export const derive = (call: Call): Mutable<Call> => {
  const copy = new CallRecord(call, call.work, call.clock, call.observer)
  copy.key = call.key
  copy.cost = call.cost
  copy.actualCost = call.actualCost
  copy.elsewhereIn = call.elsewhereIn
  copy.drains = call.drains
  copy.traits = call.traits
  copy.results = call.results
  copy.discardLate = call.discardLate
  return copy
}

/** The first attempt of a Retry or Hedging, or the one after `previous`. */
export const attemptAfter = (call: Call, counter: "retry" | "hedge", previous?: Call): Call => {
  const next = derive(call)
  next.attempt = next[counter] = previous === undefined ? 0 : previous[counter] + 1
  next.trail = new Trail(call.trail, previous?.trail)
  return next
}

const workOf = ({ progress, work }: Call): AnyEffect => {
  if (progress !== undefined && !(isWork(work) && work.isProtected)) markBegun(progress)
  return work
}

/** No cache around the call may keep its answer. */
export const keepFromCaches = ({ cacheLoad }: Call): void => {
  if (cacheLoad !== undefined) cacheLoad.degraded = true
}

/** The call's answer is a substitute, or a failure that was given up on. */
export const markDegraded = (call: Call): void => {
  if (call.results !== undefined) call.results.degraded = true
  keepFromCaches(call)
}

/** The innermost step. */
export const runWork: Step = (call) => (call.changed ? within(call, workOf(call)) : workOf(call))

/** Starts the rest of a call in a fiber of its own. The work's context is made here, where it need not be put back. */
export const fork = (context: Context.Context<never>, call: Call, step: Step): Fiber.Fiber<unknown, unknown> =>
  step === runWork ? Effect.runForkWith(withCall(context, call))(workOf(call)) : Effect.runForkWith(context)(step(call))

/** For what happens outside any call, such as isolating a circuit or reading statistics. */
export const outsideCall = <A, E>(run: (call: Call) => Effect.Effect<A, E>): Effect.Effect<A, E> =>
  Effect.withFiber((fiber) => run(begin(fiber, Effect.void)))

/** Calls `settle` in the very step in which the effect ends, however it ends. */
export const whenDone: <A, E>(
  effect: Effect.Effect<A, E>,
  settle: (exit: Exit.Exit<A, E>) => undefined
) => Effect.Effect<A, E> = Effect.onExitPrimitive
