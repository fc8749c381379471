export interface Timed {
  readonly at: number
  /** The heap's own bookkeeping; -1 while outside a heap. */
  position: number
}

/** A binary heap, earliest first, from which any item can be removed. */
export class Heap<Item extends Timed> {
  private readonly items: Array<Item> = []

  get first(): Item | undefined {
    return this.items[0]
  }

  add(item: Item): void {
    this.rise(item, this.items.length)
  }

  /** Does nothing to an item that has already left. */
  remove(item: Item): void {
    const hole = item.position
    if (hole < 0) return
    item.position = -1
    const last = this.items.pop()!
    if (last !== item) this.rise(last, this.sink(last, hole))
  }

  private put(item: Item, position: number): void {
    this.items[position] = item
    item.position = position
  }

  private rise(item: Item, hole: number): void {
    while (hole > 0) {
      const up = (hole - 1) >> 1
      const parent = this.items[up]!
      if (parent.at <= item.at) break
      this.put(parent, hole)
      hole = up
    }
    this.put(item, hole)
  }

  private sink(item: Item, hole: number): number {
    const items = this.items
    for (let down = 2 * hole + 1; down < items.length; down = 2 * hole + 1) {
      if (down + 1 < items.length && items[down + 1]!.at < items[down]!.at) down++
      if (items[down]!.at >= item.at) break
      this.put(items[down]!, hole)
      hole = down
    }
    return hole
  }
}
