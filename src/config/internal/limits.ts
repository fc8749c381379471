/** How large a configuration may be, and what else rules out its data as a whole. */
import * as Predicate from "effect/Predicate"
import { quote } from "./problems.ts"

export const maxBytes = 1_000_000
export const maxDepth = 32
export const maxValues = 100_000
/** In one list. A call passes through them all on the stack. */
export const maxStrategies = 100

export const tooLarge = "it is larger than 1 MB"

/** An alias counts each time it is used, and the walk ends at the first flaw. */
export const flawOf = (data: unknown): string | undefined => {
  let [values, letters] = [0, 0]
  const read = (text: string): string | undefined => {
    if ((letters += text.length) > maxBytes) return `${tooLarge}, with aliases expanded`
    // A decoder puts this in place of bytes that are not UTF-8. In a comment it does no harm.
    return text.includes("\uFFFD") ? `${quote(text)} is not valid UTF-8; save the file as UTF-8` : undefined
  }
  const visit = (value: unknown, depth: number): string | undefined => {
    if (++values > maxValues) return "it holds more than 100,000 values, with aliases expanded"
    if (typeof value === "string") return read(value)
    if (!Predicate.isObjectKeyword(value)) return undefined
    if (depth > maxDepth) return `it is nested more than ${maxDepth} levels deep`
    for (const [key, inner] of Object.entries(value)) {
      const flaw = (Array.isArray(value) ? undefined : read(key)) ?? visit(inner, depth + 1)
      if (flaw !== undefined) return flaw
    }
    return undefined
  }
  return visit(data, 1)
}
