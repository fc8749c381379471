/** Three counters over recent history. What each lane counts is up to the owner. */
export interface Counts {
  add(time: number, first: number, second: number, third: number): void
  totals(time: number): readonly [number, number, number]
}

type Triple = [number, number, number]

const buckets = 10

/** Over a span of time, kept as ten buckets: a count is forgotten after nine to ten tenths of the span. */
export class TimeCounts implements Counts {
  private readonly ring = Array.from({ length: buckets }, (): Triple => [0, 0, 0])
  private readonly sum: Triple = [0, 0, 0]
  private readonly width: number
  private current = -Infinity

  constructor(span: number) {
    this.width = span / buckets
  }

  add(time: number, first: number, second: number, third: number): void {
    this.advance(time)
    addTo(this.ring[this.current % buckets]!, first, second, third)
    addTo(this.sum, first, second, third)
  }

  totals(time: number): readonly [number, number, number] {
    this.advance(time)
    return this.sum
  }

  private advance(time: number): void {
    const index = Math.floor(time / this.width)
    if (index <= this.current) return
    for (let age = Math.min(index - this.current, buckets) - 1; age >= 0; age--) {
      const bucket = this.ring[(index - age + buckets) % buckets]!
      addTo(this.sum, -bucket[0], -bucket[1], -bucket[2])
      bucket.fill(0)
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

  add(_time: number, first: number, second: number, third: number): void {
    const old = this.ring[this.next]!
    addTo(this.sum, first - (old & 1), second - ((old >> 1) & 1), third - (old >> 2))
    this.ring[this.next] = first | (second << 1) | (third << 2)
    this.next = (this.next + 1) % this.ring.length
  }

  totals(): readonly [number, number, number] {
    return this.sum
  }
}

const addTo = (triple: Triple, first: number, second: number, third: number): void => {
  triple[0] += first
  triple[1] += second
  triple[2] += third
}
