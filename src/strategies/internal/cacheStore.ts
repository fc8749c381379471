/** Where a cache keeps its entries. */
import type * as Clock from "effect/Clock"
import * as Deferred from "effect/Deferred"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import { type Linked, LinkedList } from "../../algorithms/linkedList.ts"
import { now } from "../../core/internal/time.ts"

export interface Entry<A = unknown> {
  readonly value: A
  /** Until when it is fresh, in milliseconds since the epoch. */
  readonly expiresAt: number
  /** In milliseconds. A sliding cache renews the entry by this much. */
  readonly ttl: number
}

/** A failure of `get` counts as a miss, and one of `set` is ignored. */
export interface CacheStore<A = unknown, E = unknown> {
  get(key: string): Effect.Effect<Entry<A> | undefined, E>
  /** The entry is of no use after `keepFor`, which may be infinite. */
  set(key: string, entry: Entry<A>, keepFor: Duration.Duration): Effect.Effect<void, E>
  /** Like `set`, but only if the key is still there. A sliding cache prefers it, where others may remove the key. */
  renew?(key: string, entry: Entry<A>, keepFor: Duration.Duration): Effect.Effect<void, E>
  remove(key: string): Effect.Effect<void, E>
  readonly clear: Effect.Effect<void, E>
}

/** A store as the cache uses it. A write takes its place in line when it is called, before its Effect runs. */
export interface Shelf {
  readonly size: number | undefined
  /** The time on the scale of its entries' `expiresAt`. */
  time(clock: Clock.Clock): number
  get(key: string): Effect.Effect<Entry | undefined, unknown>
  put(key: string, entry: Entry, keepFor: number, renewal: boolean): Effect.Effect<void, unknown>
  /** All entries, if there is no key. No write that began earlier outlives it. */
  remove(key: string | undefined): Effect.Effect<void, unknown>
}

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

/** Writes one key's entries one at a time, so that none lands on a later one. Of those that wait, the latest is enough. */
interface Writer {
  next: Effect.Effect<void, unknown> | undefined
  readonly done: Deferred.Deferred<void, unknown>
}

/** A user's store. Its entries may outlive the process, so they are on the wall clock. */
export class StoreShelf implements Shelf {
  readonly size = undefined
  private readonly store: CacheStore
  private readonly writers = new Map<string, Writer>()

  constructor(store: CacheStore) {
    this.store = store
  }

  time(clock: Clock.Clock): number {
    return clock.currentTimeMillisUnsafe()
  }

  get(key: string): Effect.Effect<Entry | undefined, unknown> {
    return Effect.suspend(() => this.store.get(key))
  }

  // A write is not interrupted: a store may carry it out all the same, and `remove` must be able to wait for it.
  put(key: string, entry: Entry, keepFor: number, renewal: boolean): Effect.Effect<void, unknown> {
    const { store } = this
    const write = Effect.suspend(() =>
      renewal && store.renew !== undefined
        ? store.renew(key, entry, Duration.millis(keepFor))
        : store.set(key, entry, Duration.millis(keepFor))
    )
    const busy = this.writers.get(key)
    // A renewal would bring back the entry that the write under way is replacing.
    if (busy !== undefined && renewal) return Effect.void
    const writer = busy ?? { next: undefined, done: Deferred.makeUnsafe() }
    writer.next = write
    if (busy === undefined) {
      this.writers.set(key, writer)
      Effect.runForkWith(Fiber.getCurrent()!.context)(this.write(key, writer))
    }
    return Deferred.await(writer.done)
  }

  remove(key: string | undefined): Effect.Effect<void, unknown> {
    const earlier = key === undefined ? [...this.writers.values()] : [this.writers.get(key) ?? []].flat()
    const written = Effect.forEach(earlier, ({ done }) => Effect.exit(Deferred.await(done)))
    return Effect.flatMap(written, () => (key === undefined ? this.store.clear : this.store.remove(key)))
  }

  private write(key: string, writer: Writer): Effect.Effect<unknown> {
    const write = writer.next!
    writer.next = undefined
    return Effect.flatMap(Effect.exit(write), (exit) => {
      if (writer.next !== undefined) return this.write(key, writer)
      this.writers.delete(key)
      return Deferred.done(writer.done, exit)
    })
  }
}
