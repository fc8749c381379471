/** The vocabulary of option schemas. */
import * as Predicate from "effect/Predicate"
import * as Schema from "effect/Schema"
import type * as SchemaAST from "effect/SchemaAST"
import { millisOf } from "./durations.ts"

export interface Range {
  readonly min?: number
  /** Like `min`, without the bound itself. */
  readonly above?: number
  readonly max?: number
  readonly integer?: boolean
  readonly infinite?: boolean
}

/** How an option is written as data. Every leaf schema has one, as its `form` annotation. */
export type Form =
  | { readonly type: "number" | "duration"; readonly range: Range }
  | { readonly type: "choice"; readonly values: ReadonlyArray<string> }
  | { readonly type: "boolean" | "string" | "tags" | "code" }

export type Leaf = Schema.declare<unknown>

const leaf = (form: Form, expected: string, accepts: (value: unknown) => boolean): Leaf =>
  Schema.declare((value): value is unknown => accepts(value), { expected, form, accepts })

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

export const formOf = (ast: SchemaAST.AST): Form | undefined => ast.annotations?.["form"] as Form | undefined

export const expectationOf = (ast: SchemaAST.AST): string => {
  const expected = ast.annotations?.["expected"]
  return typeof expected === "string" ? expected : ast._tag === "Arrays" ? "a list" : "an object"
}

/** Data, or in code also something else. */
export const orCode = (data: Leaf, expected: string, accepts: (value: unknown) => boolean): Leaf => {
  const isData = Schema.is(data)
  return leaf(formOf(data.ast)!, `${expectationOf(data.ast)}, or ${expected}`, (u) => accepts(u) || isData(u))
}

export const orFunction = (data: Leaf): Leaf => orCode(data, "a function", Predicate.isFunction)

export const boolean: Leaf = leaf({ type: "boolean" }, "true or false", Predicate.isBoolean)
export const text: Leaf = leaf({ type: "string" }, "a text that is not empty", (u) => Predicate.isString(u) && u !== "")
export const callback: Leaf = code("a function", Predicate.isFunction)
export const ratio: Leaf = number({ above: 0, max: 1 })
export const count: Leaf = number({ min: 1, integer: true })
export const period: Leaf = duration({ above: 0 })

const isTagList = (value: unknown): boolean => Array.isArray(value) && value.every(Predicate.isString)

export const tags: Leaf = orFunction(leaf({ type: "tags" }, "a list of error tags", isTagList))
export const handle: Leaf = orCode(tags, '"retryable"', (value) => value === "retryable")

type Field = Schema.Codec<unknown, unknown>
export type Options = Schema.Codec<object, object>

/** A struct's fields, in the form in which `validate` looks them up. */
export interface Layout {
  readonly fields: ReadonlyMap<PropertyKey, SchemaAST.AST>
  readonly required: ReadonlyArray<PropertyKey>
}

export const struct = (optional: Record<string, Field>, required: Record<string, Field> = {}): Options => {
  const fields = new Map(Object.entries({ ...required, ...optional }).map(([key, { ast }]) => [key, ast]))
  const layout: Layout = { fields, required: Object.keys(required) }
  return Schema.Struct({
    ...required,
    ...Object.fromEntries(Object.entries(optional).map(([key, field]) => [key, Schema.optionalKey(field)]))
  }).annotate({ layout })
}

export const layoutOf = (ast: SchemaAST.Objects): Layout => ast.annotations!["layout"] as Layout

export const list = (item: Field): Field => Schema.Array(item)

export const accepts = (field: Field): ((value: unknown) => boolean) => Schema.is(field)
