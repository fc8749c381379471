/** Starting fibers from plain code. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import * as Scheduler from "effect/Scheduler"
import * as Scope from "effect/Scope"
import { transactionKeys } from "./effectInternals.ts"

/** Starts a fiber that runs up to its first real wait before this returns, so that no other fiber comes in between. */
export const runAtOnce = <A, E>(context: Context.Context<never>, effect: Effect.Effect<A, E>): Fiber.Fiber<A, E> =>
  Effect.runForkWith(Context.add(context, Scheduler.PreventSchedulerYield, true))(effect)

export const isInTransaction = (context: Context.Context<never>): boolean => transactionKeys(context).length > 0

/** For work that serves other callers, or goes on in the background. It starts with the caller's services, but outside its transactions and with a Scope of its own. */
export const forkDetached = <A, E>(context: Context.Context<never>, effect: Effect.Effect<A, E>): Fiber.Fiber<A, E> => {
  const keys = [...transactionKeys(context), Effect.Transaction.key].filter((key) => context.mapUnsafe.has(key))
  const own =
    keys.length === 0
      ? context
      : Context.makeUnsafe<never>(new Map([...context.mapUnsafe].filter(([key]) => !keys.includes(key))))
  return Effect.runForkWith(own)(context.mapUnsafe.has(Scope.Scope.key) ? Effect.scoped(effect) : effect)
}
