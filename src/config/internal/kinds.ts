/** The strategies that a configuration can name. */
import type { Part } from "../../kernel/call/types.ts"
import { verdictFields } from "../../kernel/outcome/verdict.ts"
import type { Kind } from "../../kernel/strategy/kind.ts"
import { placeFields } from "../../strategies/balancer/kind.ts"
import { keyedSchema } from "../../strategies/keyed/kind.ts"
import { allKinds } from "../../strategies/kinds.ts"
import { type Data, type Fields, fieldsOf, type Shape, steps, text } from "./shape.ts"

export interface BuiltIn {
  readonly shape: Fields
  readonly make: (options: Data) => Part
  /** Throws `InvalidOptions` for options that are each valid but do not go together. It builds no state. */
  readonly check: (options: Data) => unknown
}

// The options that reach a kind's functions have been read by the very schema that describes their parameter.
const builtIn = ({ check, make, required, schema, shorthand }: Kind): BuiltIn => ({
  shape: { ...fieldsOf(schema), ...(shorthand && { shorthand }), ...(required && { required }) },
  make: (options) => make(options as never),
  check: (options) => check?.(options as never)
})

export const builtIns: ReadonlyMap<string, BuiltIn> = new Map(allKinds.map((kind) => [kind.name, builtIn(kind)]))

export const keyedFields: Fields = {
  type: "fields",
  fields: new Map([...fieldsOf(keyedSchema).fields, ["strategies", steps]]),
  required: ["strategies"]
}

const target: Fields = {
  type: "fields",
  fields: new Map([["name", text], ...Object.entries(placeFields)]),
  required: ["name"],
  shorthand: "name"
}

export const balancerFields: Fields = {
  type: "fields",
  fields: new Map<string, Shape>([
    ["name", text],
    ["targets", { type: "list", item: target }],
    ...Object.entries(verdictFields),
    ["each", steps]
  ]),
  required: ["targets"]
}

/** What may follow each kind. `use` names a strategy that the program has attached. */
export const kinds: ReadonlyMap<string, Shape> = new Map<string, Shape>([
  ...[...builtIns].map(([kind, { shape }]): [string, Shape] => [kind, shape]),
  ["keyed", keyedFields],
  ["balancer", balancerFields],
  ["use", text]
])
