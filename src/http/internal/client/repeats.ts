/** Retry, Hedging and their Budget, as HTTP needs them. */
import * as Effect from "effect/Effect"
import * as Result from "effect/Result"
import type { Step } from "../../../kernel/call/call.ts"
import type { Readings } from "../../../kernel/call/observer.ts"
import type { Any } from "../../../kernel/call/types.ts"
import * as Options from "../../../kernel/options.ts"
import { failureOf, handledOutcome, type HandleOptions, type Repeats } from "../../../kernel/outcome/outcome.ts"
import type { Core } from "../../../kernel/strategy/core.ts"
import { toStrategy } from "../../../kernel/strategy/facade.ts"
import type { Kind } from "../../../kernel/strategy/kind.ts"
import * as Budget from "../../../strategies/budget/Budget.ts"
import { type Spending, spendingOf } from "../../../strategies/budget/store.ts"
import { hedgingKind, hedgingWith } from "../../../strategies/hedging/kind.ts"
import * as Keyed from "../../../strategies/keyed/Keyed.ts"
import { retryKind, retryWith } from "../../../strategies/retry/kind.ts"
import type { Attempt } from "../attempt/attempt.ts"
import { exchangeOf } from "../attempt/outgoing.ts"
import { outcomeOf } from "../attempt/replies.ts"
import type { HedgingOptions, RetryOptions } from "./clientOptions.ts"
import { type Alternatives, checkedAlternatives } from "./routes.ts"

export interface HedgingPart {
  readonly strategy: Any
  readonly alternatives: ReadonlyMap<string, Alternatives>
}

/** The options of a strategy, without those that the client sets itself. */
const checked = (kind: Kind, owner: string, given: object, ours: Array<string>): Handling => {
  const valid = Options.validate<Handling>(owner, kind.schema, given)
  const [option, value] = Object.entries(valid).find(([name]) => ours.includes(name)) ?? []
  if (option !== undefined) throw Options.invalid(owner, option, value, "nothing, since the HTTP client sets it")
  return valid
}

type Handling = HandleOptions<unknown, unknown>

/** An attempt in place of one that was never sent adds no load, nor does one that pacing holds until there is quota. */
const addsNoLoad = ({ pacing, refusal }: Attempt): boolean =>
  refusal === "local" || (refusal !== undefined && pacing === "limiting")

/** The user's `handle` and `handleResult` replace the test `byDefault`. */
const repeatsFor = (own: Handling, byDefault: (attempt: Attempt) => boolean, discard: Repeats["discard"]): Repeats => ({
  readsResults: true,
  handled: (call, exit) => {
    const exchange = exchangeOf(call)
    const attempt = exchange.recordOf(outcomeOf(exit))
    if (!exchange.maySend || attempt.isFinal) return undefined
    const isOwn = exit._tag === "Success" ? own.handleResult !== undefined : (own.handle ?? "retryable") !== "retryable"
    if (isOwn) return handledOutcome(own, call, exit)
    if (!byDefault(attempt)) return undefined
    return exit._tag === "Success" ? Result.succeed(exit.value) : Result.fail(failureOf(exit.cause)!.error)
  },
  pay: (call, source, after) => {
    const exchange = exchangeOf(call)
    return (
      (after !== undefined && addsNoLoad(exchange.recordOf(Result.merge(after)))) ||
      (exchange.budget?.pay(call, source) ?? true)
    )
  },
  discard,
  waitAskedBy: (call, outcome) => exchangeOf(call).recordOf(Result.merge(outcome)).wait
})

export const retryPart = (options: RetryOptions<unknown>): Any => {
  const own = checked(retryKind, "Retry", options, ["discard", "budget", "wrapExhausted"])
  return retryWith(
    own,
    repeatsFor(
      own,
      ({ transient }) => transient,
      (call, _, exit) => exchangeOf(call).setAside(exit)
    )
  )
}

/** An origin whose circuit is open, or whose quota is spent, is a reason to try the next. */
const worthHedging = ({ refusal, transient }: Attempt): boolean => transient || refusal === "local"

export const hedgingPart = ({ alternatives, ...options }: HedgingOptions<unknown>): HedgingPart => {
  const own = checked(hedgingKind, "Hedging", options, ["discard", "budget", "action"])
  const repeats = repeatsFor(own, worthHedging, (call, _, exit) => exchangeOf(call).release(outcomeOf(exit)))
  return { strategy: hedgingWith(own, repeats), alternatives: checkedAlternatives(alternatives) }
}

class OriginBudget implements Core {
  readonly kind = "budget"
  readonly name = "budget"
  readonly options = {}

  private readonly budget: Spending

  constructor(budget: Spending) {
    this.budget = budget
  }

  readings(time: number): Readings {
    return { budgetAvailable: this.budget.account.available(time) }
  }

  atRest(time: number): boolean {
    return this.budget.atRest(time)
  }

  retune(fresh: OriginBudget): Core {
    fresh.budget.inherit(this.budget)
    return fresh
  }

  link(next: Step): Step {
    return (call) => {
      exchangeOf(call).budget = this.budget
      return next(this.budget.count(call))
    }
  }
}

/** Gives each request the budget of the call's key. The first budget is made only to check the options. */
export const budgets = (options: Budget.Options): Effect.Effect<Any> =>
  Effect.andThen(
    Budget.make(options),
    Keyed.make(
      () => Effect.map(Budget.make(options), (budget) => toStrategy<Any>(new OriginBudget(spendingOf(budget)!))),
      { name: "budget" }
    )
  )
