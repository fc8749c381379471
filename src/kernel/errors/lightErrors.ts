/**
 * The two errors that Retry can raise, without Schema, which would be most of its bundle. `errors.ts` puts the public
 * classes in their place when it is loaded. So a program that can name a class always gets instances of it.
 */
import type * as Cause from "effect/Cause"
import * as Data from "effect/Data"

/** Who raised a rejection or reported an event. */
export interface Source {
  readonly pipeline?: string
  readonly strategy: string
}

interface Exhaustion {
  readonly source: Source
  readonly attempts: number
  readonly cause?: unknown
}

interface Misuse {
  readonly strategy: string
  readonly problems: ReadonlyArray<{ readonly option: string; readonly value: string; readonly expected: string }>
}

export const nameOf = ({ pipeline, strategy }: Source): string =>
  pipeline === undefined ? `"${strategy}"` : `"${strategy}" in pipeline "${pipeline}"`

export const gaveUp = ({ attempts, source }: Exhaustion): string =>
  `Retry ${nameOf(source)} gave up after ${attempts} ${attempts === 1 ? "attempt" : "attempts"}`

export const listProblems = ({ problems, strategy }: Misuse): string =>
  `Invalid options for ${strategy}: ${problems.map(({ expected, option, value }) => `${option} is ${value}, expected ${expected}`).join("; ")}`

export const classes: {
  RetryExhausted: { new (props: Exhaustion): Cause.YieldableError & Exhaustion; readonly identifier: string }
  InvalidOptions: new (props: Misuse) => Cause.YieldableError & Misuse & { readonly _tag: "InvalidOptions" }
} = {
  RetryExhausted: class extends Data.TaggedError("RetryExhausted")<Exhaustion> {
    static readonly identifier = "RetryExhausted"
    override get message(): string {
      return gaveUp(this)
    }
  },
  InvalidOptions: class extends Data.TaggedError("InvalidOptions")<Misuse> {
    override get message(): string {
      return listProblems(this)
    }
  }
}
