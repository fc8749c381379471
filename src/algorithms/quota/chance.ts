/** The calls over which the share of refusals is judged. */
const round = 16

/** Finds out whether refusals are random: under a limit, slowing down makes them rarer and loses no throughput. */
export class Chance {
  private from = NaN
  private calls = 0
  private refused = 0
  /** A spent window refuses in one run, and chance in many. */
  private runs = 0
  private lastRefused = false
  /** The paced round that served calls fastest. */
  private best: { readonly throughput: number; readonly share: number } | undefined = undefined
  /** The share of refusals that slowing down did not cure. */
  private share: number | undefined = undefined

  get explainsRefusals(): boolean {
    return this.share !== undefined
  }

  /** Returns whether pacing is to stop. */
  add(time: number, refused: boolean, paced: boolean): boolean {
    if (!paced && this.share === undefined) {
      this.calls = this.refused = 0
      return false
    }
    if (this.calls++ === 0) [this.from, this.runs] = [time, 0]
    if (refused && !this.lastRefused) this.runs++
    this.lastRefused = refused
    if (refused) this.refused++
    if (this.calls < (this.share === undefined ? round : 2 * round)) return this.explainsRefusals
    const share = this.refused / this.calls
    const throughput = (this.calls - this.refused) / Math.max(1, time - this.from)
    this.calls = this.refused = 0
    if (this.share !== undefined) {
      // Something else is going on now.
      this.share = share > this.share + 0.3 || share === 0 ? undefined : 0.8 * this.share + 0.2 * share
      this.best = undefined
      return true
    }
    if (this.best === undefined || throughput > this.best.throughput) this.best = { throughput, share }
    const useless =
      this.runs >= 2 && throughput < this.best.throughput / 2.5 && share >= Math.max(0.15, this.best.share / 2)
    if (useless) this.share = (share + this.best.share) / 2
    return useless
  }
}
