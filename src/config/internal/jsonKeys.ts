/** JSON parsers keep the last of two equal keys and say nothing. This finds them. */
import * as Json5 from "effect/encoding/Json5"
import * as Result from "effect/Result"
import { maxDepth } from "./limits.ts"
import type { Path } from "./problems.ts"

// A comment or a string that is never closed is one token too, so that no text is scanned twice.
const tokens =
  /\/\/.*|\/\*[^]*?(?:\*\/|$)|"[^"\\]*(?:\\[^][^"\\]*)*"?|'[^'\\]*(?:\\[^][^'\\]*)*'?|[{}[\]:,]|[^\s{}[\]:,/]+/g

/** Repeats do not count towards the size of the data, so they need a bound of their own. */
const mostRepeats = 1000

/** An object or a list that is open, and the member that is being read. */
interface Open {
  readonly keys: Set<string>
  at: string | number
}

const keyOf = (token: string): string => {
  if (token.includes("\\")) return Object.keys(Result.getOrElse(Json5.parse(`{${token}:0}`), () => ({})) ?? {})[0] ?? ""
  return /^["']/.test(token) ? token.slice(1, -1) : token
}

/** The paths of repeated keys, or `undefined` as soon as the text is nested too deeply. */
export const repeatedKeys = (text: string): ReadonlyArray<Path> | undefined => {
  const repeated: Array<Path> = []
  const stack: Array<Open> = []
  let previous = ""
  for (const [token] of text.matchAll(tokens)) {
    if (token.startsWith("/")) continue
    const open = stack.at(-1)
    if (token === "{" || token === "[") stack.push({ keys: new Set(), at: token === "[" ? 0 : "" })
    else if (token === "}" || token === "]") stack.pop()
    else if (token === "," && typeof open?.at === "number") open.at++
    else if (token === ":" && open !== undefined) {
      open.at = keyOf(previous)
      if (open.keys.has(open.at) && repeated.length < mostRepeats) repeated.push(stack.map(({ at }) => at))
      open.keys.add(open.at)
    }
    if (stack.length > maxDepth) return undefined
    previous = token
  }
  return repeated
}
