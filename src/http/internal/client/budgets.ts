/** A budget of retries and hedges for each origin. */
import * as Effect from "effect/Effect"
import { TimeCounts } from "../../../algorithms/counts.ts"
import type { Step } from "../../../kernel/call/call.ts"
import type { Readings } from "../../../kernel/call/observer.ts"
import type { Any } from "../../../kernel/call/types.ts"
import { fromCore } from "../../../kernel/strategy/blueprint.ts"
import type { Core } from "../../../kernel/strategy/core.ts"
import { toStrategy } from "../../../kernel/strategy/facade.ts"
import * as Budget from "../../../strategies/budget/Budget.ts"
import { type Account, accountOf, Spending } from "../../../strategies/budget/store.ts"
import * as Keyed from "../../../strategies/keyed/Keyed.ts"
import { exchangeOf } from "../attempt/outgoing.ts"

/** A retry that helps pays for this many that do not. */
const earnedByHelping = 4

const allowance = { ratio: 0.1, minPerSecond: 0.5, window: 30_000 }

/** The default. Only retries that have failed are charged, so retries are free while one in five helps, and else a tenth of the calls. */
class FutileRetries implements Account {
  readonly options = allowance
  /** Calls, retries that helped, and those that did not. */
  private counts = new TimeCounts(this.options.window)

  deposit(time: number): void {
    this.counts.add(time, 1, 0, 0)
  }

  note(time: number, helped: boolean): void {
    this.counts.add(time, 0, Number(helped), Number(!helped))
  }

  withdraw(time: number): boolean {
    return this.available(time) >= 1
  }

  available(time: number): number {
    const { minPerSecond, ratio, window } = this.options
    const [calls, helped, futile] = this.counts.totals(time)
    return Math.max(0, Math.floor(calls * ratio + (minPerSecond * window) / 1000 + earnedByHelping * helped - futile))
  }

  inherit(old: FutileRetries): void {
    this.counts = old.counts
  }
}

const noOptions = {}

/** Gives each request its budget. */
class OriginBudget implements Core {
  readonly kind = "budget"
  readonly name = "budget"
  readonly options = noOptions
  private readonly budget: Spending
  private readonly retries: FutileRetries | undefined

  constructor(own: Account | undefined) {
    this.retries = own === undefined ? new FutileRetries() : undefined
    this.budget = new Spending(own ?? this.retries!)
  }

  present(): Any {
    return toStrategy<Any>(this)
  }

  readings(time: number): Readings {
    return { budgetAvailable: this.budget.account.available(time) }
  }

  atRest(time: number): boolean {
    return this.budget.atRest(time)
  }

  retune(fresh: OriginBudget): Core {
    if ((fresh.retries === undefined) === (this.retries === undefined)) fresh.budget.inherit(this.budget)
    return fresh
  }

  link(next: Step): Step {
    return (call) => {
      const exchange = exchangeOf(call)
      exchange.budget = this.budget
      exchange.retries = this.retries
      return next(this.budget.count(call))
    }
  }
}

/** The first budget is made only to check the options. */
export const budgets = (options: Budget.Options): Effect.Effect<Any> => {
  const own = Object.keys(options).length === 0 ? undefined : Budget.make(options)
  const forOrigin = own
    ? Effect.map(own, (budget) => new OriginBudget(accountOf(budget)).present())
    : fromCore(() => new OriginBudget(undefined))
  return Effect.andThen(
    forOrigin,
    Keyed.make(() => forOrigin, { name: "budget" })
  )
}
