/** What Retry and Hedging know of a budget. */
import * as Predicate from "effect/Predicate"
import { type Call, derive } from "../../core/internal/call.ts"
import * as Options from "../../core/internal/options.ts"

export const BudgetTypeId = "~effect-resilience/Budget"

export interface Account {
  readonly options: { readonly ratio: number; readonly minPerSecond: number; readonly window: number }
  deposit(time: number): void
  /** Pays for one extra attempt, if it can. */
  withdraw(time: number): boolean
  available(time: number): number
  /** Continues with the counts of the account that this one replaces. */
  inherit(old: this): void
}

export interface HasAccount {
  readonly [BudgetTypeId]: unknown
}

// The public type hides what the marker holds.
export const accountOf = (budget: HasAccount | undefined): Account | undefined =>
  budget?.[BudgetTypeId] as Account | undefined

export const budgetField: Options.Leaf = Options.code("a Budget, from `yield* Budget.make()`", (value) =>
  Predicate.hasProperty(value, BudgetTypeId)
)

/** Counts a first attempt, unless a strategy further out in the pipeline has. */
export const counted = (call: Call, account: Account, time: number): Call => {
  if (call.countedBy === account) return call
  account.deposit(time)
  const next = derive(call)
  next.countedBy = account
  return next
}
