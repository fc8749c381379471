/** Starting and following fibers from plain code. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import type * as Fiber from "effect/Fiber"
import * as Scheduler from "effect/Scheduler"

/** Starts a fiber that runs up to its first real wait before this returns, so that no other fiber comes in between. */
export const runAtOnce = <A, E>(context: Context.Context<never>, effect: Effect.Effect<A, E>): Fiber.Fiber<A, E> =>
  Effect.runForkWith(Context.add(context, Scheduler.PreventSchedulerYield, true))(effect)

/**
 * `addObserver` for a fiber of every call. V8 often comes to make fibers' lists of observers in the old generation, where
 * a dead list keeps all that it refers to alive until a full collection. So this lets go of the listener once it is called.
 */
export const onEnd = <A, E>(fiber: Fiber.Fiber<A, E>, listener: (exit: Exit.Exit<A, E>) => void): void => {
  let waiting: typeof listener | undefined = listener
  fiber.addObserver((exit) => {
    const told = waiting!
    waiting = undefined
    told(exit)
  })
}
