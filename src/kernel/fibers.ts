/** Starting fibers from plain code. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import * as Scheduler from "effect/Scheduler"

/** Starts a fiber that runs up to its first real wait before this returns, so that no other fiber comes in between. */
export const runAtOnce = <A, E>(context: Context.Context<never>, effect: Effect.Effect<A, E>): Fiber.Fiber<A, E> =>
  Effect.runForkWith(Context.add(context, Scheduler.PreventSchedulerYield, true))(effect)
