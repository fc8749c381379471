/** What happens to a key between a call's reading of the store and its acting on what it read. */
import type * as Exit from "effect/Exit"

export interface Read {
  readonly key: string
  /** The key was invalidated meanwhile, so what was read may be gone. */
  outdated: boolean
  /** A load that succeeded meanwhile, which the call can take in place of loading again. */
  loaded: Exit.Exit<unknown> | undefined
}

export class Reads {
  private readonly byKey = new Map<string, Set<Read>>()
  /** The invalidations under way. One without a key is of all keys. */
  private readonly invalidations = new Set<{ readonly key: string | undefined }>()

  begin(key: string): Read {
    const read: Read = { key, outdated: false, loaded: undefined }
    for (const invalidation of this.invalidations) read.outdated ||= (invalidation.key ?? key) === key
    this.byKey.set(key, (this.byKey.get(key) ?? new Set<Read>()).add(read))
    return read
  }

  end(read: Read): void {
    const others = this.byKey.get(read.key)!
    if (others.delete(read) && others.size === 0) this.byKey.delete(read.key)
  }

  loaded(key: string, exit: Exit.Exit<unknown>): void {
    for (const read of this.byKey.get(key) ?? []) read.loaded = exit
  }

  /** Returns what to call when the invalidation is over. */
  invalidating(key: string | undefined): () => void {
    for (const reads of key === undefined ? this.byKey.values() : [this.byKey.get(key) ?? []]) {
      for (const read of reads) Object.assign(read, { outdated: true, loaded: undefined })
    }
    const invalidation = { key }
    this.invalidations.add(invalidation)
    return () => this.invalidations.delete(invalidation)
  }
}
