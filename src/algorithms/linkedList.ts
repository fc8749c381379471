export interface Linked<Self> {
  previous: Self | undefined
  next: Self | undefined
}

/** A list whose items carry their own links, so that any of them leaves in constant time. */
export class LinkedList<Item extends Linked<Item>> {
  first: Item | undefined = undefined
  last: Item | undefined = undefined

  toArray(): Array<Item> {
    const items: Array<Item> = []
    for (let item = this.first; item !== undefined; item = item.next) items.push(item)
    return items
  }

  append(item: Item): void {
    item.previous = this.last
    if (this.last === undefined) this.first = item
    else this.last.next = item
    this.last = item
  }

  /** The item must be in this list. */
  remove(item: Item): void {
    if (item.previous === undefined) this.first = item.next
    else item.previous.next = item.next
    if (item.next === undefined) this.last = item.previous
    else item.next.previous = item.previous
    item.previous = item.next = undefined
  }
}
