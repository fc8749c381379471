const smallest = 0.01
const growth = 1.05
const slots = 400

/**
 * A quantile of recent latencies in constant memory: a histogram with bounds 5% apart, from 10 µs to 48 minutes. After
 * every `memory` samples, all earlier ones lose half their weight.
 */
export class Quantile {
  private readonly weights = new Float32Array(slots)
  private readonly quantile: number
  private readonly memory: number
  private total = 0
  private samples = 0
  /** The upper bound of the quantile's slot, once there are samples enough for about two to lie beyond it. */
  value: number | undefined = undefined

  constructor(quantile: number) {
    this.quantile = quantile
    this.memory = Math.max(200, Math.ceil(25 / (1 - quantile)))
  }

  add(millis: number): void {
    const slot = Math.floor(Math.log(Math.max(millis, smallest) / smallest) / Math.log(growth))
    this.weights[Math.min(slot, slots - 1)]!++
    this.total++
    if (++this.samples % 8 === 0 && this.samples * (1 - this.quantile) >= 2) this.value = this.estimate()
    if (this.samples % this.memory !== 0) return
    for (let i = 0; i < slots; i++) this.weights[i]! /= 2
    this.total /= 2
  }

  private estimate(): number {
    let slot = 0
    for (let seen = this.weights[0]!; seen < this.total * this.quantile && slot < slots - 1;) {
      seen += this.weights[++slot]!
    }
    return smallest * growth ** (slot + 1)
  }
}
