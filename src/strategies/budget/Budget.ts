/** Caps retries and hedges as a share of first attempts, so that an outage does not multiply the load. */
import * as Effect from "effect/Effect"
import { outsideCall } from "../../kernel/call/call.ts"
import * as Opt from "../../kernel/options.ts"
import { now } from "../../kernel/runtime/time.ts"
import { WindowAccount } from "./core.ts"
import { budgetSchema, type Options } from "./options.ts"
import { type Budget, BudgetTypeId } from "./store.ts"

export type { Budget, Options }

/**
 * Caps retries and hedges: by default at 20% of the first attempts of the last 10 s, plus 10 a second. Give the result
 * to each Retry and Hedging that calls the same dependency.
 *
 * ```ts
 * import { Effect } from "effect"
 * import { Budget, Retry } from "effect-resilience"
 *
 * const program = Effect.gen(function* () {
 *   const budget = yield* Budget.make({ ratio: 0, minPerSecond: 0 })
 *   let tries = 0
 *   yield* Effect.suspend(() => Effect.fail(++tries)).pipe(Retry.make({ budget }), Effect.ignore)
 *   return tries
 * })
 *
 * console.log(await Effect.runPromise(program)) // 1
 * ```
 */
export const make = (options: Options = {}): Effect.Effect<Budget> =>
  Effect.sync(() => {
    const { minPerSecond = 10, ratio = 0.2, window = 10_000 } = Opt.validate<Options>("Budget", budgetSchema, options)
    const account = new WindowAccount({ ratio, minPerSecond, window: Opt.millisOf(window) })
    return {
      [BudgetTypeId]: account,
      available: outsideCall((call) => Effect.succeed(account.available(now(call.clock))))
    }
  })
