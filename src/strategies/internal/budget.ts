/** What Retry and Hedging know of a budget. */
import * as Predicate from "effect/Predicate"
import type { Source } from "../../core/Errors.ts"
import { type Call, derive } from "../../core/internal/call.ts"
import type { Readings } from "../../core/internal/observer.ts"
import * as Options from "../../core/internal/options.ts"
import { tell } from "../../core/internal/report.ts"
import { now } from "../../core/internal/time.ts"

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

export const budgetField: Options.Leaf = Options.code("a Budget, from `yield* Budget.make()`", (value) =>
  Predicate.hasProperty(value, BudgetTypeId)
)

/** One strategy's use of an account, which others may share. */
export class Spending {
  readonly account: Account
  private lastAt = -Infinity

  constructor(account: Account) {
    this.account = account
  }

  /** Counts a first attempt, unless a strategy further out has. */
  count(call: Call, time: number): Call {
    if (call.countedBy === this.account) return call
    this.account.deposit(time)
    const next = derive(call)
    next.countedBy = this.account
    return next
  }

  /** Pays for one extra attempt, or reports that it cannot. */
  pay(call: Call, source: Source): boolean {
    const time = now(call.clock)
    const paid = this.account.withdraw(time)
    if (paid) this.lastAt = time
    else tell(call, source, { _tag: "BudgetSpent" })
    return paid
  }

  readings(time: number): Readings {
    return { budgetAvailable: this.account.available(time) }
  }

  inherit(old: Spending | undefined): void {
    if (old === undefined) return
    this.account.inherit(old.account)
    this.lastAt = old.lastAt
  }

  /** While its payments still count, a fresh account in its place would be a fresh allowance. */
  atRest(time: number): boolean {
    return time - this.lastAt >= this.account.options.window
  }
}

// The public type hides what the marker holds.
export const accountOf = (budget: HasAccount | undefined): Account | undefined =>
  budget?.[BudgetTypeId] as Account | undefined

export const spendingOf = (budget: HasAccount | undefined): Spending | undefined =>
  budget && new Spending(accountOf(budget)!)
