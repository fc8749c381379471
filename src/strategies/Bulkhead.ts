/** Limits how many calls run at once. */
import * as Effect from "effect/Effect"
import type { NoInfer } from "effect/Types"
import type { BulkheadRejected } from "../core/Errors.ts"
import type * as Event from "../core/Event.ts"
import { outsideCall } from "../core/internal/call.ts"
import { isKind, toStrategy } from "../core/internal/facade.ts"
import { validate } from "../core/internal/options.ts"
import type { Any, Hook, Strategy } from "../core/Strategy.ts"
import { AdaptiveSlots } from "./internal/adaptiveBulkhead.ts"
import { FixedSlots } from "./internal/bulkhead.ts"
import {
  adaptiveSchema,
  type BulkheadControl,
  bulkheadSchema,
  type Given,
  resolveAdaptive,
  resolveBulkhead,
  updateSchema
} from "./internal/bulkheadOptions.ts"
import type { QueueOptions } from "./internal/queueOptions.ts"
import { addressOf, backendOf, type Store } from "./internal/store.ts"

interface CommonOptions<R> extends QueueOptions {
  readonly name?: string | undefined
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

export interface Bulkhead<Needs = never, StoreError = never> extends Strategy<BulkheadRejected | StoreError, Needs> {
  readonly stats: Effect.Effect<Stats, StoreError>
  /** Changes the limit; running calls go on. An adaptive bulkhead goes on adapting from there. */
  update(update: { readonly limit: number }): Effect.Effect<void>
}

export const isBulkhead = (value: unknown): value is Bulkhead =>
  isKind(value, "bulkhead", "update") || isKind(value, "adaptiveBulkhead", "update")

const expose = <S extends Any>(core: BulkheadControl): S =>
  toStrategy(core, {
    stats: outsideCall((call) => core.stats(call)),
    update: (update: unknown) =>
      Effect.sync(() => core.setLimit(validate<{ limit: number }>("Bulkhead.update", updateSchema, update).limit))
  })

/**
 * Its queue serves a higher `priority` first, and when full evicts a lower one.
 *
 * ```ts
 * import { Effect } from "effect"
 * import { Bulkhead } from "effect-resilience"
 *
 * const program = Effect.gen(function* () {
 *   const bulkhead = yield* Bulkhead.make({ limit: 10 })
 *   return (yield* bulkhead(bulkhead.stats)).available
 * })
 *
 * console.log(await Effect.runPromise(program)) // 9
 * ```
 */
export const make = <StoreError = never, R = never>(
  options: Options<StoreError, R> = {}
): Effect.Effect<Bulkhead<NoInfer<R>, NoInfer<StoreError>>> =>
  Effect.withFiber(({ context }) => {
    const given = validate<Given>("Bulkhead", bulkheadSchema, options)
    const settings = resolveBulkhead(given)
    const core =
      given.store === undefined
        ? new FixedSlots(given.name, settings)
        : backendOf(given.store).bulkhead(addressOf("Bulkhead", given.name, context), settings)
    return Effect.succeed(expose(core))
  })

/** Finds its limit from the latency and the timeouts of its calls, and sheds lower priorities first. */
export const adaptive = <R = never>(options: AdaptiveOptions<R> = {}): Effect.Effect<Bulkhead<NoInfer<R>>> =>
  Effect.sync(() => {
    const given = validate<AdaptiveOptions<unknown>>("Bulkhead.adaptive", adaptiveSchema, options)
    return expose(new AdaptiveSlots(given.name, resolveAdaptive(given)))
  })
