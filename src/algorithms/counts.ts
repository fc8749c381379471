/** Three counters over recent history. What each lane counts is up to the owner. */
export interface Counts {
  /** Returns the new totals. */
  add(time: number, first: number, second: number, third: number): Totals
  totals(time: number): Totals
}

type Triple = [number, number, number]
type Totals = Readonly<Triple>

const buckets = 10

/** Over a span of time, kept as ten buckets: a count is forgotten after nine to ten tenths of the span. */
export class TimeCounts implements Counts {
  private readonly ring = Array.from({ length: buckets }, (): Triple => [0, 0, 0])
  private readonly sum: Triple = [0, 0, 0]
  private readonly width: number
  private current = -Infinity
  private newest = this.ring[0]!

  constructor(span: number) {
    this.width = span / buckets
  }

  add(time: number, first: number, second: number, third: number): Totals {
    this.advance(time)
    addTo(this.newest, first, second, third)
    addTo(this.sum, first, second, third)
    return this.sum
  }

  totals(time: number): Totals {
    this.advance(time)
    return this.sum
  }

  private advance(time: number): void {
    const index = Math.floor(time / this.width)
    if (index <= this.current) return
    for (let age = Math.min(index - this.current, buckets) - 1; age >= 0; age--) {
      const bucket = this.ring[(index - age + buckets) % buckets]!
      addTo(this.sum, -bucket[0], -bucket[1], -bucket[2])
      this.newest = bucket.fill(0)
    }
    this.current = index
  }
}

/** Over the last `size` additions, each of which adds 0 or 1 to a lane. */
export class LastCounts implements Counts {
  private readonly ring: Uint8Array
  private readonly sum: Triple = [0, 0, 0]
  private next = 0

  constructor(size: number) {
    this.ring = new Uint8Array(size)
  }

  add(_time: number, first: number, second: number, third: number): Totals {
    const old = this.ring[this.next]!
    addTo(this.sum, first - (old & 1), second - ((old >> 1) & 1), third - (old >> 2))
    this.ring[this.next] = first | (second << 1) | (third << 2)
    this.next = (this.next + 1) % this.ring.length
    return this.sum
  }

  totals(): Totals {
    return this.sum
  }
}

const addTo = (triple: Triple, first: number, second: number, third: number): void => {
  triple[0] += first
  triple[1] += second
  triple[2] += third
}
