/** The seam between the strategies and whoever watches them. */
import type * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import type { Source } from "../errors/errors.ts"
import type { Ambient, AnyEffect } from "./ambient.ts"
import type { CircuitState, Event } from "./events.ts"
import { ResultNotes } from "./results.ts"
import type { Any } from "./types.ts"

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
  /** Of a balancer: all its targets, and those that are rested, paused or isolated. */
  readonly targets?: number | undefined
  readonly targetsOut?: number | undefined
  /** Of one target. */
  readonly inFlight?: number | undefined
  readonly latencyMillis?: number | undefined
  /** Each is 1 or 0. */
  readonly configRefused?: number | undefined
  readonly storeDown?: number | undefined
}

/** A registry's state. `refusedAt` has the paths of the problems, or the line of a syntax error, while its latest configuration is refused. */
export interface Configuration {
  readonly revision: number
  readonly refusedAt: ReadonlyArray<string> | undefined
}

export interface Readable {
  readonly configuration?: Configuration
  readings?(time: number): Readings
  /** The events of it that somebody may want to be woken for. */
  readonly alarming?: ReadonlyArray<Event["_tag"]> | undefined
}

export type Observed = Ambient & {
  readonly clock: Clock.Clock
  readonly work: AnyEffect
  readonly results: ResultNotes | undefined
  readonly observer: Observer | undefined
}

/** A pipeline as an operator knows it. It stays the same object across reloads. */
export interface InUse {
  readonly name: string
  readonly from: "code" | "file" | "http"
  /** Innermost first. */
  readonly parts: ReadonlyArray<Any>
  /** The calls and streams that are inside it. */
  readonly running?: number
  warnings(): ReadonlyArray<string>
}

type AnyExit = Exit.Exit<unknown, unknown>

/** No method may throw. */
export interface Observer {
  /** Whether it wants `completed` and `trace`, which cost each call time. */
  readonly times: boolean
  /** Whether it writes the events to the log. */
  readonly logs: boolean
  /** `host` is the outermost `Keyed` whose instance the event comes from. */
  readonly event: (event: Event, call: Observed, host?: Source) => void
  /** Apart from `event`, so that a healthy call allocates nothing for an observer that only counts. */
  readonly completed: (unit: Unit, source: Source, call: Observed, millis: number, exit: AnyExit) => void
  readonly trace: (unit: Unit, source: Source, call: Observed, effect: AnyEffect) => AnyEffect
  /** The strategy's readings stand for `source` from now on, or with `"removed"` no longer. */
  readonly watch: (source: Source, strategy: Readable, call: Observed, removed?: "removed") => void
  /** Says which events may come, so that their counters can start at zero. */
  readonly expect: (source: Source, operation: string | undefined, events: ReadonlyArray<Event["_tag"]>) => void
  /** A pipeline was loaded or called, or with `"removed"` is gone. */
  readonly inUse: (pipeline: InUse, call: Observed, removed?: "removed") => void
  /** For a stream, when it is closed. */
  readonly ended: (pipeline: InUse, call: Observed, exit: AnyExit) => void
}

const nothing = (): void => {}

export const silent: Observer = {
  times: false,
  logs: false,
  event: nothing,
  completed: nothing,
  trace: (_, __, ___, effect) => effect,
  watch: nothing,
  expect: nothing,
  inUse: nothing,
  ended: nothing
}

const inTurn = <Args extends Array<unknown>>(
  first: (...args: Args) => void,
  second: (...args: Args) => void
): ((...args: Args) => void) => {
  if (first === nothing || second === nothing) return first === nothing ? second : first
  return (...args) => {
    first(...args)
    second(...args)
  }
}

const both = (first: Observer, second: Observer): Observer => ({
  times: first.times || second.times,
  logs: first.logs || second.logs,
  event: inTurn(first.event, second.event),
  completed: inTurn(first.completed, second.completed),
  trace: (unit, source, call, effect) => first.trace(unit, source, call, second.trace(unit, source, call, effect)),
  watch: inTurn(first.watch, second.watch),
  expect: inTurn(first.expect, second.expect),
  inUse: inTurn(first.inUse, second.inUse),
  ended: inTurn(first.ended, second.ended)
})

/** For a strategy to call with each call. */
export const watched = (call: Observed, source: Source, strategy: Readable): void => {
  const { observer } = call
  if (observer === undefined) return
  observer.watch(source, strategy, call)
  if (strategy.alarming !== undefined) observer.expect(source, call.operation, strategy.alarming)
}

/** The status page has a key of its own, which spares a call the search below. */
export const StatusObserver: Context.Reference<Observer | undefined> = Context.Reference<Observer | undefined>(
  "effect-resilience/StatusObserver",
  { defaultValue: () => undefined }
)

// Under one shared key, merged Layers would overwrite each other. So each observer has a key of its own, and a context
// that holds any is marked, which spares all others the search.
const IsObserved = Context.Reference<boolean>("effect-resilience/Observed", { defaultValue: () => false })

const keyPrefix = "effect-resilience/Observer/"

/** It is emptied when its Layer closes. */
interface Installed {
  observer: Observer | undefined
}

export const observerOf = (context: Context.Context<never>): Observer | undefined => {
  let all = Context.get(context, StatusObserver)
  if (!Context.get(context, IsObserved)) return all
  for (const [key, service] of context.mapUnsafe) {
    const observer = key.startsWith(keyPrefix) ? (service as Installed).observer : undefined
    if (observer !== undefined) all = all === undefined ? observer : both(all, observer)
  }
  return all
}

export const observerLayer = <R>(
  make: Effect.Effect<ReadonlyArray<Partial<Observer>>, never, R>
): Layer.Layer<never, never, Exclude<R, Scope.Scope>> =>
  Layer.effectContext(
    Effect.gen(function* () {
      const observers = (yield* make).map((partial): Observer => ({ ...silent, times: true, ...partial }))
      if (observers.length === 0) return Context.empty()
      const installed: Installed = { observer: undefined }
      yield* Effect.acquireRelease(
        Effect.sync(() => (installed.observer = observers.reduce(both))),
        () => Effect.sync(() => (installed.observer = undefined))
      )
      // Not from `Random`: two Layers that are built with the same seed must still differ.
      const key = keyPrefix + Math.random()
      return Context.addUnsafe(Context.make(IsObserved, true), key, installed) as Context.Context<never>
    })
  )
