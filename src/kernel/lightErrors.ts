/**
 * The two errors that Retry can raise, without Schema, which would be most of its bundle. `errors.ts` puts the public
 * classes in their place when it is loaded. So a program that can name a class always gets instances of it.
 */
import * as Data from "effect/Data"
import type * as Errors from "./errors.ts"

export const nameOf = ({ pipeline, strategy }: Errors.Source): string =>
  pipeline === undefined ? `"${strategy}"` : `"${strategy}" in pipeline "${pipeline}"`

type Exhaustion = Pick<Errors.RetryExhausted, "source" | "attempts" | "cause">
type Misuse = Pick<Errors.InvalidOptions, "strategy" | "problems">

export const gaveUp = ({ attempts, source }: Exhaustion): string =>
  `Retry ${nameOf(source)} gave up after ${attempts} ${attempts === 1 ? "attempt" : "attempts"}`

export const listProblems = ({ problems, strategy }: Misuse): string =>
  `Invalid options for ${strategy}: ${problems.map(({ expected, option, value }) => `${option} is ${value}, expected ${expected}`).join("; ")}`

export const classes: {
  RetryExhausted: { new (props: Exhaustion): Errors.RetryExhausted; readonly identifier: string }
  InvalidOptions: new (props: Misuse) => Errors.InvalidOptions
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
