/** How far a quota falls for each of this client's calls. That is a call's own cost, and what others spend meanwhile. */
import { callsIn, type Load, noLoad } from "./traffic.ts"

/** What is kept of the past with each call. */
const memory = 0.85

export class Usage {
  /** Whether it rests on the difference of two figures. */
  isMeasured = false
  private fall = 0
  private plain = 0
  private priced = 0
  private cost = 0

  get isKnown(): boolean {
    return this.plain + this.priced > 0
  }

  /** It holds until the first measurement. */
  guess(fall: number, load: Load): void {
    this.add(fall, load)
    this.isMeasured = false
  }

  /** The quota fell by `fall` while this client sent `load`. */
  add(fall: number, load: Load): void {
    const kept = this.isMeasured ? memory ** Math.min(Math.max(callsIn(load), 0), 4) : 0
    this.isMeasured = true
    this.fall = this.fall * kept + fall
    this.plain = this.plain * kept + load.plain
    this.priced = this.priced * kept + load.priced
    this.cost = this.cost * kept + load.cost
  }

  get perCall(): number {
    return this.isKnown ? Math.max(1, this.fall / (this.plain + this.priced)) : 1
  }

  /** How many times more it falls than `weigh` accounts for. */
  excess(weigh: (load: Load) => number): number {
    const own = weigh({ plain: this.plain, priced: this.priced, cost: this.cost })
    return Math.max(1, this.fall / Math.max(own, weigh({ ...noLoad, plain: 1 })))
  }
}
