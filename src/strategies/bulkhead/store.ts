/** Where a bulkhead's permits are counted. */
import * as Effect from "effect/Effect"
import * as MutableRef from "effect/MutableRef"
import * as Ref from "effect/Ref"
import type { Call } from "../../kernel/call/call.ts"
import type { Source } from "../../kernel/errors/errors.ts"
import type { PermitStore } from "../../kernel/semaphore/permits.ts"
import type { Address } from "../../kernel/strategy/store.ts"

/** Permits are counted in millionths, as integers, so that fractional costs add up and cancel exactly. */
export const unit = 1e6

export const unitsOf = (call: Call): number => Math.floor(call.cost * unit)

export interface BulkheadStore<Grant = unknown> extends PermitStore<Grant> {
  /** In permits, as far as they are known here. */
  readonly limit: number
  readonly inUse: number
  /** Brings those two up to date. */
  refresh(source: Source): Effect.Effect<void, unknown>
  setLimit(limit: number): void
  /** Whether no call of this process holds a permit. */
  atRest(): boolean
}

/** What a shared store offers a bulkhead. */
export interface BulkheadBackend {
  bulkhead(address: Address, limit: number): BulkheadStore
}

/** A grant is the units that were taken. */
export class MemoryPermits implements BulkheadStore<number> {
  limit: number
  private readonly held = Ref.makeUnsafe(0)

  constructor(limit: number) {
    this.limit = limit
  }

  get inUse(): number {
    return Ref.getUnsafe(this.held) / unit
  }

  capacity(): number {
    return this.limit
  }

  take(call: Call): number | undefined {
    const units = unitsOf(call)
    const held = Ref.getUnsafe(this.held) + units
    if (units > 0 && held > this.limit * unit) return undefined
    MutableRef.set(this.held.ref, held)
    return units
  }

  waitFor(): number {
    return Infinity
  }

  giveBack(units: number): void {
    MutableRef.set(this.held.ref, Ref.getUnsafe(this.held) - units)
  }

  refresh(): Effect.Effect<void> {
    return Effect.void
  }

  setLimit(limit: number): void {
    this.limit = limit
  }

  atRest(): boolean {
    return this.inUse === 0
  }
}
