/** Interrupts work that takes too long. */
import * as Predicate from "effect/Predicate"
import type { NoInfer } from "effect/Types"
import type { Hook } from "../../kernel/call/report.ts"
import type { Strategy } from "../../kernel/call/types.ts"
import type { TimeoutRejected } from "../../kernel/errors/errors.ts"
import { validate } from "../../kernel/options.ts"
import { toStrategy } from "../../kernel/strategy/facade.ts"
import { TimeoutCore } from "./core.ts"
import { type Options, timeoutSchema } from "./options.ts"

export type { Options }

const isOptions = (input: unknown): boolean =>
  ["duration", "mode", "onTimeout", "discard", "name"].some((option) => Predicate.isObject(input) && option in input)

/**
 * Interrupts work that takes too long, and fails with `TimeoutRejected`. The clock starts when the call starts. By
 * default it waits up to 1 s for the finalizers of the interrupted work.
 *
 * ```ts
 * import { Effect } from "effect"
 * import { Timeout } from "effect-resilience"
 *
 * const error = await Effect.runPromise(Effect.never.pipe(Timeout.make("10 millis"), Effect.flip))
 * console.log(error.message) // Timeout "timeout" fired after 10ms
 * ```
 */
export const make: {
  /**
   * Interrupts work that takes too long, and fails with `TimeoutRejected`. The clock starts when the call starts. By
   * default it waits up to 1 s for the finalizers of the interrupted work.
   *
   * ```ts
   * import { Effect } from "effect"
   * import { Timeout } from "effect-resilience"
   *
   * const error = await Effect.runPromise(Effect.never.pipe(Timeout.make("10 millis"), Effect.flip))
   * console.log(error.message) // Timeout "timeout" fired after 10ms
   * ```
   */
  <A = unknown, R1 = never, R2 = never>(
    options: Options<R1> & {
      /** Releases a value that a promise gives after the timeout has fired. */
      readonly discard: Hook<A, R2>
    }
  ): Strategy<TimeoutRejected, NoInfer<R1 | R2>, A>
  <R = never>(input: Options["duration"] | Options<R>): Strategy<TimeoutRejected, NoInfer<R>>
} = (input: unknown): never =>
  toStrategy<never>(new TimeoutCore(validate("Timeout", timeoutSchema, isOptions(input) ? input : { duration: input })))
