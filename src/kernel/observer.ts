/** The seam between the strategies and whoever watches them. */
import type * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import type { Source } from "./errors.ts"
import type { CircuitState, Event } from "./events.ts"
import type { Ambient, AnyEffect } from "./ambient.ts"

/** The stretches of a call that are timed and traced. */
export type Unit = "pipeline" | "attempt"

/** The figures of a stateful strategy, for gauges and health pages. */
export interface Readings {
  readonly circuit?: CircuitState | undefined
  readonly limit?: number | undefined
  readonly inUse?: number | undefined
  readonly available?: number | undefined
  readonly queued?: number | undefined
  readonly quotaRemaining?: number | undefined
  readonly keys?: number | undefined
  readonly entries?: number | undefined
  readonly rejectionProbability?: number | undefined
  readonly hedgeDelayMillis?: number | undefined
  readonly budgetAvailable?: number | undefined
}

export interface Readable {
  readings?(time: number): Readings
}

export type Observed = Ambient & { readonly clock: Clock.Clock }

/** No method may throw. */
export interface Observer {
  event(event: Event): void
  /** Apart from `event`, so that a healthy call allocates nothing for an observer that only counts. */
  completed(unit: Unit, source: Source, call: Observed, millis: number, exit: Exit.Exit<unknown, unknown>): void
  trace(unit: Unit, source: Source, call: Observed, effect: AnyEffect): AnyEffect
  /** Says whose readings stand for `source` from now on: nobody's, for a strategy that is gone. */
  watch(source: Source, strategy: Readable | undefined): void
}

const silent: Observer = {
  event: () => {},
  completed: () => {},
  trace: (_, __, ___, effect) => effect,
  watch: () => {}
}

const both = (first: Observer, second: Observer): Observer => ({
  event: (event) => {
    first.event(event)
    second.event(event)
  },
  completed: (unit, source, call, millis, exit) => {
    first.completed(unit, source, call, millis, exit)
    second.completed(unit, source, call, millis, exit)
  },
  trace: (unit, source, call, effect) => first.trace(unit, source, call, second.trace(unit, source, call, effect)),
  watch: (source, strategy) => {
    first.watch(source, strategy)
    second.watch(source, strategy)
  }
})

// Under one shared key, merged Layers would overwrite each other. So each observer has a key of its own, and a context
// that holds any is marked, which spares all others the search.
const IsObserved = Context.Reference<boolean>("effect-resilience/Observed", { defaultValue: () => false })

/** It is emptied when its Layer closes. */
class Installed {
  observer: Observer | undefined
}

export const observerOf = (context: Context.Context<never>): Observer | undefined => {
  if (!Context.get(context, IsObserved)) return undefined
  let all: Observer | undefined
  for (const service of context.mapUnsafe.values()) {
    const observer = service instanceof Installed ? service.observer : undefined
    if (observer !== undefined) all = all === undefined ? observer : both(all, observer)
  }
  return all
}

export const observerLayer = <R>(
  make: Effect.Effect<ReadonlyArray<Partial<Observer>>, never, R>
): Layer.Layer<never, never, Exclude<R, Scope.Scope>> =>
  Layer.effectContext(
    Effect.gen(function* () {
      const observers = (yield* make).map((partial): Observer => ({ ...silent, ...partial }))
      if (observers.length === 0) return Context.empty()
      const installed = new Installed()
      yield* Effect.acquireRelease(
        Effect.sync(() => (installed.observer = observers.reduce(both))),
        () => Effect.sync(() => (installed.observer = undefined))
      )
      // Not from `Random`: two Layers that are built with the same seed must still differ.
      const key = `effect-resilience/Observer/${Math.random()}`
      return Context.addUnsafe(Context.make(IsObserved, true), key, installed) as Context.Context<never>
    })
  )
