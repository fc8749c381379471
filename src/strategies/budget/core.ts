import { TimeCounts } from "../../algorithms/counts.ts"
import type { Account } from "./store.ts"

export class WindowAccount implements Account {
  readonly options: Account["options"]
  /** First attempts, then extra ones. */
  private counts: TimeCounts

  constructor(options: Account["options"]) {
    this.options = options
    this.counts = new TimeCounts(options.window)
  }

  deposit(time: number): void {
    this.counts.add(time, 1, 0, 0)
  }

  withdraw(time: number): boolean {
    if (this.available(time) < 1) return false
    this.counts.add(time, 0, 1, 0)
    return true
  }

  available(time: number): number {
    const { minPerSecond, ratio, window } = this.options
    const [first, extra] = this.counts.totals(time)
    // 0.29 × 100 must be 29.
    return Math.max(0, Math.floor(first * ratio + (minPerSecond * window) / 1000 + 1e-9) - extra)
  }

  inherit(old: WindowAccount): void {
    if (old.options.window === this.options.window) this.counts = old.counts
  }
}
