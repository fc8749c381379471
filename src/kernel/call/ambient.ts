/** The part of a call that lives in the fiber's context, where the work and nested strategies find it. */
import type * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import { isUnwatchedBatch, type Watching, watchingBatches } from "../runtime/effectInternals.ts"
import { now } from "../runtime/time.ts"
import type { Inbound } from "./inbound.ts"
import { Progress } from "./progress.ts"
import { ResultNotes } from "./results.ts"
import type { Trail } from "./trail.ts"
import type { Traits } from "./work.ts"

/** Queues serve the higher ones first, and under load the lower ones are shed first. */
export type Priority = "low" | "normal" | "high" | "critical"

export const priorities: ReadonlyArray<Priority> = ["low", "normal", "high", "critical"]

/** A snapshot of a call. */
export interface Execution {
  /** Counts the tries of the nearest Retry or Hedging, from 0. */
  readonly attempt: number
  /** Counts the tries of the nearest Retry alone, from 0. */
  readonly retry: number
  /** Counts the tries of the nearest Hedging alone, from 0. */
  readonly hedge: number
  readonly operation: string | undefined
  readonly key: string | undefined
  readonly priority: Priority
  readonly properties: Readonly<Record<string, unknown>>
  /** The name of the target that the nearest balancer has chosen. */
  readonly target: string | undefined
  /** The time until the soonest enclosing timeout, if there is one. */
  readonly remaining: Duration.Duration | undefined
}

/** An enclosing timeout. Once it is over it binds nothing, which frees forked work that outlives it. */
export class Deadline {
  /** It only ever moves later, except that it is infinite while it is held. */
  at: number
  readonly outer: Deadline | undefined
  /** Whether a server's caller has set it. Then its passing says nothing against the work. */
  readonly isCallers: boolean
  over = false
  /** The timeout's error, once its time has run out. */
  expiredWith: unknown = undefined
  /** Set by the timeout if its alarm rang while the deadline was held. */
  onResumed: (() => void) | undefined = undefined
  /** Set by a part that may put it off. The timeout calls it when its alarm rings. */
  renew: (() => void) | undefined = undefined
  private left = NaN

  constructor(at: number, outer: Deadline | undefined, isCallers: boolean = false) {
    this.isCallers = isCallers
    while (outer?.over) outer = outer.outer
    this.at = at
    this.outer = outer
  }

  /** Stops the countdown, for a wait that the timeout does not cover. */
  hold(time: number): void {
    if (this.at === Infinity) return
    this.left = this.at - time
    this.at = Infinity
  }

  resume(time: number): void {
    if (Number.isNaN(this.left)) return
    const { onResumed } = this
    this.at = time + this.left
    this.left = NaN
    this.onResumed = undefined
    if (!this.over) onResumed?.()
  }
}

/** The target that a balancer has chosen for a call. */
export interface Choice {
  readonly balancer: object
  readonly name: string
  /** That of a balancer around this one. */
  outer: Choice | undefined
  /** Once the call is over, work that it has forked is no longer bound to the target. */
  isOver: boolean
}

/** What the work can see of its call, and what a strategy that the work calls starts from. */
export interface Ambient {
  readonly attempt: number
  readonly retry: number
  readonly hedge: number
  /** Releases a value that the work gives after it has been interrupted. */
  readonly discardLate: ((value: unknown) => void) | undefined
  readonly deadline: Deadline | undefined
  readonly operation: string | undefined
  readonly priority: Priority
  readonly properties: Readonly<Record<string, unknown>>
  readonly key: string | undefined
  /** The budget that has counted this call, so that a Retry and a Hedging that share it count the call once. */
  readonly countedBy: object | undefined
  /** Of the nearest limiter that must know whether anything was sent. */
  readonly progress: Progress | undefined
  /** Inside a cache's load, which serves several callers: what the strategies in it have made of its result. */
  readonly cacheLoad: ResultNotes | undefined
  /** Inside a server's handler, if its request has a deadline, a priority or a trusted caller. */
  readonly inbound: Inbound | undefined
  readonly choice: Choice | undefined
  /** Of the attempt of the nearest Retry or Hedging. */
  readonly trail: Trail | undefined
  readonly traits: Traits | undefined
}

export const CurrentCall: Context.Reference<Ambient> = Context.Reference<Ambient>("effect-resilience/CurrentCall", {
  defaultValue: () => ({
    attempt: 0,
    retry: 0,
    hedge: 0,
    discardLate: undefined,
    deadline: undefined,
    operation: undefined,
    priority: "normal",
    properties: Object.freeze({}),
    key: undefined,
    countedBy: undefined,
    progress: undefined,
    cacheLoad: undefined,
    inbound: undefined,
    choice: undefined,
    trail: undefined,
    traits: undefined
  })
})

/** Inside the library the channels are erased: each public constructor states the types once. */
export type AnyEffect = Effect.Effect<unknown, unknown>

/** The one cast from a user's Effect to an erased one. Its requirements are met, since they are in the public type. */
export const erased = <A, E>(effect: Effect.Effect<A, E, unknown>): Effect.Effect<A, E> => effect as Effect.Effect<A, E>

/** The instant of the soonest enclosing timeout, or infinity. */
export const deadlineOf = (call: Pick<Ambient, "deadline">): number => {
  let at = Infinity
  for (let deadline = call.deadline; deadline !== undefined; deadline = deadline.outer) {
    if (!deadline.over && deadline.at < at) at = deadline.at
  }
  return at
}

export const isPastCallersDeadline = ({ deadline }: Ambient, time: number): boolean => {
  while (deadline !== undefined && !(deadline.isCallers && !deadline.over && deadline.at <= time))
    deadline = deadline.outer
  return deadline !== undefined
}

/** The error of an enclosing timeout that has fired, if one has. */
export const expiryOf = ({ deadline }: Ambient): unknown => {
  while (deadline !== undefined && deadline.expiredWith === undefined) deadline = deadline.outer
  return deadline?.expiredWith
}

export const executionOf = (call: Ambient & { readonly clock: Clock.Clock }): Execution => {
  const at = deadlineOf(call)
  return {
    attempt: call.attempt,
    retry: call.retry,
    hedge: call.hedge,
    operation: call.operation,
    key: call.key,
    priority: call.priority,
    properties: call.properties,
    target: call.choice?.name,
    remaining: at === Infinity ? undefined : Duration.millis(Math.max(0, at - now(call.clock)))
  }
}

export const withCall = (context: Context.Context<never>, call: Ambient): Context.Context<never> =>
  Context.addUnsafe(context, CurrentCall.key, call)

/** Runs the effect with `call` as its `Execution.current`. */
export const within = <A, E>(call: Ambient, effect: Effect.Effect<A, E>): Effect.Effect<A, E> =>
  Effect.updateContext(effect, (context: Context.Context<never>) => withCall(context, call))

/** A batch serves other callers too, so no caller's deadline binds it. */
const forBatch = (call: Ambient): Ambient => ({ ...call, deadline: undefined })

/** A context that can be given a deadline. */
export const timeable: Watching = watchingBatches((context) =>
  withCall(context, forBatch(Context.get(context, CurrentCall)))
)

/** The context for the fiber of a timeout. */
export const timedContext = ({ cache, context }: Fiber.Fiber<unknown, unknown>): Context.Context<never> =>
  timeable(context, cache.supervisor)

/** The call that the fiber is working for. */
export const ambientOf = (fiber: Fiber.Fiber<unknown, unknown>): Ambient => {
  const call = fiber.getRef(CurrentCall)
  return call.deadline !== undefined && isUnwatchedBatch(fiber) ? forBatch(call) : call
}
