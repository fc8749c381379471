/** Where a cache keeps its entries. */
import type * as Clock from "effect/Clock"
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as Schema from "effect/Schema"
import { type Linked, LinkedList } from "../../algorithms/linkedList.ts"
import { now } from "../../kernel/runtime/time.ts"
import type { Address } from "../../kernel/strategy/store.ts"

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

/** One load, as a shared store knows it. The store sets `id` for as long as it lists the load. */
export interface SharedLoad {
  id: string | undefined
  /** Another process has invalidated the key, so later callers must not be given this load's value. */
  onOvertaken(): void
}

/** A store that other processes load into too. */
export interface SharedCacheStore extends CacheStore {
  /** Before a load. Waits a while for another process that is loading, and gives its entry if there is one by then. */
  claim(key: string, load: SharedLoad): Effect.Effect<Entry | undefined>
  /** Does nothing if the key has been invalidated since `claim`, by any process. */
  set(key: string, entry: Entry, keepFor: Duration.Duration, load?: SharedLoad): Effect.Effect<void, unknown>
  /** After a load, however it ended. */
  release(key: string, load: SharedLoad): void
}

/** A store as the cache uses it. A write takes its place in line when it is called, before its Effect runs. */
export interface EntryStore {
  readonly size: number | undefined
  /** The time on the scale of its entries' `expiresAt`. */
  time(clock: Clock.Clock): number
  get(key: string): Effect.Effect<Entry | undefined, unknown>
  put(key: string, entry: Entry, keepFor: number, renewal: boolean, load?: SharedLoad): Effect.Effect<void, unknown>
  readonly shared?: SharedCacheStore | undefined
  /** All entries, if there is no key. No write that began earlier outlives it. */
  remove(key: string | undefined): Effect.Effect<void, unknown>
}

/** What a shared store offers a cache. */
export interface CacheBackend {
  cache(address: Address, schema: Schema.Codec<unknown, unknown>): SharedCacheStore
}

interface Slot extends Linked<Slot> {
  readonly key: string
  entry: Entry
}

/** Least recently used first out, on the monotonic clock. */
export class MemoryEntries implements EntryStore {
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
