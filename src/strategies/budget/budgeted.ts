/** What Retry and Hedging have in common. */
import * as Result from "effect/Result"
import type { Call } from "../../kernel/call/call.ts"
import { type Readable, type Readings, watched } from "../../kernel/call/observer.ts"
import { waitAskedBy } from "../../kernel/errors/classification.ts"
import type { Source } from "../../kernel/errors/errors.ts"
import {
  discarded,
  type DiscardOptions,
  handledOutcome,
  type Handling,
  type Repeats
} from "../../kernel/outcome/outcome.ts"
import { Spending } from "./store.ts"

const budgetEvents = ["BudgetSpent"] as const

/** A strategy whose only state is its use of a budget, if it has one. */
export abstract class Budgeted {
  budget: Spending | undefined

  constructor(budget: Spending | undefined) {
    this.budget = budget
  }

  get alarming(): Readable["alarming"] {
    return this.budget && budgetEvents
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
    watched(call, source, this)
    return this.budget.count(call)
  }
}

/** Repeats as the options say. */
export const repeatsBy = (
  options: Handling & DiscardOptions<unknown, unknown>,
  budget: Spending | undefined
): Repeats => ({
  readsResults: options.handleResult !== undefined,
  handled: (call, exit) => handledOutcome(options, call, exit),
  pay: (call, source) => budget?.pay(call, source) ?? true,
  discard: (call, source, exit) => discarded(options, call, source, exit),
  waitAskedBy: ({ clock }, outcome) => waitAskedBy(Result.merge(outcome), clock.currentTimeMillisUnsafe())
})
