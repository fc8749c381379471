/** What a `Keyed` holds for one key. There may be a million, so whatever only a call needs stands apart. */
import type * as Latch from "effect/Latch"
import type * as Scope from "effect/Scope"
import type { Linked } from "../../algorithms/linkedList.ts"
import type { Any } from "../../kernel/call/types.ts"
import { type Core, lossOf } from "../../kernel/strategy/core.ts"

export interface Use {
  /** As the caller gave it, however long. */
  readonly key: string
  calls: number
  building: Latch.Latch | undefined
}

export class Entry implements Linked<Entry> {
  previous: Entry | undefined = undefined
  next: Entry | undefined = undefined
  readonly key: string
  core: Core | undefined = undefined
  /** What users know `core` as. A core that can present itself has none until somebody asks. */
  strategy: Any | undefined = undefined
  /** The generation of the recipe that `core` was built from. After a reload it lags until the key's next call. */
  generation = -1
  /** What building the instance acquired, if the Keyed was made in a Scope. */
  scope: Scope.Closeable | undefined = undefined
  /** While a call is inside. */
  use: Use | undefined = undefined
  idleSince = 0
  /** Whether its loss has been ranked since it fell idle. */
  isRanked = false

  constructor(key: string) {
    this.key = key
  }

  get instance(): Any | undefined {
    return (this.strategy ??= this.core?.present?.())
  }

  /** A user's `atRest` that throws has not said yes, and must not fail the call of another key that happens to ask. */
  atRest(time: number): boolean {
    try {
      return this.core?.atRest?.(time) ?? true
    } catch {
      return false
    }
  }

  loss(time: number): number {
    if (this.use !== undefined) return Infinity
    try {
      return this.core === undefined ? 0 : lossOf(this.core, time)
    } catch {
      return Infinity
    }
  }
}
