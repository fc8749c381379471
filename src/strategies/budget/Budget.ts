/** Caps retries and hedges as a share of first attempts, so that an outage does not multiply the load. */
import * as Effect from "effect/Effect"
import { outsideCall } from "../../kernel/call/call.ts"
import * as Opt from "../../kernel/options.ts"
import { now } from "../../kernel/runtime/time.ts"
import { WindowAccount } from "./core.ts"
import { budgetSchema, type Options } from "./options.ts"
import { type Budget, BudgetTypeId } from "./store.ts"

export type { Budget, Options }

/** Give the result to each Retry and Hedging that calls the same dependency. */
export const make = (options: Options = {}): Effect.Effect<Budget> =>
  Effect.sync(() => {
    const { minPerSecond = 10, ratio = 0.2, window = 10_000 } = Opt.validate<Options>("Budget", budgetSchema, options)
    const account = new WindowAccount({ ratio, minPerSecond, window: Opt.millisOf(window) })
    return {
      [BudgetTypeId]: account,
      available: outsideCall((call) => Effect.succeed(account.available(now(call.clock))))
    }
  })
