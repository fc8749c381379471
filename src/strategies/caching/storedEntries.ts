/** A cache's entries in a store, whose writes take time. */
import type * as Clock from "effect/Clock"
import * as Deferred from "effect/Deferred"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import { forkDetached } from "../../kernel/runtime/fibers.ts"
import type { CacheStore, Entry, EntryStore, SharedCacheStore, SharedLoad } from "./store.ts"

/** Writes one key's entries one at a time, so that none lands on a later one. Of those that wait, the latest is enough. */
interface Writer {
  next: Effect.Effect<void, unknown> | undefined
  readonly done: Deferred.Deferred<void, unknown>
}

/** A user's store. Its entries may outlive the process, so they are on the wall clock. */
export class StoredEntries implements EntryStore {
  readonly size = undefined
  readonly shared: SharedCacheStore | undefined
  private readonly store: CacheStore
  private readonly writers = new Map<string, Writer>()

  constructor(store: CacheStore, shared?: SharedCacheStore) {
    this.shared = shared
    this.store = store
  }

  time(clock: Clock.Clock): number {
    return clock.currentTimeMillisUnsafe()
  }

  get(key: string): Effect.Effect<Entry | undefined, unknown> {
    return Effect.suspend(() => this.store.get(key))
  }

  // A write is not interrupted: a store may carry it out all the same, and `remove` must be able to wait for it.
  put(key: string, entry: Entry, keepFor: number, renewal: boolean, load?: SharedLoad): Effect.Effect<void, unknown> {
    const { store } = this
    const write = Effect.suspend(() =>
      renewal && store.renew !== undefined
        ? store.renew(key, entry, Duration.millis(keepFor))
        : (this.shared?.set(key, entry, Duration.millis(keepFor), load) ??
          store.set(key, entry, Duration.millis(keepFor)))
    )
    const busy = this.writers.get(key)
    // A renewal would bring back the entry that the write under way is replacing.
    if (busy !== undefined && renewal) return Effect.void
    const writer = busy ?? { next: undefined, done: Deferred.makeUnsafe() }
    writer.next = write
    if (busy === undefined) {
      this.writers.set(key, writer)
      forkDetached(Fiber.getCurrent()!.context, this.write(key, writer))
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
