/** Writes config.schema.json from the strategies' option schemas. Run it with `npx tsx scripts/config-schema.ts`. */
import { writeFileSync } from "node:fs"
import { fileURLToPath } from "node:url"
import { document } from "../src/config/internal/document.ts"
import { kinds } from "../src/config/internal/kinds.ts"
import { maxStrategies } from "../src/config/internal/limits.ts"
import { budgetFields, type Fields, type Shape } from "../src/config/internal/shape.ts"
import { expectationOf } from "../src/config/internal/values.ts"
import type { Form, Range } from "../src/kernel/options.ts"

type Json = Record<string, unknown>

const ref = (name: string): Json => ({ $ref: `#/definitions/${name}` })

const amount = String.raw`(\d+(\.\d+)?|\.\d+)`
const unit =
  "(ns|[uµ]s|ms|[smhdw]|(nano|micro|milli)(second)?s?|m?secs?|seconds?|mins?|minutes?|hrs?|hours?|days?|weeks?)"
const durations = [
  `(${amount} *${unit} *)+`,
  `P(?=.)(${amount}W)?(${amount}D)?(T(?=.)(${amount}H)?(${amount}M)?(${amount}S)?)?`,
  String.raw`(\d+\.)?\d+:[0-5]\d:[0-5]\d(\.\d+)?`
]

const infinite = (range: Range): Array<Json> => (range.infinite ? [{ const: "infinite" }] : [])

const waysToWrite = (form: Form): Array<Json> => {
  switch (form.type) {
    case "number": {
      const { above, integer, max, min } = form.range
      const type = integer ? "integer" : "number"
      return [{ type, minimum: min, exclusiveMinimum: above, maximum: max }, ...infinite(form.range)]
    }
    case "duration":
      return [ref("duration"), ...(form.range.min === 0 ? [{ const: 0 }] : []), ...infinite(form.range)]
    case "choice":
      return [{ enum: form.values }]
    case "boolean":
      return [{ type: "boolean" }]
    case "tags":
      return [{ type: "array", items: { anyOf: [ref("name"), { type: "integer" }] } }, ref("name"), { type: "integer" }]
    case "string":
    case "secret":
    case "code":
      return [ref("name")]
  }
}

const objectOf = ({ fields, required }: Fields): Json => ({
  type: "object",
  properties: Object.fromEntries([...fields].map(([name, shape]) => [name, schemaOf(shape)])),
  required: required.length === 0 ? undefined : required,
  additionalProperties: false
})

const schemaOf = (shape: Shape): Json => {
  switch (shape.type) {
    case "value": {
      const anyOf = [
        ...waysToWrite(shape.form),
        ...(shape.form.type === "duration" && shape.accepts(false) ? [{ const: false }] : []),
        ...(shape.form.type === "number" && shape.accepts(true) ? [{ type: "boolean" }] : []),
        ...(shape.form.type === "string" ? [] : [ref("attached")])
      ]
      return { description: expectationOf(shape.form), anyOf }
    }
    case "fields":
      if (shape.switchable) return { anyOf: [objectOf(shape), { type: "boolean" }] }
      return shape.shorthand === undefined
        ? objectOf(shape)
        : { anyOf: [objectOf(shape), ...waysOfShorthand(shape.fields.get(shape.shorthand))] }
    case "list":
      if (shape.switchable) return { anyOf: [schemaOf({ type: "list", item: shape.item }), { type: "boolean" }] }
      return {
        type: "array",
        items: schemaOf(shape.item),
        maxItems: shape.item.type === "step" ? maxStrategies : undefined
      }
    case "named":
      return { type: "object", additionalProperties: schemaOf(shape.item) }
    case "budget":
      return { anyOf: [objectOf(budgetFields), ref("name"), ref("attached")] }
    case "step":
      return ref("strategy")
  }
}

const waysOfShorthand = (shape: Shape | undefined): Array<Json> =>
  shape?.type === "value" ? waysToWrite(shape.form) : []

/** A rate limiter needs one of two sets of options, which its schema leaves to a later check. */
const needsNothing = (kind: string, shape: Shape): boolean =>
  shape.type === "fields" && shape.required.length === 0 && kind !== "rateLimiter"

const strategy = (): Json => ({
  anyOf: [
    { enum: [...kinds].filter(([kind, shape]) => needsNothing(kind, shape)).map(([kind]) => kind) },
    ...[...kinds].map(([kind, shape]) => ({
      type: "object",
      properties: {
        [kind]: needsNothing(kind, shape) ? { anyOf: [schemaOf(shape), { type: "null" }] } : schemaOf(shape)
      },
      required: [kind],
      additionalProperties: false
    }))
  ]
})

export const configSchema = (): string => {
  const schema = {
    $schema: "http://json-schema.org/draft-07/schema#",
    title: "effect-resilience pipelines",
    ...objectOf({ ...document, required: [] }),
    minProperties: 1,
    patternProperties: { "^x-": {} },
    definitions: {
      name: { type: "string", minLength: 1 },
      duration: { type: "string", pattern: `^(${durations.join("|")})$` },
      attached: { type: "object", properties: { use: ref("name") }, required: ["use"], additionalProperties: false },
      strategy: strategy()
    }
  }
  return `${JSON.stringify(schema, undefined, 2)}\n`
}

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  writeFileSync(new URL("../config.schema.json", import.meta.url), configSchema())
}
