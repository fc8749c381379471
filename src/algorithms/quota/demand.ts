/** Whether new calls come about as often as they did while the server refused none. */

const rules = {
  /** The usual gap is measured over a calm stretch of at least this long, and this many calls. */
  calm: { millis: 5000, calls: 8 },
  /** The present gap is the mean of about this many. */
  smoothing: 16,
  /** Random arrivals hardly ever come this many times as often as usual. */
  surge: 2.5
} as const

export class Demand {
  private usualGap = NaN
  private gap = NaN
  private lastAt = NaN
  private calmFrom = NaN
  private calls = 0

  get isUsual(): boolean {
    return this.gap * rules.surge > this.usualGap
  }

  add(time: number): void {
    const { calm, smoothing } = rules
    // After a silence, a burst must still show at once.
    if (this.usualGap > 0) this.gap += (Math.min(time - this.lastAt, 5 * this.usualGap) - this.gap) / smoothing
    this.lastAt = time
    if (this.calls++ === 0) this.calmFrom = time
    if (this.calls <= calm.calls || time - this.calmFrom < calm.millis) return
    const gap = (time - this.calmFrom) / (this.calls - 1)
    if (this.usualGap > 0) this.usualGap = (this.usualGap + gap) / 2
    else this.usualGap = this.gap = gap
    this.interrupt()
  }

  /** The stretch so far was not calm. */
  interrupt(): void {
    this.calls = 0
  }
}
