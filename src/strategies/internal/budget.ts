/** What Retry and Hedging know of a budget. */
import * as Predicate from "effect/Predicate"
import type { Source } from "../../core/Errors.ts"
import { type Call, derive } from "../../core/internal/call.ts"
import type { Readings } from "../../core/internal/observer.ts"
import * as Options from "../../core/internal/options.ts"
import {
  discarded,
  type DiscardOptions,
  handledOutcome,
  type HandleOptions,
  retryAfterOf
} from "../../core/internal/outcome.ts"
import type { Repeats } from "../../core/internal/repeats.ts"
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

/** A strategy whose only state is its use of a budget, if it has one. */
export abstract class Budgeted {
  budget: Spending | undefined

  constructor(budget: Spending | undefined) {
    this.budget = budget
  }

  readings(time: number): Readings {
    return this.budget === undefined ? {} : { budgetAvailable: this.budget.account.available(time) }
  }

  atRest(time: number): boolean {
    return this.budget?.atRest(time) ?? true
  }

  retune(fresh: this): this {
    fresh.budget?.inherit(this.budget)
    return fresh
  }

  /** The call, counted as a first attempt. */
  protected counted(call: Call, source: Source): Call {
    if (this.budget === undefined) return call
    call.observer?.watch(source, this)
    return this.budget.count(call)
  }
}

// The public type hides what the marker holds.
export const accountOf = (budget: HasAccount | undefined): Account | undefined =>
  budget?.[BudgetTypeId] as Account | undefined

export const spendingOf = (budget: HasAccount | undefined): Spending | undefined =>
  budget && new Spending(accountOf(budget)!)

/** Repeats as the options say. */
export const repeatsBy = (
  options: HandleOptions<unknown, unknown> & DiscardOptions<unknown, unknown>,
  budget: Spending | undefined
): Repeats => ({
  handled: (_, exit) => handledOutcome(options, exit),
  pay: (call, source) => budget?.pay(call, source) ?? true,
  discard: (_, source, exit) => discarded(options, source, exit),
  waitAskedBy: (_, outcome) => (outcome._tag === "Failure" ? retryAfterOf(outcome.failure) : 0)
})
