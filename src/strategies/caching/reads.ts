/** What happens to a key between a call's reading of the store and its acting on what it read. */
import type * as Exit from "effect/Exit"
import { type EntryId, EntryMap } from "./entryId.ts"
import type { Loaded } from "./loads.ts"

export interface Read {
  readonly id: EntryId
  /** The key was invalidated meanwhile, so what was read may be gone. */
  outdated: boolean
  /** A load that succeeded meanwhile, which the call can take in place of loading again. */
  loaded: Exit.Exit<Loaded> | undefined
}

export class Reads {
  private readonly open = new EntryMap<Set<Read>>()
  /** The invalidations under way. One without a key is of all keys. */
  private readonly invalidations = new Set<{ readonly key: string | undefined }>()

  begin(id: EntryId): Read {
    const read: Read = { id, outdated: false, loaded: undefined }
    for (const { key = id.key } of this.invalidations) read.outdated ||= key === id.key
    this.open.set(id, (this.open.get(id) ?? new Set<Read>()).add(read))
    return read
  }

  end(read: Read): void {
    const others = this.open.get(read.id)!
    if (others.delete(read) && others.size === 0) this.open.delete(read.id)
  }

  loaded(id: EntryId, exit: Exit.Exit<Loaded>): void {
    for (const read of this.open.get(id) ?? []) read.loaded = exit
  }

  /** Returns what to call when the invalidation is over. */
  invalidating(key: string | undefined): () => void {
    for (const reads of this.open.valuesOf(key)) {
      for (const read of reads) Object.assign(read, { outdated: true, loaded: undefined })
    }
    const invalidation = { key }
    this.invalidations.add(invalidation)
    return () => this.invalidations.delete(invalidation)
  }
}
