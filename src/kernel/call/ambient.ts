/** The part of a call that lives in the fiber's context, where the work and nested strategies find it. */
import type * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import { now } from "../runtime/time.ts"

/** Under load, a bulkhead sheds the lower ones first. */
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
  readonly properties: Readonly<Record<string, unknown>>
  /** The time until the soonest enclosing timeout, if there is one. */
  readonly remaining: Duration.Duration | undefined
}

/** An enclosing timeout. Once it is over it binds nothing, which frees forked work that outlives it. */
export class Deadline {
  /** It only ever moves later, except that it is infinite while it is held. */
  at: number
  readonly outer: Deadline | undefined
  over = false
  /** It is over because its time ran out. */
  expired = false
  /** Set by the timeout if its alarm rang while the deadline was held. */
  onResumed: (() => void) | undefined = undefined
  private left = NaN

  constructor(at: number, outer: Deadline | undefined) {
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

/** What the work can see of its call, and what a strategy that the work calls starts from. */
export interface Ambient {
  readonly attempt: number
  readonly retry: number
  readonly hedge: number
  /** The fiber whose context this was put in, and its settings at that time. Fibers that it forks inherit both. */
  fiber: number
  settings: object | undefined
  /** Releases a value that the work gives after it has been interrupted. */
  readonly discardLate: ((value: unknown) => void) | undefined
  readonly deadline: Deadline | undefined
  readonly operation: string | undefined
  readonly priority: Priority
  readonly properties: Readonly<Record<string, unknown>>
  readonly key: string | undefined
  /** The budget that has counted this call, so that a Retry and a Hedging that share it count the call once. */
  readonly countedBy: object | undefined
}

export const CurrentCall: Context.Reference<Ambient> = Context.Reference<Ambient>("effect-resilience/CurrentCall", {
  defaultValue: () => ({
    attempt: 0,
    retry: 0,
    hedge: 0,
    fiber: 0,
    settings: undefined,
    discardLate: undefined,
    deadline: undefined,
    operation: undefined,
    priority: "normal",
    properties: Object.freeze({}),
    key: undefined,
    countedBy: undefined
  })
})

/** Inside the library the channels are erased: each public constructor states the types once. */
export type AnyEffect = Effect.Effect<unknown, unknown>

/** The one cast from a user's Effect to an erased one. Its requirements are met, since they are in the public type. */
export const erased = <A, E>(effect: Effect.Effect<A, E, unknown>): Effect.Effect<A, E> => effect as Effect.Effect<A, E>

/** Stands in for the deadline of work that several callers share, which none of them may cut short. */
export const sharedWork: Deadline = new Deadline(Infinity, undefined)

export const isSharedWork = ({ deadline }: Ambient): boolean => {
  while (deadline?.outer !== undefined) deadline = deadline.outer
  return deadline === sharedWork
}

/** The instant of the soonest enclosing timeout, or infinity. */
export const deadlineOf = (call: Ambient): number => {
  let at = Infinity
  for (let deadline = call.deadline; deadline !== undefined; deadline = deadline.outer) {
    if (!deadline.over && deadline.at < at) at = deadline.at
  }
  return at
}

/** Whether an enclosing timeout has fired. */
export const hasTimedOut = ({ deadline }: Ambient): boolean => {
  while (deadline !== undefined && !deadline.expired) deadline = deadline.outer
  return deadline !== undefined
}

export const executionOf = (call: Ambient & { readonly clock: Clock.Clock }): Execution => {
  const at = deadlineOf(call)
  return {
    attempt: call.attempt,
    retry: call.retry,
    hedge: call.hedge,
    operation: call.operation,
    key: call.key,
    properties: call.properties,
    remaining: at === Infinity ? undefined : Duration.millis(Math.max(0, at - now(call.clock)))
  }
}

export const withCall = (context: Context.Context<never>, call: Ambient): Context.Context<never> =>
  Context.addUnsafe(context, CurrentCall.key, call)

/** Runs the effect with `call` as its `Execution.current`. */
export const within = <A, E>(call: Ambient, effect: Effect.Effect<A, E>): Effect.Effect<A, E> =>
  Effect.updateContext(effect, (context: Context.Context<never>) => {
    const { cache, id } = Fiber.getCurrent()!
    call.fiber = id
    call.settings = cache
    return withCall(context, call)
  })
