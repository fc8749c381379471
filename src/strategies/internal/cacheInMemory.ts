/** A cache's entries in this process. */
import type * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import { type Linked, LinkedList } from "../../algorithms/linkedList.ts"
import { now } from "../../core/internal/time.ts"
import type { Entry, Shelf } from "./cacheStore.ts"

interface Slot extends Linked<Slot> {
  readonly key: string
  entry: Entry
}

/** Least recently used first out, on the monotonic clock. */
export class MemoryShelf implements Shelf {
  private readonly slots = new Map<string, Slot>()
  private order = new LinkedList<Slot>()
  private maxEntries: number

  constructor(maxEntries: number) {
    this.maxEntries = maxEntries
  }

  get size(): number {
    return this.slots.size
  }

  time(clock: Clock.Clock): number {
    return now(clock)
  }

  resize(maxEntries: number): void {
    this.maxEntries = maxEntries
    while (this.slots.size > maxEntries) this.drop(this.order.first!)
  }

  get(key: string): Effect.Effect<Entry | undefined> {
    const slot = this.slots.get(key)
    if (slot !== undefined) {
      this.order.remove(slot)
      this.order.append(slot)
    }
    return Effect.succeed(slot?.entry)
  }

  put(key: string, entry: Entry): Effect.Effect<void> {
    this.drop(this.slots.get(key))
    const slot = { key, entry, previous: undefined, next: undefined }
    this.slots.set(key, slot)
    this.order.append(slot)
    this.resize(this.maxEntries)
    return Effect.void
  }

  remove(key: string | undefined): Effect.Effect<void> {
    if (key !== undefined) {
      this.drop(this.slots.get(key))
    } else {
      this.slots.clear()
      this.order = new LinkedList()
    }
    return Effect.void
  }

  private drop(slot: Slot | undefined): void {
    if (slot === undefined) return
    this.slots.delete(slot.key)
    this.order.remove(slot)
  }
}
