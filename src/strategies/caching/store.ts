/** Where a cache keeps its entries. */
import * as Clock from "effect/Clock"
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import type * as Schema from "effect/Schema"
import { ownCopy } from "../../kernel/strategy/boundedKey.ts"
import { type Linked, LinkedList } from "../../algorithms/linkedList.ts"
import { now } from "../../kernel/runtime/time.ts"
import type { Address } from "../../kernel/strategy/store.ts"
import { type EntryId, EntryMap, textOf } from "./entryId.ts"

export interface Entry<A = unknown> {
  readonly value: A
  /** Until when it is fresh, in milliseconds since the epoch. */
  readonly expiresAt: number
  /** In milliseconds. A sliding cache renews the entry by this much. */
  readonly ttl: number
  /** Only in the entry that lists the operations which have a value for a key. A store must keep it, like the other fields. */
  readonly operations?: ReadonlyArray<string>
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

export { type EntryId, textOf }

/** One load, as a shared store knows it. The store sets `id` for as long as it lists the load. */
export interface SharedLoad {
  id: string | undefined
  /** Another process has invalidated the key, so later callers must not be given this load's value. */
  onOvertaken(): void
}

/** A store outside the process. */
export interface RemoteEntries {
  get(id: EntryId): Effect.Effect<Entry | undefined, unknown>
  /** Does nothing if any process has invalidated the key since `load` was claimed. */
  put(id: EntryId, entry: Entry, keepFor: number, renewal: boolean, load?: SharedLoad): Effect.Effect<void, unknown>
  /** The entries of every operation for the key, or without a key all entries. */
  remove(key: string | undefined): Effect.Effect<void, unknown>
  /** Where other processes load into it too. */
  readonly loads?: SharedLoads | undefined
}

export interface SharedLoads {
  /** Before a load. Waits a while for another process that is loading, and gives its entry if there is one by then. */
  claim(id: EntryId, load: SharedLoad): Effect.Effect<Entry | undefined>
  /** After a load, however it ended. */
  release(id: EntryId, load: SharedLoad): void
}

/** A store as the cache uses it. A write takes its place in line when it is called, and none that began before a removal outlives it. */
export interface EntryStore extends RemoteEntries {
  readonly size?: number | undefined
  resize?(maxEntries: number): void
}

/** What a shared store offers a cache. */
export interface CacheBackend {
  cache(address: Address, schema: Schema.Codec<unknown, unknown>): RemoteEntries
}

interface Slot extends Linked<Slot> {
  readonly id: EntryId
  readonly entry: Entry
  /** The entry's `expiresAt` on the monotonic clock. */
  readonly freshUntil: number
}

/** Least recently used first out. */
export class MemoryEntries implements EntryStore {
  private readonly slots = new EntryMap<Slot>()
  private readonly order = new LinkedList<Slot>()
  private maxEntries: number

  constructor(maxEntries: number) {
    this.maxEntries = maxEntries
  }

  get size(): number {
    return this.slots.size
  }

  resize(maxEntries: number): void {
    this.maxEntries = maxEntries
    while (this.slots.size > maxEntries) this.drop(this.order.first)
  }

  /** An entry ends when either clock says so: the monotonic one stands still while the machine sleeps, and the wall clock can be set back. */
  get(id: EntryId): Effect.Effect<Entry | undefined> {
    const slot = this.slots.get(id)
    if (slot === undefined) return Effect.undefined
    this.order.remove(slot)
    this.order.append(slot)
    const { entry, freshUntil } = slot
    const clock = currentClock()
    return Effect.succeed({
      ...entry,
      expiresAt: Math.min(entry.expiresAt, clock.currentTimeMillisUnsafe() + (freshUntil - now(clock)))
    })
  }

  put({ key, operation }: EntryId, entry: Entry): Effect.Effect<void> {
    const id = { key: ownCopy(key), operation }
    this.drop(this.slots.get(id))
    const slot = { id, entry, freshUntil: now(currentClock()) + entry.ttl, previous: undefined, next: undefined }
    this.slots.set(id, slot)
    this.order.append(slot)
    this.resize(this.maxEntries)
    return Effect.void
  }

  remove(key: string | undefined): Effect.Effect<void> {
    for (const slot of this.slots.valuesOf(key)) this.drop(slot)
    return Effect.void
  }

  private drop(slot: Slot | undefined): void {
    if (slot === undefined) return
    this.slots.delete(slot.id)
    this.order.remove(slot)
  }
}

const currentClock = (): Clock.Clock => Fiber.getCurrent()!.getRef(Clock.Clock)
