import { type Linked, LinkedList } from "./linkedList.ts"

export type QueueOrder = "oldestFirst" | "newestFirst"

export interface Queued<Self> extends Linked<Self> {
  readonly cost: number
  /** 0 to 15. Higher ranks are served first and evicted last. */
  readonly rank: number
}

const ranks = 16

/** Who is served next, and who must go to make room. Its size is counted in permits. */
export class WaitQueue<Item extends Queued<Item>> {
  private readonly lines = Array.from({ length: ranks }, () => ({ items: new LinkedList<Item>(), permits: 0 }))
  length = 0

  get permits(): number {
    return this.permitsBelow(ranks)
  }

  /** The permits of those with at least this rank. */
  permitsFrom(rank: number): number {
    return this.permits - this.permitsBelow(rank)
  }

  add(item: Item): void {
    const line = this.lines[item.rank]!
    line.items.append(item)
    line.permits += item.cost
    this.length++
  }

  remove(item: Item): void {
    const line = this.lines[item.rank]!
    line.items.remove(item)
    // Starting again from zero keeps the rounding of fractional costs from adding up.
    line.permits = line.items.first === undefined ? 0 : line.permits - item.cost
    this.length--
  }

  next(order: QueueOrder): Item | undefined {
    for (let rank = ranks - 1; rank >= 0; rank--) {
      const { items } = this.lines[rank]!
      if (items.first !== undefined) return order === "oldestFirst" ? items.first : items.last
    }
    return undefined
  }

  /** Whether a newcomer would be served before all who wait. */
  wouldLead(rank: number, order: QueueOrder): boolean {
    const next = this.next(order)
    return next === undefined || rank > next.rank || (rank === next.rank && order === "newestFirst")
  }

  /** Whether a newcomer fits within `limit`, if need be at the expense of those who would be served after it. */
  hasRoom(cost: number, rank: number, order: QueueOrder, limit: number): boolean {
    const behind = this.permitsBelow(order === "newestFirst" ? rank + 1 : rank)
    return this.permits - behind + cost <= limit + slack
  }

  /** While the queue holds more than `limit`: the one who would be served last. */
  excess(order: QueueOrder, limit: number): Item | undefined {
    return this.permits <= limit + slack ? undefined : this.last(order)
  }

  /** Of a queue that is not empty. */
  last(order: QueueOrder): Item | undefined {
    const { items } = this.lines.find((line) => line.items.first !== undefined)!
    return order === "oldestFirst" ? items.last : items.first
  }

  *inOrder(order: QueueOrder): Generator<Item> {
    const oldestFirst = order === "oldestFirst"
    for (const { items } of this.lines.toReversed()) {
      let item = oldestFirst ? items.first : items.last
      for (; item !== undefined; item = oldestFirst ? item.next : item.previous) yield item
    }
  }

  private permitsBelow(rank: number): number {
    let permits = 0
    for (let below = 0; below < rank; below++) permits += this.lines[below]!.permits
    return permits
  }
}

const slack = 1e-9
