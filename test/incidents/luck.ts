/** Chance as a hash, so that every contender meets the same luck, in whatever order it asks. */

const purposes = { arrival: 1, process: 2, route: 3, tenant: 4, latency: 5, fault: 6, jitter: 7 }

/** A number from 0 up to 1. */
export type Luck = (purpose: keyof typeof purposes, call: number, attempt?: number) => number

/** The finalizer of MurmurHash3. */
const mix = (hash: number, value: number): number => {
  let bits = (hash ^ value) + 0x9e3779b9
  bits = Math.imul(bits ^ (bits >>> 16), 0x85ebca6b)
  bits = Math.imul(bits ^ (bits >>> 13), 0xc2b2ae35)
  return (bits ^ (bits >>> 16)) >>> 0
}

export const makeLuck =
  (seed: number): Luck =>
  (purpose, call, attempt = 0) =>
    mix(mix(mix(mix(0, seed), purposes[purpose]), call), attempt) / 2 ** 32

/** Cockatiel's jitter, our pacer and Effect's default `Random` all draw on `Math.random`. */
export const withSeededRandom = async <A>(luck: Luck, run: () => Promise<A>): Promise<A> => {
  const original = Math.random
  let draws = 0
  Math.random = () => luck("jitter", draws++)
  try {
    return await run()
  } finally {
    Math.random = original
  }
}
