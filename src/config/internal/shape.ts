/** The grammar of a configuration. The reader, the overrides and the JSON Schema all walk it. */
import * as Predicate from "effect/Predicate"
import * as Schema from "effect/Schema"
import * as SchemaAST from "effect/SchemaAST"
import * as Options from "../../kernel/options.ts"
import { budgetField } from "../../strategies/budget/store.ts"
import { budgetSchema } from "../../strategies/budget/kind.ts"

/** One option. */
export interface Value {
  readonly type: "value"
  readonly form: Options.Form
  /** What the strategy takes from code, and a test for it. */
  readonly expected: string
  readonly accepts: (value: unknown) => boolean
}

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
  | { readonly type: "list"; readonly item: Shape }
  /** Entries under names of the user's own. */
  | { readonly type: "named"; readonly item: Shape }
  /** A budget's options, or the name of a shared one. */
  | { readonly type: "budget" }
  /** One strategy: its kind as the only key, and its options as the value. */
  | { readonly type: "step" }

export type Data = Readonly<Record<string, unknown>>

export const valueOf = ({ ast }: { readonly ast: SchemaAST.AST }): Value => ({
  type: "value",
  form: Options.formOf(ast) ?? { type: "code" },
  expected: Options.expectationOf(ast),
  accepts: Schema.is(Schema.make<Schema.Codec<unknown>>(ast))
})

const shapeOf = (ast: SchemaAST.AST): Shape => {
  if (ast._tag === "Objects") return fieldsOf({ ast })
  if (ast._tag === "Arrays") return { type: "list", item: shapeOf(ast.rest[0]!) }
  // Making a field optional copies its node, but not its annotations.
  return Options.formOf(ast) === Options.formOf(budgetField.ast) ? { type: "budget" } : valueOf({ ast })
}

/** The fields of a strategy's own option schema. */
export const fieldsOf = ({ ast }: { readonly ast: SchemaAST.AST }): Fields => {
  const fields = ast._tag === "Objects" ? ast.propertySignatures : []
  return {
    type: "fields",
    fields: new Map(fields.map(({ name, type }) => [String(name), shapeOf(type)])),
    required: fields.filter(({ type }) => !SchemaAST.isOptional(type)).map(({ name }) => String(name))
  }
}

export const budgetFields: Fields = fieldsOf(budgetSchema)
export const text: Value = valueOf(Options.text)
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
