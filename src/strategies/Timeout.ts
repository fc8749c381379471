/** Interrupts work that takes too long. */
import type * as Duration from "effect/Duration"
import * as Predicate from "effect/Predicate"
import type { NoInfer } from "effect/Types"
import type { TimeoutRejected } from "../core/Errors.ts"
import type * as Event from "../core/Event.ts"
import type { Execution } from "../core/Execution.ts"
import { toStrategy } from "../core/internal/facade.ts"
import { validate } from "../core/internal/options.ts"
import type { Hook, Strategy } from "../core/Strategy.ts"
import { TimeoutCore, timeoutSchema } from "./internal/timeout.ts"

export interface Options<R = never> {
  readonly name?: string | undefined
  /** Above zero. From a function, zero or less means no timeout. */
  readonly duration: Duration.Input | ((execution: Execution) => Duration.Input)
  /** `"wait"` (the default) awaits the finalizers of the interrupted work; `"abandon"` returns at once. */
  readonly mode?: "wait" | "abandon" | undefined
  readonly onTimeout?: Hook<Event.Timeout, R> | undefined
}

const isOptions = (input: unknown): boolean =>
  ["duration", "mode", "onTimeout", "name"].some((option) => Predicate.isObject(input) && option in input)

/**
 * The clock starts when the call starts.
 *
 * ```ts
 * import { Effect } from "effect"
 * import { Timeout } from "effect-resilience"
 *
 * const error = await Effect.runPromise(Effect.never.pipe(Timeout.make("10 millis"), Effect.flip))
 * console.log(error.message) // Timeout "timeout" fired after 10ms
 * ```
 */
export const make = <R = never>(input: Options["duration"] | Options<R>): Strategy<TimeoutRejected, NoInfer<R>> =>
  toStrategy(new TimeoutCore(validate("Timeout", timeoutSchema, isOptions(input) ? input : { duration: input })))
