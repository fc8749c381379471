/** What the page may say of a failure. */
import * as Result from "effect/Result"
import { type Summary, summaryOf } from "../../kernel/errors/summary.ts"

/** An error without a tag goes by its name, as it does in the log. A failure may be a proxy that throws. */
export const causeOf = (failure: unknown): Summary =>
  Result.getOrElse(
    Result.try(() => ({ ...(failure instanceof Error && summaryOf({ _tag: failure.name })), ...summaryOf(failure) })),
    () => ({})
  )
