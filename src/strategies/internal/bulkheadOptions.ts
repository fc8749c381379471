/** A bulkhead's options, checked and with their defaults. */
import type * as Effect from "effect/Effect"
import type { Bounds } from "../../algorithms/adaptiveLimit.ts"
import type { Call } from "../../core/internal/call.ts"
import type { Core } from "../../core/internal/core.ts"
import * as Options from "../../core/internal/options.ts"
import type { AdaptiveOptions, Options as BulkheadOptions, Stats } from "../Bulkhead.ts"
import { queueFields, type QueueSettings, resolveQueue } from "./queueOptions.ts"
import { storeField } from "./store.ts"

export type Given = BulkheadOptions<unknown, unknown>

const common = { name: Options.text, ...queueFields, onRejected: Options.callback }

export const bulkheadSchema: Options.Options = Options.struct({ ...common, limit: Options.count, store: storeField })

export const updateSchema: Options.Options = Options.struct({}, { limit: Options.count })

export const adaptiveSchema: Options.Options = Options.struct({
  ...common,
  min: Options.count,
  max: Options.count,
  initial: Options.count,
  tolerance: Options.number({ min: 1.1, max: 10 })
})

export interface BulkheadSettings extends QueueSettings, Pick<Given, "onRejected" | "store"> {
  readonly limit: number
}

export interface AdaptiveSettings extends QueueSettings, Bounds, Pick<Given, "onRejected"> {}

/** What the public bulkhead needs of its core, wherever the state is kept. */
export interface BulkheadControl extends Core {
  stats(call: Call): Effect.Effect<Stats, unknown>
  setLimit(limit: number): void
}

export const resolveBulkhead = (given: Given): BulkheadSettings => ({
  limit: given.limit ?? 1000,
  ...resolveQueue(given),
  onRejected: given.onRejected,
  store: given.store
})

export const resolveAdaptive = (given: AdaptiveOptions<unknown>): AdaptiveSettings => {
  const min = given.min ?? 1
  const max = given.max ?? Math.max(1000, min, given.initial ?? 0)
  const initial = given.initial ?? Math.min(max, Math.max(min, 100))
  if (max < min) throw Options.invalid("Bulkhead.adaptive", "max", max, `at least min (${min})`)
  if (initial < min || initial > max) throw Options.invalid("Bulkhead.adaptive", "initial", initial, `${min} to ${max}`)
  return { min, max, initial, tolerance: given.tolerance ?? 1.5, ...resolveQueue(given), onRejected: given.onRejected }
}
