/** Retry, Hedging and their Budget, as HTTP needs them. */
import * as Result from "effect/Result"
import type { Any } from "../../../kernel/call/types.ts"
import * as Options from "../../../kernel/options.ts"
import { handledOutcome, type Handling, listsStatus, outcomeOf, type Repeats } from "../../../kernel/outcome/outcome.ts"
import { now } from "../../../kernel/runtime/time.ts"
import type { Kind } from "../../../kernel/strategy/kind.ts"
import { hedgingKind, hedgingWith } from "../../../strategies/hedging/kind.ts"
import { retryKind, retryWith } from "../../../strategies/retry/kind.ts"
import type { Attempt } from "../attempt/attempt.ts"
import { exchangeOf } from "../attempt/outgoing.ts"
import type { HedgingOptions, RetryOptions } from "./clientOptions.ts"

export interface HedgingPart {
  readonly strategy: Any
  /** For a write, whose next attempt starts only when the last has failed. */
  readonly inTurn: Any
}

/** The options of a strategy, without those that the client sets itself. */
const checked = (kind: Kind, owner: string, given: object, ours: Array<string>): Handling => {
  const valid = Options.validate<Handling>(owner, kind.schema, given)
  const [option, value] = Object.entries(valid).find(([name]) => ours.includes(name)) ?? []
  if (option !== undefined) throw Options.invalid(owner, option, value, "nothing, since the HTTP client sets it")
  return valid
}

/** An attempt in place of one that was never sent adds no load, nor does one that pacing holds until there is quota. */
const addsNoLoad = ({ pacing, refusal }: Attempt): boolean =>
  refusal === "local" || (refusal !== undefined && pacing === "limiting")

/** The user's `handle` and `handleResult` replace the test `byDefault`. */
const repeatsFor = (own: Handling, byDefault: (attempt: Attempt) => boolean, discard: Repeats["discard"]): Repeats => ({
  readsResults: true,
  handled: (call, exit) => {
    const exchange = exchangeOf(call)
    const attempt = exchange.recordOf(outcomeOf(exit))
    if (call.retry > 0 && attempt.refusal !== "local") exchange.retries?.note(now(call.clock), !attempt.transient)
    if (!exchange.maySend || attempt.isFinal) return undefined
    const status = attempt.reply?.status
    if (exit._tag === "Failure") {
      const isOwn = (own.handle ?? "retryable") !== "retryable"
      return handledOutcome(isOwn ? own : { ...own, handle: () => byDefault(attempt) }, call, exit)
    }
    if (listsStatus(own.ignore, status)) return undefined
    if (own.handleResult !== undefined) return handledOutcome(own, call, exit)
    return (listsStatus(own.handle, status) ?? byDefault(attempt)) ? Result.succeed(exit.value) : undefined
  },
  pay: (call, source, after) => {
    const exchange = exchangeOf(call)
    if (after !== undefined && addsNoLoad(exchange.recordOf(Result.merge(after)))) return true
    const paid = exchange.budget?.pay(call, source) ?? true
    // A hedge of an attempt that is still running adds load, however it ends.
    if (paid && after === undefined) exchange.retries?.note(now(call.clock), false)
    return paid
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

export const hedgingPart = ({ alternatives: _, ...options }: HedgingOptions<unknown>): HedgingPart => {
  const own = checked(hedgingKind, "Hedging", options, ["discard", "budget", "action"])
  const repeats = repeatsFor(own, worthHedging, (call, __, exit) => exchangeOf(call).release(outcomeOf(exit)))
  return {
    strategy: hedgingWith(own, repeats),
    inTurn: hedgingWith({ ...own, delay: Infinity }, repeats)
  }
}
