/** Limits how many calls run at once. */
import * as Effect from "effect/Effect"
import type { NoInfer } from "effect/Types"
import type { Any, Strategy, YieldThisFirst } from "../../kernel/call/types.ts"
import type { BulkheadRejected } from "../../kernel/errors/errors.ts"
import { validate } from "../../kernel/options.ts"
import { isKind, toStrategy } from "../../kernel/strategy/facade.ts"
import { addressOf, backendOf } from "../../kernel/strategy/store.ts"
import { AdaptiveBulkhead } from "./adaptive.ts"
import { BulkheadCore } from "./core.ts"
import {
  type AdaptiveOptions,
  adaptiveSchema,
  bulkheadSchema,
  type Given,
  type Options,
  resolveAdaptive,
  resolveBulkhead,
  type Stats,
  updateSchema
} from "./options.ts"
import { type BulkheadBackend, MemoryPermits } from "./store.ts"

export type { AdaptiveOptions, Options, Stats }

export interface Bulkhead<Needs = never, StoreError = never> extends Strategy<BulkheadRejected | StoreError, Needs> {
  readonly stats: Effect.Effect<Stats, StoreError>
  /** Changes the limit; running calls go on. An adaptive bulkhead goes on adapting from there. */
  update(update: { readonly limit: number }): Effect.Effect<void>
}

/** Whether the value is a bulkhead, fixed or adaptive. Give it to `Pipeline.find` to get a typed part. */
export const isBulkhead = (value: unknown): value is Bulkhead =>
  isKind(value, "bulkhead", "update") || isKind(value, "adaptiveBulkhead", "update")

const expose = <S extends Any>(core: BulkheadCore): S =>
  toStrategy(core, {
    stats: Effect.suspend(() => core.stats()),
    update: (update: unknown) =>
      Effect.sync(() => core.setLimit(validate<{ limit: number }>("Bulkhead.update", updateSchema, update).limit))
  })

/**
 * Limits how many calls run at once, and fails the rest with `BulkheadRejected`. By default the limit is 1000 and there
 * is no queue. A queue serves a higher `priority` first, and when full evicts a lower one.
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
): YieldThisFirst<Bulkhead<NoInfer<R>, NoInfer<StoreError>>> =>
  Effect.withFiber(({ context }) => {
    const given = validate<Given>("Bulkhead", bulkheadSchema, options)
    const settings = resolveBulkhead(given)
    const store =
      given.store === undefined
        ? new MemoryPermits(settings.limit)
        : backendOf<BulkheadBackend>(given.store).bulkhead(addressOf("Bulkhead", given.name, context), settings.limit)
    return Effect.succeed(expose(new BulkheadCore(given.name, settings, store)))
  })

/**
 * A bulkhead that finds its limit from the latency and the timeouts of its calls, and sheds lower priorities first. By
 * default the limit starts at 100 and stays between 1 and 1000, and latency may reach 1.5 times its unloaded value.
 *
 * ```ts
 * import { Effect } from "effect"
 * import { Bulkhead } from "effect-resilience"
 *
 * const program = Effect.gen(function* () {
 *   const bulkhead = yield* Bulkhead.adaptive({ max: 200 })
 *   return (yield* bulkhead(bulkhead.stats)).limit
 * })
 *
 * console.log(await Effect.runPromise(program)) // 100
 * ```
 */
export const adaptive = <R = never>(options: AdaptiveOptions<R> = {}): YieldThisFirst<Bulkhead<NoInfer<R>>> =>
  Effect.sync(() => {
    const given = validate<AdaptiveOptions<unknown>>("Bulkhead.adaptive", adaptiveSchema, options)
    return expose(new AdaptiveBulkhead(given.name, resolveAdaptive(given)))
  })
