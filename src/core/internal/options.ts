/** The vocabulary of option schemas, and the check that turns a bad option into `InvalidOptions`. */
import * as Duration from "effect/Duration"
import * as Option from "effect/Option"
import * as Predicate from "effect/Predicate"
import * as Schema from "effect/Schema"
import type * as SchemaAST from "effect/SchemaAST"
import * as SchemaIssue from "effect/SchemaIssue"
import * as SchemaParser from "effect/SchemaParser"
import { InvalidOptions } from "../Errors.ts"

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

const durationUnits = ["weeks", "days", "hours", "minutes", "seconds", "milliseconds", "microseconds", "nanoseconds"]

/** The milliseconds of a `Duration.Input`, and NaN for anything else. Effect itself reads NaN and `{ ms: 5 }` as zero. */
export const millisOf = (input: unknown): number => {
  if (typeof input === "number") return input
  if (Duration.isDuration(input)) return Duration.toMillis(input)
  if (Array.isArray(input)) {
    if (input.some(Number.isNaN)) return NaN
  } else if (Predicate.isObject(input)) {
    const parts = Object.entries(input).filter(([, amount]) => amount !== undefined)
    const sound = parts.every(([unit, n]) => durationUnits.includes(unit) && typeof n === "number" && !Number.isNaN(n))
    if (parts.length === 0 || !sound) return NaN
  }
  // `fromInput` checks at run time what is left of the type.
  return Option.match(Duration.fromInput(input as Duration.Input), { onNone: () => NaN, onSome: Duration.toMillis })
}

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
export const handle: Leaf = orFunction(
  leaf({ type: "tags" }, "a list of error tags", (u) => Array.isArray(u) && u.every(Predicate.isString))
)

type Field = Schema.Codec<unknown, unknown>
export type Options = Schema.Codec<object, object>

export const struct = (optional: Record<string, Field>, required: Record<string, Field> = {}): Options =>
  Schema.Struct({
    ...required,
    ...Object.fromEntries(Object.entries(optional).map(([key, field]) => [key, Schema.optionalKey(field)]))
  })

export const show = (value: unknown): string => {
  if (value === undefined) return "missing"
  if (typeof value === "function") return "a function"
  if (Duration.isDuration(value)) return Duration.format(value)
  if (typeof value === "string") return JSON.stringify(value)
  if (Array.isArray(value)) return value.length === 0 ? "an empty list" : "a list"
  if (!Predicate.isObject(value)) return `${value as number}`
  const fields = Object.entries(value).map(([key, n]) => (typeof n === "number" ? `${key}: ${n}` : `${key}: …`))
  return `{ ${fields.join(", ")} }`
}

export const invalid = (strategy: string, option: string, value: unknown, expected: string): InvalidOptions =>
  new InvalidOptions({ strategy, problems: [{ option, value: show(value), expected }] })

const problemAt = (
  root: SchemaAST.AST,
  input: unknown,
  path: ReadonlyArray<string>
): InvalidOptions["problems"][number] => {
  const option = path.join(".") || "the argument"
  let ast = root
  let value = input
  for (const key of path) {
    value = Predicate.hasProperty(value, key) ? value[key] : undefined
    const fields = ast._tag === "Objects" ? ast.propertySignatures : []
    const inner = ast._tag === "Arrays" ? ast.rest[0] : fields.find((field) => field.name === key)?.type
    if (inner === undefined) {
      const known = fields.map((field) => String(field.name)).join(", ")
      return { option, value: "not an option", expected: `one of ${known}` }
    }
    ast = inner
  }
  return { option, value: show(value), expected: expectationOf(ast) }
}

interface Layout {
  readonly fields: ReadonlyMap<PropertyKey, SchemaAST.AST>
  readonly required: ReadonlyArray<PropertyKey>
}

const layouts = new WeakMap<SchemaAST.Objects, Layout>()

const layoutOf = (ast: SchemaAST.Objects): Layout => {
  let layout = layouts.get(ast)
  if (layout === undefined) {
    const fields = new Map(ast.propertySignatures.map(({ name, type }) => [name, type]))
    const required = ast.propertySignatures.filter(({ type }) => !type.context?.isOptional).map(({ name }) => name)
    layouts.set(ast, (layout = { fields, required }))
  }
  return layout
}

/**
 * Copies a value without its `undefined` options, which count as left out, and notes whether the schema's leaves accept
 * it. A stateless strategy is often built for each call, and this walk costs a fraction of Schema's parser.
 */
const sift = (ast: SchemaAST.AST | undefined, value: unknown, verdict: { sound: boolean }): unknown => {
  if (ast?._tag === "Arrays" && Array.isArray(value))
    return Array.from(value, (item) => sift(ast.rest[0], item, verdict))
  if (ast?._tag !== "Objects" || !Predicate.isObject(value)) {
    const accepts = ast?.annotations?.["accepts"]
    verdict.sound &&= typeof accepts === "function" && accepts(value) === true
    return value
  }
  const { fields, required } = layoutOf(ast)
  const given: Record<string, unknown> = {}
  for (const key of Object.keys(value)) {
    if (value[key] !== undefined) given[key] = sift(fields.get(key), value[key], verdict)
  }
  for (const key of required) verdict.sound &&= key in given
  return given
}

/**
 * Returns the options that were given, or throws `InvalidOptions` with every problem. `O` is the type that the schema
 * checks: this is where options lose their type parameters.
 */
export const validate = <O>(strategy: string, schema: Options, options: unknown): O => {
  const verdict = { sound: true }
  const given = sift(schema.ast, options, verdict)
  if (verdict.sound) return given as O
  const result = SchemaParser.decodeUnknownResult(schema)(given, { errors: "all", onExcessProperty: "error" })
  if (result._tag === "Success") return given as O
  const { issues } = SchemaIssue.makeFormatterStandardSchemaV1()(result.failure)
  const paths = issues.map(({ path = [] }) => path.map((key) => String(typeof key === "object" ? key.key : key)))
  throw new InvalidOptions({ strategy, problems: paths.map((path) => problemAt(schema.ast, given, path)) })
}

/** Checks a duration that a user's function returned during a call. */
export const returnedMillis = (strategy: string, option: string, value: unknown): number => {
  const millis = millisOf(value)
  if (Number.isNaN(millis)) throw invalid(strategy, `the result of ${option}`, value, "a duration")
  return millis
}

/** For an option that takes a duration or a function: the function, or the milliseconds. */
export const millisOr = <F extends (...args: Array<never>) => unknown>(input: Duration.Input | F): number | F =>
  typeof input === "function" ? input : millisOf(input)

export const list = (item: Field): Field => Schema.Array(item)

export const accepts = (field: Field): ((value: unknown) => boolean) => Schema.is(field)
