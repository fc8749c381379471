/** A budget as those who draw on it know it. A registry has accounts of its own, which outlast a reload. */
import type * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import { type Call, derive } from "../../kernel/call/call.ts"
import { tell } from "../../kernel/call/report.ts"
import type { Source } from "../../kernel/errors/errors.ts"
import * as Options from "../../kernel/options.ts"
import { now } from "../../kernel/runtime/time.ts"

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

export interface Budget {
  readonly [BudgetTypeId]: unknown
  /** The extra attempts that could start now. */
  readonly available: Effect.Effect<number>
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
  count(call: Call): Call {
    if (call.countedBy === this.account) return call
    this.account.deposit(now(call.clock))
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
export const accountOf = (budget: Budget | undefined): Account | undefined =>
  budget?.[BudgetTypeId] as Account | undefined

export const spendingOf = (budget: Budget | undefined): Spending | undefined =>
  budget && new Spending(accountOf(budget)!)
