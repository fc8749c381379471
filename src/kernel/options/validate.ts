/** The check that turns a bad option into `InvalidOptions`. */
import * as Duration from "effect/Duration"
import * as Predicate from "effect/Predicate"
import { InvalidOptions } from "../errors/errors.ts"
import { warnOnce } from "../runtime/log.ts"
import { millisOf } from "./durations.ts"
import type { Field, Options } from "./schemas.ts"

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

type Problems = Array<InvalidOptions["problems"][number]>

const expectationOf = (field: Field): string =>
  field.type === "value" ? field.expected : field.type === "list" ? "a list" : "an object"

const within = (path: string, key: string | number): string => (path === "" ? String(key) : `${path}.${key}`)

/** Copies a value without its `undefined` options, which count as left out, and notes what is wrong with it. */
const sift = (field: Field, value: unknown, path: string, problems: Problems): unknown => {
  if (field.type === "list" && Array.isArray(value)) {
    return Array.from(value, (item, index) => sift(field.item, item, within(path, index), problems))
  }
  if (field.type !== "fields" || !Predicate.isObject(value)) {
    if (field.type === "value" && field.accepts(value)) return value
    return void problems.push({ option: path || "the argument", value: show(value), expected: expectationOf(field) })
  }
  const given: Record<string, unknown> = {}
  for (const key of Object.keys(value)) {
    if (value[key] === undefined) continue
    const inner = field.fields.get(key)
    if (inner !== undefined) given[key] = sift(inner, value[key], within(path, key), problems)
    else
      problems.push({
        option: within(path, key),
        value: "not an option",
        expected: `one of ${[...field.fields.keys()].join(", ")}`
      })
  }
  for (const key of field.required) {
    if (!(key in given))
      problems.push({ option: within(path, key), value: "missing", expected: expectationOf(field.fields.get(key)!) })
  }
  return given
}

/**
 * Returns the options that were given, or throws `InvalidOptions` with every problem. `O` is the type that the schema
 * checks: this is where options lose their type parameters.
 */
export const validate = <O>(strategy: string, schema: Options, options: unknown): O => {
  const problems: Problems = []
  const given = sift(schema, options, "", problems)
  if (problems.length > 0) throw new InvalidOptions({ strategy, problems })
  return given as O
}

export const isValid = (field: Field, value: unknown): boolean => {
  const problems: Problems = []
  sift(field, value, "", problems)
  return problems.length === 0
}

/** Checks a duration that a user's function returned during a call. */
export const returnedMillis = (strategy: string, option: string, value: unknown): number => {
  const millis = millisOf(value)
  if (Number.isNaN(millis)) throw invalid(strategy, `the result of ${option}`, value, "a duration")
  return millis
}

/** The same, where a call has an outcome to lose: it goes on with `instead`, and the mistake is logged. */
export const returnedMillisOr = (strategy: string, option: string, value: unknown, instead: number): number => {
  const millis = millisOf(value)
  if (!Number.isNaN(millis)) return millis
  warnOnce(`The function ${option} of ${strategy} gave no duration, so its result was passed over.`)
  return instead
}

export const notAStrategy = (owner: string, option: string, value: unknown): InvalidOptions =>
  invalid(owner, option, value, "a Strategy: `yield*` one that has state first, and take `.protect` of a service")
