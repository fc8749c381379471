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

/** What other libraries call our options. By its letters alone, `MaxRetryAttempts` is nearest to `maxRetryAfter`. */
const elsewhere: ReadonlyArray<readonly [RegExp, string]> = [
  [/^(max)?(retry|retries)?(attempts|count)$|^(retries|tries|maxtries)$/, "maxRetries"],
  [/^maxhedgedattempts$/, "maxHedges"],
  [/^(permitlimit|maxconcurrentcalls|capacity)$/, "limit"],
  [/^(resettimeout|halfopenafter|waitdurationinopenstate)$/, "breakDuration"],
  [/^bulkhead$/, "concurrency"],
  [/^volumethreshold$/, "minimumThroughput"]
]

/** The name that takes the fewest edits for its length. Unless it must be `within` a share of edits, one that holds the other counts as close. */
export const nearest = (given: string, names: Iterable<string>, within: number = Infinity): string | undefined => {
  const a = fold(given.slice(0, longestCompared))
  const ours = elsewhere.find(([pattern]) => pattern.test(a))?.[1]
  let best: string | undefined
  let least = within
  for (const name of names) {
    if (name === ours) return name
    const b = fold(name.slice(0, longestCompared))
    const isPart = within === Infinity && (a.includes(b) || b.includes(a))
    const score = distance(a, b) / Math.max(a.length, b.length, 1) / (isPart ? 2 : 1)
    if (score < least) [best, least] = [name, score]
  }
  return best
}
