/** How large a configuration may be. */
import * as Predicate from "effect/Predicate"

export const maxBytes = 1_000_000
export const maxDepth = 32
export const maxValues = 100_000
/** In one list. A call passes through them all on the stack. */
export const maxStrategies = 100

export const tooLarge = "it is larger than 1 MB"
export const tooDeep = `it is nested more than ${maxDepth} levels deep`

/** What is wrong with the size of parsed data. An alias counts each time it is used, and the walk ends at the limit. */
export const excessOf = (data: unknown): string | undefined => {
  let [values, letters] = [0, 0]
  const visit = (value: unknown, depth: number): string | undefined => {
    if (++values > maxValues) return "it holds more than 100,000 values, with aliases expanded"
    if (typeof value === "string") letters += value.length
    if (letters > maxBytes) return `${tooLarge}, with aliases expanded`
    if (!Predicate.isObjectKeyword(value)) return undefined
    if (depth > maxDepth) return tooDeep
    for (const [key, inner] of Object.entries(value)) {
      if (!Array.isArray(value)) letters += key.length
      const excess = visit(inner, depth + 1)
      if (excess !== undefined) return excess
    }
    return undefined
  }
  return visit(data, 1)
}
