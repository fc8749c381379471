/** The grammar of a whole configuration. */
import { clientFields, pacingSchema } from "../../http/kind.ts"
import { secret } from "../../kernel/options.ts"
import { placeFields } from "../../strategies/balancer/kind.ts"
import { builtIns } from "./kinds.ts"
import { budgetFields, type Fields, fieldsOf, type Shape, steps, text } from "./shape.ts"

/** The parts of an HTTP client that take a strategy's options. */
export const partKinds: Readonly<Record<string, string>> = {
  circuitBreaker: "circuitBreaker",
  concurrency: "bulkhead",
  rateLimiter: "rateLimiter",
  hedging: "hedging",
  retry: "retry"
}

/** The client sets these itself. */
const notForHttp = ["discard", "budget", "wrapExhausted", "action"]

const part = (shape: Fields, ...more: ReadonlyArray<readonly [string, Shape]>): Fields => ({
  ...shape,
  fields: new Map([...[...shape.fields].filter(([name]) => !notForHttp.includes(name)), ...more]),
  switchable: true
})

const alternatives: Shape = { type: "named", item: { type: "list", item: text } }

const target: Fields = {
  type: "fields",
  fields: new Map<string, Shape>([
    ["origin", text],
    ["name", text],
    ...Object.entries(placeFields),
    ["headers", { type: "named", item: secret }]
  ]),
  required: ["origin"],
  shorthand: "origin"
}

export const clientShape: Fields = {
  type: "fields",
  fields: new Map<string, Shape>([
    ...(["preset", "attemptTimeout", "totalTimeout", "idempotent", "replayableStream", "readAhead"] as const).map(
      (name) => [name, clientFields[name]] as const
    ),
    ["key", { ...clientFields.key, form: { type: "code" } }],
    ...Object.entries(partKinds).map(([name, kind]) => {
      const { shape } = builtIns.get(kind)!
      return [name, name === "hedging" ? part(shape, ["alternatives", alternatives]) : part(shape)] as const
    }),
    ["targets", { type: "named", item: { type: "list", item: target } }],
    ["propagate", { type: "list", item: text, switchable: true }],
    ["pacing", part(fieldsOf(pacingSchema))],
    ["budget", part(budgetFields)]
  ]),
  required: []
}

export const document: Fields = {
  type: "fields",
  fields: new Map<string, Shape>([
    ["$schema", text],
    ["budgets", { type: "named", item: budgetFields }],
    ["pipelines", { type: "named", item: steps }],
    ["http", { type: "named", item: clientShape }]
  ]),
  required: ["pipelines"]
}
