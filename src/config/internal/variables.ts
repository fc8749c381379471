/** Everything that Effect's `ConfigProvider` holds under a prefix, as a flat list. */
import * as ConfigProvider from "effect/ConfigProvider"
import * as Effect from "effect/Effect"
import { configCase } from "effect/String"
import type { InvalidConfig } from "../Errors.ts"
import { maxDepth, maxValues } from "./limits.ts"
import { quote, refuse } from "./problems.ts"

export interface Variable {
  readonly name: string
  /** Its path below the prefix. The environment breaks `MAX_RETRIES` into two words, other providers do not. */
  readonly words: ReadonlyArray<string>
  /** A text, an empty object or list, or `null` for a key with no value. */
  readonly value: unknown
}

const maxWords = 4 * maxDepth

export const variablesUnder = (prefix: string): Effect.Effect<ReadonlyArray<Variable>, InvalidConfig> =>
  Effect.gen(function* () {
    const provider = yield* ConfigProvider.ConfigProvider
    const load = (path: ConfigProvider.Path): Effect.Effect<ConfigProvider.Node | undefined, InvalidConfig> =>
      Effect.catch(provider.load(path), ({ message }) => refuse(`${quote(prefix)} cannot be read: ${message}`))
    const asGiven = yield* load([prefix])
    const root = asGiven === undefined || asGiven._tag === "Value" ? configCase(prefix).split("_") : [prefix]
    const variables: Array<Variable> = []
    let loads = 0

    const visit = (path: ConfigProvider.Path): Effect.Effect<void, InvalidConfig> =>
      Effect.gen(function* () {
        const node = yield* load(path)
        const words = path.slice(root.length).map(String)
        const add = (value: unknown): unknown => variables.push({ name: path.join("_"), words, value })
        // The environment has a list wherever the next word is a number, and that list has gaps.
        if (node === undefined && words.length > 0 && typeof path.at(-1) === "string") add(null)
        if (node === undefined) return
        if (node.value !== undefined) add(node.value)
        if (node._tag === "Value") return
        const size = node._tag === "Array" ? node.length : node.keys.size
        if ((loads += size) > maxValues || words.length > maxWords) {
          return yield* refuse(`${quote(path.join("_"))} holds too many values, or too high an index`)
        }
        if (size === 0 && words.length > 0) add(node._tag === "Array" ? [] : {})
        for (const key of node._tag === "Array" ? Array(size).keys() : node.keys) yield* visit([...path, key])
      })

    yield* visit(root)
    return variables
  })
