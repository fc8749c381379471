/** The vocabulary of option schemas. They are plain data and not Effect's Schema, which would be most of a small bundle. */
import * as Predicate from "effect/Predicate"
import * as Redacted from "effect/Redacted"
import { isStatus } from "../errors/fields.ts"
import { millisOf } from "./durations.ts"

export interface Range {
  readonly min?: number
  /** Like `min`, without the bound itself. */
  readonly above?: number
  readonly max?: number
  readonly integer?: boolean
  readonly infinite?: boolean
}

/** How an option is written as data.  */
export type Form =
  | { readonly type: "number" | "duration"; readonly range: Range }
  | { readonly type: "choice"; readonly values: ReadonlyArray<string> }
  | { readonly type: "boolean" | "string" | "secret" | "tags" | "code" }

export interface Leaf {
  readonly type: "value"
  readonly form: Form
  /** What it takes, in words, and the test for that. */
  readonly expected: string
  readonly accepts: (value: unknown) => boolean
}

export interface Options {
  readonly type: "fields"
  readonly fields: ReadonlyMap<string, Field>
  readonly required: ReadonlyArray<string>
}

export type Field = Leaf | Options | { readonly type: "list"; readonly item: Field }

const leaf = (form: Form, expected: string, accepts: (value: unknown) => boolean): Leaf => ({
  type: "value",
  form,
  expected,
  accepts
})

const inRange = (value: number, { above, infinite, integer, max, min }: Range): boolean =>
  value === Infinity
    ? infinite === true
    : (integer ? Number.isInteger(value) : Number.isFinite(value)) &&
      value >= (min ?? -Infinity) &&
      value > (above ?? -Infinity) &&
      value <= (max ?? Infinity)

const rangeText = ({ above, infinite, max, min }: Range): string =>
  (above === undefined ? `from ${min}` : `above ${above}`) +
  (max === undefined ? "" : ` up to ${max}`) +
  (infinite ? ", or Infinity" : "")

export const number = (range: Range): Leaf =>
  leaf(
    { type: "number", range },
    `${range.integer ? "an integer" : "a number"} ${rangeText(range)}`,
    (value) => typeof value === "number" && inRange(value, range)
  )

export const duration = (range: Range): Leaf =>
  leaf(
    { type: "duration", range },
    `a duration ${rangeText(range)} (such as "2 seconds", or a number of milliseconds)`,
    (value) => inRange(millisOf(value), range)
  )

export const choice = (...values: ReadonlyArray<string>): Leaf =>
  leaf(
    { type: "choice", values },
    `one of ${values.map((value) => `"${value}"`).join(", ")}`,
    (value) => typeof value === "string" && values.includes(value)
  )

export const code = (expected: string, accepts: (value: unknown) => boolean): Leaf =>
  leaf({ type: "code" }, expected, accepts)

/** Data, or in code also something else. */
export const orCode = (data: Leaf, expected: string, accepts: (value: unknown) => boolean): Leaf =>
  leaf(data.form, `${data.expected}, or ${expected}`, (value) => accepts(value) || data.accepts(value))

export const orFunction = (data: Leaf): Leaf => orCode(data, "a function", Predicate.isFunction)

export const boolean: Leaf = leaf({ type: "boolean" }, "true or false", Predicate.isBoolean)
export const text: Leaf = leaf({ type: "string" }, "a text that is not empty", (u) => Predicate.isString(u) && u !== "")
/** No message may repeat it. */
export const secret: Leaf = leaf({ type: "secret" }, "a text that is not empty", (u) =>
  text.accepts(Redacted.isRedacted(u) ? Redacted.value(u) : u)
)
/** For an option that is checked elsewhere, or that no message may repeat. */
export const anything: Leaf = code("anything", () => true)
export const callback: Leaf = code("a function", Predicate.isFunction)
export const ratio: Leaf = number({ above: 0, max: 1 })
export const count: Leaf = number({ min: 1, integer: true })
export const period: Leaf = duration({ above: 0 })

const isTagList = (value: unknown): boolean =>
  Array.isArray(value) && value.every((item) => Predicate.isString(item) || isStatus(item))

export const tags: Leaf = orFunction(leaf({ type: "tags" }, "a list of error tags, codes and statuses", isTagList))
export const handle: Leaf = orCode(tags, '"retryable"', (value) => value === "retryable")

export const struct = (optional: Record<string, Field>, required: Record<string, Field> = {}): Options => ({
  type: "fields",
  fields: new Map(Object.entries({ ...required, ...optional })),
  required: Object.keys(required)
})

export const list = (item: Field): Field => ({ type: "list", item })
