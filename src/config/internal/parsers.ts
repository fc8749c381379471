/** One parser for each format. Each throws an error that says where the text is wrong. */
import { type Expression, parseExpressionAt, type Property } from "acorn"
import * as Json5 from "effect/encoding/Json5"
import * as Toml from "effect/encoding/Toml"
import * as Result from "effect/Result"
import * as Yaml from "js-yaml"
import { flawOf, maxValues } from "./limits.ts"
import type { Path, Problems } from "./problems.ts"

/** Repeats do not count towards the size of the data, so they need a bound of their own. */
const mostRepeats = 1000

/** JSON5's parser keeps the last of two equal keys and says nothing. The syntax tree still has both. */
const noteRepeats = (node: Expression, path: Path, problems: Problems): void => {
  // Valid JSON5 has no spread, no hole and no computed key.
  if (node.type === "ArrayExpression")
    node.elements.forEach((item, index) => noteRepeats(item as Expression, [...path, index], problems))
  if (node.type !== "ObjectExpression") return
  const seen = new Set<string>()
  for (const { key, value } of node.properties as ReadonlyArray<Property>) {
    const name = key.type === "Identifier" ? key.name : String(Reflect.get(key, "value"))
    if (seen.has(name) && problems.count < mostRepeats) problems.add([...path, name], "duplicate key")
    seen.add(name)
    noteRepeats(value, [...path, name], problems)
  }
}

const json = (text: string, problems: Problems): unknown => {
  const data = Result.getOrThrow(Json5.parse(text))
  if (flawOf(data) === undefined) noteRepeats(parseExpressionAt(text, 0, { ecmaVersion: 2022 }), [], problems)
  return data
}

// js-yaml 4, since 5 refuses the usual `]` or `}` in the column of its key. Its typings lack `types` and the limits.
const yaml = (text: string): unknown => {
  const schema = Yaml.CORE_SCHEMA.extend({ implicit: [Reflect.get(Yaml, "types").merge] })
  const options = { schema, maxTotalMergeKeys: maxValues }
  // A `---` at either end leaves an empty document.
  const documents = Yaml.loadAll(text, null, options).filter((document) => document !== null)
  if (documents.length > 1) throw new Error(`expected one document, found ${documents.length} with --- between them`)
  return documents[0]
}

const toml = (text: string): unknown => Result.getOrThrow(Toml.parse(text))

export const parsers = { json, yaml, toml }

/** Every parser ends its reason with the place. */
export const lineIn = (reason: string): string | undefined => / at (line \d+)(, column \d+)?$/.exec(reason)?.[1]

/** js-yaml's own message goes on to quote the lines around the fault. */
export const reasonOf = (error: unknown): string =>
  error instanceof Yaml.YAMLException ? `${error.reason} at line ${error.mark.line + 1}` : (error as Error).message
