/** Choices that follow from the seed alone. */
export const chooser = (seed: number) => {
  let state = Math.imul(seed + 1, 0x9e3779b1)
  const next = () => {
    state = Math.imul(state ^ (state >>> 15), 0x2c1b3c6d) + 0x297a2d39
    return (state >>> 8) / 2 ** 24
  }
  return { next, one: <const A>(...choices: ReadonlyArray<A>) => choices[Math.floor(next() * choices.length)]! }
}
