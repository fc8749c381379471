/** How much of a bulkhead each key holds or waits for. A key that holds nothing is not kept. */
export class KeyShares {
  total = 0
  private readonly held = new Map<string | undefined, number>()
  private squares = 0
  /** The most that `typical` has been, fading over about a thousand calls. */
  private peak = 0
  private lastKey: string | undefined = undefined
  private callsOfOneKey = Infinity

  add(key: string | undefined, cost: number): void {
    this.callsOfOneKey = key === this.lastKey || this.lastKey === undefined ? this.callsOfOneKey + 1 : 0
    this.lastKey = key
    this.change(key, cost)
    this.peak = Math.max(0.999 * this.peak, this.squares / Math.max(slack, this.total))
  }

  remove(key: string | undefined, cost: number): void {
    this.change(key, -cost)
  }

  /** Whether it holds clearly less than the keys that fill the bulkhead. */
  isLight(key: string | undefined, limit: number): boolean {
    const held = this.held.get(key) ?? 0
    // Right after a cut the heavy key may hold little, only because it has been shed. What it once had waiting is no measure.
    return held < 0.75 * this.typical || (held < 0.5 * Math.min(limit, this.peak) && held < this.total - slack)
  }

  /** Whether it is one of those keys, holds more than this one call, and has lately had a rival for the `limit`. */
  isHeavy(key: string | undefined, cost: number, limit: number): boolean {
    const held = this.held.get(key) ?? 0
    return this.callsOfOneKey < 100 * limit && held > cost + slack && held >= this.typical - slack
  }

  /** What the key of a permit picked at random holds. Unlike the mean over keys, many small keys do not lower it. */
  private get typical(): number {
    return this.squares / this.total
  }

  private change(key: string | undefined, amount: number): void {
    const before = this.held.get(key) ?? 0
    const after = before + amount
    if (after > slack) this.held.set(key, after)
    else this.held.delete(key)
    // Starting again from zero keeps the rounding of fractional costs from adding up.
    const empty = this.held.size === 0
    this.total = empty ? 0 : this.total + amount
    this.squares = empty ? 0 : this.squares + after * after - before * before
  }
}

const slack = 1e-6

/** Running calls are never stopped. So this many of the last permits are kept from the heaviest keys. */
export const reserveOf = (limit: number): number => Math.floor(Math.min(limit / 3, 2 * Math.sqrt(limit)))
