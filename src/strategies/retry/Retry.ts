/** Tries the work again after a handled outcome. */
import type { NoInfer } from "effect/Types"
import type { Strategy } from "../../kernel/call/types.ts"
import type { RetryExhausted } from "../../kernel/errors/errors.ts"
import { validate } from "../../kernel/options.ts"
import { toStrategy } from "../../kernel/strategy/facade.ts"
import { RetryCore } from "./core.ts"
import { type Options, retrySchema } from "./options.ts"

export type { Options }

/**
 * Tries the work again. With no options: 3 retries, after about 200, 400 and 800 ms, of any failure that does not say
 * that it is permanent.
 *
 * ```ts
 * import { Effect } from "effect"
 * import { Retry } from "effect-resilience"
 *
 * let tries = 0
 * const flaky = Effect.suspend(() => (++tries < 3 ? Effect.fail("busy") : Effect.succeed(tries)))
 *
 * console.log(await Effect.runPromise(flaky.pipe(Retry.make({ delay: "10 millis" })))) // 3
 * ```
 */
export const make = <
  A = unknown,
  E = unknown,
  Wrap extends boolean = false,
  ScheduleError = never,
  R1 = never,
  R2 = never,
  R3 = never,
  R4 = never,
  R5 = never
>(
  options: Options<A, E, Wrap, ScheduleError, R1, R2, R3, R4, R5> = {}
): Strategy<
  NoInfer<ScheduleError | (true extends Wrap ? RetryExhausted : never)>,
  NoInfer<R1 | R2 | R3 | R4 | R5>,
  A,
  E
> => toStrategy(new RetryCore(validate("Retry", retrySchema, options)))
