/** The check that turns a bad option into `InvalidOptions`. */
import * as Duration from "effect/Duration"
import * as Predicate from "effect/Predicate"
import type * as SchemaAST from "effect/SchemaAST"
import * as SchemaIssue from "effect/SchemaIssue"
import * as SchemaParser from "effect/SchemaParser"
import { InvalidOptions } from "../errors.ts"
import { millisOf } from "./durations.ts"
import { expectationOf, layoutOf, type Options } from "./schemas.ts"

const show = (value: unknown): string => {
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

/**
 * Copies a value without its `undefined` options, which count as left out, and notes whether the schema's leaves accept
 * it. A stateless strategy is often built for each call, and Schema's parser would make such a call 40% slower.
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

export const notAStrategy = (owner: string, option: string, value: unknown): InvalidOptions =>
  invalid(owner, option, value, "a Strategy: `yield*` one that has state first, and take `.protect` of a service")
