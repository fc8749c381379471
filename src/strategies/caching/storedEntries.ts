/** A cache's entries in a store, whose writes take time. */
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import { forkDetached } from "../../kernel/runtime/fibers.ts"
import { type EntryId, EntryMap } from "./entryId.ts"
import type { Entry, EntryStore, RemoteEntries, SharedLoad } from "./store.ts"

/** Writes one key's entries one at a time, so that none lands on a later one. Of those that wait, the latest is enough. */
interface Writer {
  next: Effect.Effect<void, unknown> | undefined
  readonly done: Deferred.Deferred<void, unknown>
}

export class StoredEntries implements EntryStore {
  readonly loads: RemoteEntries["loads"]
  private readonly store: RemoteEntries
  private readonly writers = new EntryMap<Writer>()

  constructor(store: RemoteEntries) {
    this.loads = store.loads
    this.store = store
  }

  get(id: EntryId): Effect.Effect<Entry | undefined, unknown> {
    return Effect.suspend(() => this.store.get(id))
  }

  // A write is not interrupted: a store may carry it out all the same, and `remove` must be able to wait for it.
  put(id: EntryId, entry: Entry, keepFor: number, renewal: boolean, load?: SharedLoad): Effect.Effect<void, unknown> {
    const write = Effect.suspend(() => this.store.put(id, entry, keepFor, renewal, load))
    const busy = this.writers.get(id)
    // A renewal would bring back the entry that the write under way is replacing.
    if (busy !== undefined && renewal) return Effect.void
    const writer = busy ?? { next: undefined, done: Deferred.makeUnsafe() }
    writer.next = write
    if (busy === undefined) {
      this.writers.set(id, writer)
      forkDetached(Fiber.getCurrent()!.context, this.write(id, writer))
    }
    return Deferred.await(writer.done)
  }

  remove(key: string | undefined): Effect.Effect<void, unknown> {
    const written = Effect.forEach(this.writers.valuesOf(key), ({ done }) => Effect.exit(Deferred.await(done)))
    return Effect.flatMap(written, () => this.store.remove(key))
  }

  private write(id: EntryId, writer: Writer): Effect.Effect<unknown> {
    const write = writer.next!
    writer.next = undefined
    return Effect.flatMap(Effect.exit(write), (exit) => {
      if (writer.next !== undefined) return this.write(id, writer)
      this.writers.delete(id)
      return Deferred.done(writer.done, exit)
    })
  }
}
