/** The machinery behind a Strategy. */
import type * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import type { Call, Step } from "../call/call.ts"
import type { Readable } from "../call/observer.ts"
import { type Any, TypeId } from "../call/types.ts"
import type { Source } from "../errors/errors.ts"

export type Action = "isolate" | "close" | "reset"

/** The time out of service of a circuit, or of a balancer's target. */
export interface Outage {
  /** When it left the closed state or was isolated, in milliseconds since the epoch. */
  readonly since: number
  readonly isIsolation: boolean
  /** The latest failure that it has counted. */
  readonly failure: { readonly value: unknown } | undefined
}

export interface Core extends Readable {
  readonly kind: string
  readonly name: string
  /** With defaults filled in and durations in milliseconds. */
  readonly options: object
  /** The strategy as one step around `next`. A pipeline links its parts once, so a call allocates no chain. */
  link(next: Step, pipeline: string | undefined): Step
  readonly parts?: ReadonlyArray<Any> | undefined
  /** The core that this one only stands in front of. */
  readonly base?: Core
  /** Of a `Keyed`: the instance that the key's calls go through, if it has been built. Looking changes nothing. */
  peek?(key: string): Core | undefined
  /** Of a `Keyed`: the instance for the call's key, which is built if need be. */
  instanceFor?(call: Call): Effect.Effect<Any, unknown>
  /** Of a `Keyed`: the keys that have an instance. */
  instances?(): Iterable<readonly [key: string, instance: Core]>
  /** Of a breaker: whether it was opened by hand. */
  readonly isolated?: boolean
  /** Of a breaker: the milliseconds left of its break. */
  breakLeft?(time: number): number
  /** Of a breaker that is not closed, and of a target. */
  readonly outage?: Outage | undefined
  /** Of a rate limiter: whether it has no room for another call like its last. */
  isSpent?(time: number): boolean
  /** Asks its shared store for what other processes have done, so that later readings show it. */
  catchUp?(call: Call): Effect.Effect<unknown, unknown> | undefined
  /** What an operator can do to it. */
  controls?(call: Call): Partial<Record<Action, Effect.Effect<void, unknown>>>
  /** Its owner has dropped it, so it is to stop any upkeep. A call that still reaches it is served. */
  retire?(): void
  /** Whether a fresh instance would do no harm in its place, given that no call is inside. Absent means yes. */
  atRest?(time: number): boolean
  /**
   * What is lost if it is forgotten because another key needs the room: from 0 for nothing to 1 for a whole allowance, or
   * `Infinity` if it must be kept. Without it, only a core at rest is forgotten.
   */
  loss?(time: number): number
  /** Its public face, for a core that a `Blueprint` has built. */
  present?(): Any
  /**
   * Given a freshly built core of the same kind, returns the core that has its options and this one's state.
   * That is usually `this`, changed in place, so that calls in flight settle with it. It must not throw.
   */
  retune?(fresh: this, call: Call): Core
}

export const sourceOf = (core: Core, pipeline: string | undefined): Source =>
  pipeline === undefined ? { strategy: core.name } : { pipeline, strategy: core.name }

export const lossOf = (core: Core, time: number): number =>
  core.loss?.(time) ?? ((core.atRest?.(time) ?? true) ? 0 : Infinity)

/** Whether the value is a built strategy or pipeline. The Effect that builds one is not. */
export const isStrategy = (value: unknown): value is Any => Predicate.hasProperty(value, TypeId)

// The public type hides what the marker holds.
export const coreOf = (strategy: Any): Core => strategy[TypeId] as Core

/** The core with the state, behind whatever stands in front of it. */
export const baseOf = (strategy: Any): Core => coreOf(strategy).base ?? coreOf(strategy)

/** Its parts, each followed by its own. */
export const allParts = (strategy: Any): ReadonlyArray<Any> =>
  (coreOf(strategy).parts ?? []).flatMap((part) => [part, ...allParts(part)])

/** With its parts, and for a `Keyed` one of the instances that it has so far. */
export const andItsParts = (core: Core): ReadonlyArray<Core> => {
  const [instance] = core.instances?.() ?? []
  const inner = instance === undefined ? (core.parts ?? []).map(coreOf) : [instance[1]]
  return [core, ...inner.flatMap(andItsParts)]
}

/** The core to use when `fresh` replaces `old`, of the same kind. With and without a store, they share nothing. */
export const carryOver = (old: Core, fresh: Core, call: Call): Core => {
  const kept = old.retune !== undefined && old.retune === fresh.retune ? old.retune(fresh, call) : fresh
  if (kept === fresh && old !== fresh) old.retire?.()
  return kept
}
