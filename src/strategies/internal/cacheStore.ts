/** Where a cache keeps its entries. */
import type * as Clock from "effect/Clock"
import type * as Duration from "effect/Duration"
import type * as Effect from "effect/Effect"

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
