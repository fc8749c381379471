/**
 * A user's store, which knows keys and no operations. An operation's entry has a key of its own, and counts only while an
 * index lists it. So any process can remove them all, and a lost update of the index costs no more than a miss.
 */
import * as Clock from "effect/Clock"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import { type EntryId, textOf } from "./entryId.ts"
import type { CacheStore, Entry, RemoteEntries } from "./store.ts"

const mark = "~operation"

/** A call with no operation has its plain key, unless that looks like one of ours. */
const keyFor = (id: EntryId): string =>
  id.operation === undefined && !id.key.startsWith(mark) ? id.key : mark + textOf(id)

const indexFor = (key: string): string => `${mark}s ${key}`

export const inUserStore = (store: CacheStore): RemoteEntries => {
  const list = Effect.fnUntraced(function* (key: string, operation: string, entry: Entry, keepFor: number) {
    const old = yield* store.get(indexFor(key))
    const time = yield* Clock.currentTimeMillis
    const operations = [...new Set([...(old?.operations ?? []), operation])]
    // It has a real value, since the store may accept only those. JSON has made null of an infinite time.
    const expiresAt = Math.max(time + keepFor, old === undefined ? 0 : (old.expiresAt ?? Infinity))
    yield* store.set(indexFor(key), { ...entry, expiresAt, operations }, Duration.millis(expiresAt - time))
  })
  return {
    get: (id) =>
      id.operation === undefined
        ? store.get(keyFor(id))
        : Effect.flatMap(store.get(indexFor(id.key)), (index) =>
            index?.operations?.includes(id.operation!) ? store.get(keyFor(id)) : Effect.undefined
          ),
    put: (id, entry, keepFor, renewal) => {
      const written = store[renewal && store.renew !== undefined ? "renew" : "set"]!(
        keyFor(id),
        entry,
        Duration.millis(keepFor)
      )
      return id.operation === undefined ? written : Effect.andThen(written, list(id.key, id.operation, entry, keepFor))
    },
    remove: Effect.fnUntraced(function* (key) {
      if (key === undefined) return yield* store.clear
      yield* store.remove(keyFor({ key, operation: undefined }))
      const index = yield* store.get(indexFor(key))
      for (const operation of index?.operations ?? []) yield* store.remove(keyFor({ key, operation }))
      if (index !== undefined) yield* store.remove(indexFor(key))
    })
  }
}
