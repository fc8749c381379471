/** Retry, Hedging and their Budget, as HTTP needs them. */
import * as Effect from "effect/Effect"
import * as Result from "effect/Result"
import type { Step } from "../../../kernel/call/call.ts"
import { enforcingLike } from "../../../kernel/call/enforcement.ts"
import type { Readings } from "../../../kernel/call/observer.ts"
import type { Any } from "../../../kernel/call/types.ts"
import * as Options from "../../../kernel/options.ts"
import { handledOutcome, type HandleOptions, type Repeats, retryAfterOf } from "../../../kernel/outcome/outcome.ts"
import type { Core } from "../../../kernel/strategy/core.ts"
import { toStrategy } from "../../../kernel/strategy/facade.ts"
import * as Budget from "../../../strategies/budget/Budget.ts"
import { type Spending, spendingOf } from "../../../strategies/budget/store.ts"
import { hedgingKind, hedgingWith } from "../../../strategies/hedging/kind.ts"
import * as Keyed from "../../../strategies/keyed/Keyed.ts"
import { retryKind, retryWith } from "../../../strategies/retry/kind.ts"
import { notesOn } from "../attempt/notes.ts"
import {
  isQuotaRefusal,
  isShed,
  isTransient,
  outcomeOf,
  replyIn,
  responseIn,
  waitAskedBy,
  wasNeverSent
} from "../attempt/replies.ts"
import type { HedgingOptions, RetryOptions } from "./clientOptions.ts"
import { release } from "./responses.ts"
import { type Alternatives, checkedAlternatives } from "./routes.ts"
import { sendingOf } from "./sending.ts"

export interface HedgingPart {
  readonly strategy: Any
  readonly alternatives: ReadonlyMap<string, Alternatives>
}

const checked = <O extends object>(kind: string, schema: Options.Options, given: object, ours: Array<string>): O => {
  const valid = Options.validate<O>(kind, schema, given)
  const [option, value] = Object.entries(valid).find(([name]) => ours.includes(name)) ?? []
  if (option !== undefined) throw Options.invalid(kind, option, value, "nothing, since the HTTP client sets it")
  return valid
}

/** An attempt in place of one that was never sent adds no load, nor does one that pacing holds until there is quota. */
const addsNoLoad = (outcome: unknown): boolean => {
  const response = responseIn(outcome)
  if (response === undefined) return wasNeverSent(outcome)
  return notesOn(response).paced === true && (isQuotaRefusal(response) || isShed(response))
}

const repeatsFor = (handling: HandleOptions<unknown, unknown>, discard: Repeats["discard"]): Repeats => ({
  handled: (call, exit) => {
    const { hopeless, maySend } = sendingOf(call).exchange
    return maySend && !hopeless ? handledOutcome(handling, call, exit) : undefined
  },
  pay: (call, source, after) =>
    (after !== undefined && addsNoLoad(Result.merge(after))) ||
    (sendingOf(call).exchange.budget?.pay(call, source) ?? true),
  discard,
  waitAskedBy: (call, outcome) => {
    const reply = replyIn(Result.merge(outcome))
    return reply ? waitAskedBy(reply, call.clock.currentTimeMillisUnsafe()) : retryAfterOf(Result.merge(outcome))
  }
})

type Handling = HandleOptions<unknown, unknown>

/** What is retryable in HTTP is what the client handles anyway. */
const withDefaults = (own: Handling, handle: (error: unknown) => boolean): Handling => ({
  handleResult: isTransient,
  ...own,
  handle: own.handle === undefined || own.handle === "retryable" ? handle : own.handle
})

export const retryPart = (options: RetryOptions<unknown>): Any => {
  const own = checked<HandleOptions<unknown, unknown>>("Retry", retryKind.schema, options, [
    "discard",
    "budget",
    "wrapExhausted"
  ])
  const given = withDefaults(own, isTransient)
  const repeats = repeatsFor(given, (call, _, exit) => sendingOf(call).exchange.setAside(exit))
  return retryWith(given, repeats)
}

/** An origin whose circuit is open, or whose quota is spent, is a reason to try the next. */
const worthHedging = (error: unknown): boolean => isTransient(error) || wasNeverSent(error)

export const hedgingPart = ({ alternatives, ...options }: HedgingOptions<unknown>): HedgingPart => {
  const own = checked<HandleOptions<unknown, unknown>>("Hedging", hedgingKind.schema, options, [
    "discard",
    "budget",
    "action"
  ])
  const given = withDefaults(own, worthHedging)
  const repeats = repeatsFor(given, (_, __, exit) => {
    const response = responseIn(outcomeOf(exit))
    return response === undefined ? Effect.void : release(response)
  })
  return { strategy: hedgingWith(given, repeats), alternatives: checkedAlternatives(alternatives) }
}

class Providing implements Core {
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

  retune(fresh: Providing): Core {
    fresh.budget.inherit(this.budget)
    return fresh
  }

  link(next: Step): Step {
    return enforcingLike(next, (call) => {
      sendingOf(call).exchange.budget = this.budget
      return next(this.budget.count(call))
    })
  }
}

/** Gives each request the budget of the call's key. The first budget is made only to check the options. */
export const budgets = (options: Budget.Options): Effect.Effect<Any> =>
  Effect.andThen(
    Budget.make(options),
    Keyed.make(
      () => Effect.map(Budget.make(options), (budget) => toStrategy<Any>(new Providing(spendingOf(budget)!))),
      { name: "budget" }
    )
  )
