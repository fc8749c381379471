/** Keeps successes under the call's `key`, and lets concurrent misses share one load. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type { NoInfer } from "effect/Types"
import type { Strategy, YieldThisFirst } from "../../kernel/call/types.ts"
import type { StoreUnavailable } from "../../kernel/errors/errors.ts"
import { invalid, validate } from "../../kernel/options.ts"
import { isKind, toStrategy } from "../../kernel/strategy/facade.ts"
import { addressOf, backendOf, InOverflow, isStore, type Store as SharedStore } from "../../kernel/strategy/store.ts"
import { Cache } from "./core.ts"
import { cachingSchema, type Given, type Options, resolveCache, type Stats } from "./options.ts"
import { type CacheBackend, type CacheStore, type Entry, type EntryStore, MemoryEntries } from "./store.ts"
import { StoredEntries } from "./storedEntries.ts"
import { inUserStore } from "./userStore.ts"

export type { Options, Stats }

export type { CacheStore as Store, Entry }

/** `invalidate` removes the key's entries of every `operation`. A load under way cannot undo `invalidate` or `clear`. */
export interface Caching<Needs = never, In = unknown, StoreError = never> extends Strategy<never, Needs, In> {
  invalidate(key: string | number): Effect.Effect<void, StoreError>
  readonly clear: Effect.Effect<void, StoreError>
  readonly stats: Effect.Effect<Stats>
}

/** An invalidation that did not happen is never passed over in silence. */
type ErrorOf<S> =
  S extends SharedStore<unknown>
    ? StoreUnavailable
    : S extends { remove(key: string): Effect.Effect<void, infer E1>; readonly clear: Effect.Effect<void, infer E2> }
      ? E1 | E2
      : never

const entriesFor = ({ maxEntries = 1000, name, schema, store }: Given, context: Context.Context<never>): EntryStore => {
  if (store === undefined) return new MemoryEntries(maxEntries)
  if (!isStore(store)) return new StoredEntries(inUserStore(store))
  if (schema === undefined) throw invalid("Caching", "schema", schema, "a Schema, to encode values for the store")
  return new StoredEntries(backendOf<CacheBackend>(store).cache(addressOf("Caching", name, context), schema))
}

/** Whether the value is a cache made by `Caching.make`. Give it to `Pipeline.find` to get a typed part. */
export const isCaching = (value: unknown): value is Caching => isKind(value, "caching", "invalidate")

/**
 * Keeps each success under the call's `key` for `ttl`, and lets concurrent misses share one load. By default it holds
 * 1000 entries in memory, and serves nothing stale.
 *
 * ```ts
 * import { Effect } from "effect"
 * import { Caching } from "effect-resilience"
 *
 * const program = Effect.gen(function* () {
 *   const cache = yield* Caching.make({ ttl: "1 minute" })
 *   yield* Effect.succeed("first").pipe(cache.with({ key: "greeting" }))
 *   return yield* Effect.succeed("second").pipe(cache.with({ key: "greeting" }))
 * })
 *
 * console.log(await Effect.runPromise(program)) // first
 * ```
 */
export const make = <A = unknown, S = undefined, R1 = never, R2 = never>(
  options: Options<A, S, R1, R2>
): YieldThisFirst<Caching<NoInfer<R1 | R2>, A, NoInfer<ErrorOf<S>>>> =>
  Effect.withFiber(({ context }) => {
    const given = validate<Given>("Caching", cachingSchema, options)
    const cache = new Cache(
      given.name,
      resolveCache(given),
      entriesFor(given, context),
      Context.get(context, InOverflow)
    )
    return Effect.succeed(
      toStrategy(cache, {
        invalidate: (key: string | number) => cache.invalidate(String(key)),
        clear: cache.invalidate(undefined),
        stats: Effect.sync(() => cache.stats())
      })
    )
  })
