/** What a strategy that repeats the work has to ask about each outcome. The HTTP client answers for each request. */
import type * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import type { Source } from "./errors.ts"
import type { Call } from "./call.ts"
import type { Outcome } from "./outcome.ts"

export interface Repeats {
  /** The outcome, if it calls for another attempt. Throws what a predicate throws. */
  handled(call: Call, exit: Exit.Exit<unknown, unknown>): Outcome | undefined
  /** Pays for one more attempt, if it can. `after` is the outcome that calls for it, unless a delay does. */
  pay(call: Call, source: Source, after: Outcome | undefined): boolean
  /** Lets go of an outcome that the caller is not to get. */
  discard(call: Call, source: Source, exit: Exit.Exit<unknown, unknown>): Effect.Effect<void>
  /** The wait that an outcome asks for, in milliseconds. */
  waitAskedBy(call: Call, outcome: Outcome): number
}
