/** Caps retries and hedges as a share of first attempts, so that an outage does not multiply the load. */
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import { outsideCall } from "../core/internal/call.ts"
import * as Opt from "../core/internal/options.ts"
import { now } from "../core/internal/time.ts"
import { BudgetTypeId } from "./internal/budget.ts"
import { budgetSchema, WindowAccount } from "./internal/budgetAccount.ts"

export interface Options {
  /** Extra attempts allowed for each first attempt in the window, from 0. Default 0.2. */
  readonly ratio?: number | undefined
  /** Extra attempts allowed on top of that, so that quiet services can retry too. Default 10. */
  readonly minPerSecond?: number | undefined
  /** Default 10 s. */
  readonly window?: Duration.Input | undefined
}

export interface Budget {
  readonly [BudgetTypeId]: unknown
  /** The extra attempts that could start now. */
  readonly available: Effect.Effect<number>
}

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
