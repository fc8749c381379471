/** Names as people type them. */

/** The same for `maxRetries`, `max-retries`, `max_retries` and `MAX RETRIES`. */
export const fold = (name: string): string => name.toLowerCase().replace(/[^\p{L}\p{N}]/gu, "")

/** The one of `names` that `given` is a spelling of. Only case and separators may differ. */
export const spelled = (given: string, names: Iterable<string>): string | undefined => {
  const letters = given.toLowerCase().replace(/[\s_-]/g, "")
  for (const name of names) if (name.toLowerCase() === letters) return name
  return undefined
}

const distance = (a: string, b: string): number => {
  let row = Array.from({ length: b.length + 1 }, (_, j) => j)
  for (let i = 0; i < a.length; i++) {
    const next = [i + 1]
    for (let j = 0; j < b.length; j++) {
      next.push(Math.min(row[j]! + (a[i] === b[j] ? 0 : 1), row[j + 1]! + 1, next[j]! + 1))
    }
    row = next
  }
  return row[b.length]!
}

/** Comparing more letters than this finds no better guess, and would let a long key cost a long time. */
const longestCompared = 40

/** The name that takes the fewest edits for its length. One that holds the other counts as close. */
export const nearest = (given: string, names: Iterable<string>): string | undefined => {
  const a = fold(given.slice(0, longestCompared))
  let best: string | undefined
  let least = Infinity
  for (const name of names) {
    const b = fold(name.slice(0, longestCompared))
    const score = distance(a, b) / Math.max(a.length, b.length, 1) / (a.includes(b) || b.includes(a) ? 2 : 1)
    if (score < least) [best, least] = [name, score]
  }
  return best
}
