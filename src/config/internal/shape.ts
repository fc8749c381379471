/** The grammar of a configuration. The reader, the overrides and the JSON Schema all walk it. */
import * as Predicate from "effect/Predicate"
import * as Options from "../../kernel/options.ts"
import { budgetField } from "../../strategies/budget/store.ts"
import { budgetSchema } from "../../strategies/budget/kind.ts"

/** One option. */
export type Value = Options.Leaf

export interface Fields {
  readonly type: "fields"
  readonly fields: ReadonlyMap<string, Shape>
  readonly required: ReadonlyArray<string>
  /** The field that a lone value stands for, as in `timeout: 2s`. */
  readonly shorthand?: string
  /** Whether `false` may stand in its place, and `true` for its defaults. */
  readonly switchable?: true
}

export type Shape =
  | Value
  | Fields
  /** With `switchable`, `true` may stand for all and `false` for none. */
  | { readonly type: "list"; readonly item: Shape; readonly switchable?: true }
  /** Entries under names of the user's own. */
  | { readonly type: "named"; readonly item: Shape }
  /** A budget's options, or the name of a shared one. */
  | { readonly type: "budget" }
  /** One strategy: its kind as the only key, and its options as the value. */
  | { readonly type: "step" }

export type Data = Readonly<Record<string, unknown>>

const shapeOf = (field: Options.Field): Shape => {
  if (field.type === "fields") return fieldsOf(field)
  if (field.type === "list") return { type: "list", item: shapeOf(field.item) }
  return field === budgetField ? { type: "budget" } : field
}

/** The fields of a strategy's own option schema. */
export const fieldsOf = (schema: Options.Options): Fields => ({
  ...schema,
  fields: new Map(Array.from(schema.fields, ([name, field]) => [name, shapeOf(field)]))
})

export const budgetFields: Fields = fieldsOf(budgetSchema)
export const text: Value = Options.text
export const steps: Shape = { type: "list", item: { type: "step" } }

/** A mapping, as opposed to a date or an instance of a class. */
export const isData = (value: unknown): value is Data =>
  Predicate.isObject(value) && [Object.prototype, null].includes(Object.getPrototypeOf(value))

/** The name in a `{ use: name }` that has been read. */
export const referenceIn = (value: unknown): string | undefined =>
  isData(value) && typeof value["use"] === "string" ? value["use"] : undefined

/** The kind and the options of a step that has been read. */
export const entryOf = (step: unknown): readonly [kind: string, options: unknown] =>
  (isData(step) ? Object.entries(step)[0] : undefined) ?? ["", undefined]
