/** A bulkhead's options, checked and with their defaults. */
import type { Bounds } from "../../algorithms/adaptiveLimit/adaptiveLimit.ts"
import type * as Event from "../../kernel/call/events.ts"
import type { Hook } from "../../kernel/call/report.ts"
import * as Opt from "../../kernel/options.ts"
import {
  queueFields,
  type QueueOptions,
  type QueueSettings,
  resolveQueue
} from "../../kernel/semaphore/queueOptions.ts"
import { type Store, storeField } from "../../kernel/strategy/store.ts"

export interface CommonOptions<R> extends QueueOptions {
  readonly name?: string | undefined
  /** When it is full, the `key` that holds more than its share is shed first. Default `false`. */
  readonly fair?: boolean | undefined
  readonly onRejected?: Hook<Event.BulkheadFull, R> | undefined
}

export interface Options<StoreError = never, R = never> extends CommonOptions<R> {
  /** The permits in use at once. Default 1000. */
  readonly limit?: number | undefined
  /** Shares the limit with every process that uses the same `name`. */
  readonly store?: Store<StoreError> | undefined
}

export interface AdaptiveOptions<R = never> extends CommonOptions<R> {
  /** Default 1. */
  readonly min?: number | undefined
  /** No priority passes it. Default 1000. */
  readonly max?: number | undefined
  /** Default 100, or the nearer of `min` and `max`. */
  readonly initial?: number | undefined
  /** How many times its unloaded latency the dependency may take, from 1.1 to 10. Default 1.5. */
  readonly tolerance?: number | undefined
}

/** All in permits. */
export interface Stats {
  readonly limit: number
  readonly inUse: number
  readonly available: number
  readonly queued: number
}

export type Given = Options<unknown, unknown>

const common = { name: Opt.text, ...queueFields, fair: Opt.boolean, onRejected: Opt.callback }

export const bulkheadSchema: Opt.Options = Opt.struct({ ...common, limit: Opt.count, store: storeField })

export const updateSchema: Opt.Options = Opt.struct({}, { limit: Opt.count })

export const adaptiveSchema: Opt.Options = Opt.struct({
  ...common,
  min: Opt.count,
  max: Opt.count,
  initial: Opt.count,
  tolerance: Opt.number({ min: 1.1, max: 10 })
})

export interface BulkheadSettings extends QueueSettings, Pick<Given, "fair" | "onRejected" | "store"> {
  readonly limit: number
}

export interface AdaptiveSettings extends QueueSettings, Bounds, Pick<Given, "fair" | "onRejected"> {
  /** Whether calls may wait for the limit to grow. Only if neither the limit's start nor the queue is the user's choice. */
  readonly waitsForGrowth: boolean
}

export const resolveBulkhead = (given: Given): BulkheadSettings => ({
  limit: given.limit ?? 1000,
  ...resolveQueue(given),
  fair: given.fair,
  onRejected: given.onRejected,
  store: given.store
})

export const resolveAdaptive = (given: AdaptiveOptions<unknown>): AdaptiveSettings => {
  const min = given.min ?? 1
  const max = given.max ?? Math.max(1000, min, given.initial ?? 0)
  const initial = given.initial ?? Math.min(max, Math.max(min, 100))
  if (max < min) throw Opt.invalid("Bulkhead.adaptive", "max", max, `at least min (${min})`)
  if (initial < min || initial > max) throw Opt.invalid("Bulkhead.adaptive", "initial", initial, `${min} to ${max}`)
  const { fair, maxWait, onRejected, queueLimit, tolerance = 1.5 } = given
  const waitsForGrowth = (given.initial ?? queueLimit ?? maxWait) === undefined
  return { min, max, initial, tolerance, ...resolveQueue(given), waitsForGrowth, fair, onRejected }
}
