/**
 * Results of seeded runs, kept in a file. The bounds that the results must keep are tested elsewhere. These show in review
 * what a change to a rule or a constant does. `RECORD=1 npx vitest run recorded` accepts a change.
 */
import { readFileSync, writeFileSync } from "node:fs"
import { expect } from "vitest"

export const recordedIn = (file: URL) => {
  const results: Record<string, string> = JSON.parse(readFileSync(file, "utf8"))
  return (name: string, result: string) => {
    if (process.env["RECORD"])
      writeFileSync(file, `${JSON.stringify(Object.assign(results, { [name]: result }), null, 2)}\n`)
    expect(result).toBe(results[name])
  }
}

/** Choices that follow from the seed alone. */
export const chooser = (seed: number) => {
  let state = Math.imul(seed + 1, 0x9e3779b1)
  const next = () => {
    state = Math.imul(state ^ (state >>> 15), 0x2c1b3c6d) + 0x297a2d39
    return (state >>> 8) / 2 ** 24
  }
  return { next, one: <const A>(...choices: ReadonlyArray<A>) => choices[Math.floor(next() * choices.length)]! }
}
