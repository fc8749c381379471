/** Retry, Hedging and their Budget, as HTTP needs them. */
import type * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type { HttpClientResponse } from "effect/http/HttpClientResponse"
import * as Random from "effect/Random"
import * as Result from "effect/Result"
import type { Call, Step } from "../../core/internal/call.ts"
import { toStrategy } from "../../core/internal/facade.ts"
import * as Options from "../../core/internal/options.ts"
import { type HandleOptions, matches, type Outcome } from "../../core/internal/outcome.ts"
import type { Any } from "../../core/Strategy.ts"
import * as Budget from "../../strategies/Budget.ts"
import { accountOf } from "../../strategies/internal/budget.ts"
import { type Given as HedgingGiven, HedgingCore, hedgingSchema } from "../../strategies/internal/hedging.ts"
import { hidingReadings } from "../../strategies/internal/keyedReadings.ts"
import { RetryCore, retrySchema } from "../../strategies/internal/retry.ts"
import * as Keyed from "../../strategies/Keyed.ts"
import type { HedgingOptions, RetryOptions } from "./clientOptions.ts"
import { type Exchange, release } from "./exchange.ts"
import { isTransient, replyIn, waitAskedBy, wasNeverSent } from "./replies.ts"
import { type Alternatives, checkedAlternatives, drawn, movedTo, type Target } from "./routes.ts"

export type RetryPart = RetryCore["given"]

export interface HedgingPart {
  readonly given: HedgingGiven
  readonly alternatives: ReadonlyMap<string, Alternatives>
}

const checked = <O extends object>(kind: string, schema: Options.Options, given: object, ours: Array<string>): O => {
  const valid = Options.validate<O>(kind, schema, given)
  const [option, value] = Object.entries(valid).find(([name]) => ours.includes(name)) ?? []
  if (option !== undefined) throw Options.invalid(kind, option, value, "nothing, since the HTTP client sets it")
  return valid
}

export const checkedRetry = (given: RetryOptions<unknown>): RetryPart =>
  new RetryCore(checked("Retry", retrySchema, given, ["discard", "budget", "wrapExhausted"])).given

export const checkedHedging = ({ alternatives, ...given }: HedgingOptions<unknown>): HedgingPart => ({
  given: checked("Hedging", hedgingSchema, given, ["discard", "budget", "action"]),
  alternatives: checkedAlternatives(alternatives)
})

export const CurrentBudget: Context.Reference<Budget.Budget | undefined> = Context.Reference<Budget.Budget | undefined>(
  "effect-resilience/http/CurrentBudget",
  { defaultValue: () => undefined }
)

const providing = (budget: Budget.Budget): Any =>
  toStrategy({
    kind: "budget",
    name: "budget",
    options: {},
    readings: (time) => ({ budgetAvailable: accountOf(budget)?.available(time) }),
    // A fresh budget must not allow more than this one still does.
    atRest: (time) => {
      const account = accountOf(budget)!
      return account.available(time) >= Math.floor((account.options.minPerSecond * account.options.window) / 1000)
    },
    link: (next) => (call) =>
      Effect.provideService(
        Effect.suspend(() => next(call)),
        CurrentBudget,
        budget
      )
  })

/** Gives what it wraps the budget of the call's key. The first budget is made only to check the options. */
export const budgets = (options: Budget.Options): Effect.Effect<Any> =>
  Effect.andThen(
    Budget.make(options),
    Keyed.make(() => Effect.map(Budget.make(options), providing), { name: "budget" })
  )

/** What one request's Retry and Hedging have in common. */
export interface Repeating {
  readonly pipeline: string
  readonly exchange: Exchange
  readonly budget: Budget.Budget | undefined
}

const handling = (
  { handle, handleResult = isTransient }: HandleOptions<unknown, unknown>,
  byDefault: (error: unknown) => boolean,
  { budget, exchange }: Repeating
): Pick<RetryPart, "handle" | "handleResult" | "discard" | "budget"> => ({
  handle: (error) => exchange.maySend && matches(handle ?? byDefault, error),
  handleResult: (response) => exchange.maySend && handleResult(response),
  // All that an attempt can succeed with is a response.
  discard: (response) => release(response as HttpClientResponse),
  budget
})

class HttpRetry extends RetryCore {
  private readonly clock: Clock.Clock

  constructor(given: RetryPart, clock: Clock.Clock) {
    super(given)
    this.clock = clock
  }

  override waitAskedBy(outcome: Outcome): number {
    const reply = replyIn(Result.merge(outcome))
    return reply === undefined ? super.waitAskedBy(outcome) : waitAskedBy(reply, this.clock.currentTimeMillisUnsafe())
  }
}

/** These cores last for one request, so no gauge is to follow them. */
const unwatched = (core: RetryCore | HedgingCore, pipeline: string, next: Step, outer: Call): ReturnType<Step> => {
  const [call, inner] = hidingReadings(outer, next)
  return core.link(inner, pipeline)(call)
}

export const retrying =
  (given: RetryPart, repeating: Repeating, next: Step): Step =>
  (call) => {
    const core = new HttpRetry({ ...given, ...handling(given, isTransient, repeating) }, call.clock)
    return unwatched(core, repeating.pipeline, next, call)
  }

/** An origin whose circuit is open, or whose quota is spent, is a reason to try the next. */
const worthHedging = (error: unknown): boolean => isTransient(error) || wasNeverSent(error)

/** With more hedges than alternatives, the round starts again at the request's own origin. */
export const hedging =
  ({ alternatives, given }: HedgingPart, repeating: Repeating, primary: Target, at: (target: Target) => Step): Step =>
  (call) =>
    Effect.withFiber((fiber) => {
      const random = fiber.getRef(Random.Random)
      const origins = drawn(alternatives.get(primary.url.origin) ?? [], () => random.nextDoubleUnsafe())
      const routed: Step = (attempt) => {
        const origin = origins[(attempt.attempt % (origins.length + 1)) - 1]
        return at(origin === undefined ? primary : movedTo(origin, primary))(attempt)
      }
      const core = new HedgingCore({ ...given, ...handling(given, worthHedging, repeating) })
      return unwatched(core, repeating.pipeline, routed, call)
    })
