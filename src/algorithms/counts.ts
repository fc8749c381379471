/** Three counters over recent history. What each lane counts is up to the owner. */
export interface Counts {
  /** Returns the new totals. */
  add(time: number, first: number, second: number, third: number): Totals
  totals(time: number): Totals
}

type Triple = [number, number, number]
type Totals = Readonly<Triple>

const buckets = 10

interface Bucket {
  readonly index: number
  readonly counts: Triple
}

/** Over a span of time, kept as ten buckets: a count is forgotten after nine to ten tenths of the span. */
export class TimeCounts implements Counts {
  /** Only the buckets that have counted something, oldest first. */
  private filled: ReadonlyArray<Bucket> = []
  private readonly sum: Triple = [0, 0, 0]
  private readonly width: number

  constructor(span: number) {
    this.width = span / buckets
  }

  add(time: number, first: number, second: number, third: number): Totals {
    const index = this.advance(time)
    if ((this.filled.at(-1)?.index ?? -Infinity) < index) this.filled = this.filled.concat({ index, counts: [0, 0, 0] })
    addTo(this.filled.at(-1)!.counts, first, second, third)
    addTo(this.sum, first, second, third)
    return this.sum
  }

  totals(time: number): Totals {
    this.advance(time)
    return this.sum
  }

  /** Forgets what is too old, and returns the index of the time's bucket. */
  private advance(time: number): number {
    const index = Math.floor(time / this.width)
    for (let oldest; (oldest = this.filled[0]) && oldest.index <= index - buckets; this.filled = this.filled.slice(1))
      addTo(this.sum, -oldest.counts[0], -oldest.counts[1], -oldest.counts[2])
    return index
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
