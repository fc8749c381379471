/** Keeps successes under the call's `key`, and lets concurrent misses share one load. */
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as Schema from "effect/Schema"
import type { NoInfer } from "effect/Types"
import type * as Event from "../core/Event.ts"
import type { Execution } from "../core/Execution.ts"
import { isKind, toStrategy } from "../core/internal/facade.ts"
import { validate } from "../core/internal/options.ts"
import type { Hook, Strategy } from "../core/Strategy.ts"
import { Cache } from "./internal/cache.ts"
import { cachingSchema, type Given, resolveCache, shelfFor } from "./internal/cacheOptions.ts"
import type { CacheStore, Entry } from "./internal/cacheStore.ts"
import type { Store as SharedStore } from "./internal/store.ts"
import type { StoreUnavailable } from "../core/Errors.ts"

export type { CacheStore as Store, Entry }

export interface Options<A = unknown, S = undefined, R1 = never, R2 = never> {
  readonly name?: string | undefined
  /** How long a value is fresh. From a function of the value, zero or less means that it is not kept. */
  readonly ttl: Duration.Input | ((value: A) => Duration.Input)
  /** The least recently used entry goes first. Default 1000. A `store` sets its own bound. */
  readonly maxEntries?: number | undefined
  /** Each hit renews the entry. */
  readonly sliding?: boolean | undefined
  /** For this long after the `ttl`, the old value is served while a load in the background replaces it. */
  readonly staleWhileRevalidate?: Duration.Input | undefined
  /** For this long after the `ttl`, the old value stands in for a load that fails with a typed error. */
  readonly staleIfError?: Duration.Input | undefined
  /** The entry's key. Where it gives `undefined`, the call's `key` is used; a call with neither passes through. */
  readonly keyFor?: ((execution: Execution) => string | undefined) | undefined
  readonly shouldCache?: ((value: A) => boolean) | undefined
  readonly onHit?: Hook<Event.CacheHit, R1> | undefined
  readonly onMiss?: Hook<Event.CacheMiss, R2> | undefined
  /** A store of your own, or a shared one together with `name` and `schema`. */
  readonly store?: (S & (CacheStore<A> | SharedStore<unknown>)) | undefined
  /** Encodes the values for a shared store. */
  readonly schema?: Schema.Codec<A, unknown> | undefined
}

export interface Stats {
  /** Answers that waited for no load, stale ones included. */
  readonly hits: number
  readonly misses: number
  readonly ratio: number
  readonly meanHitTime: Duration.Duration
  readonly meanMissTime: Duration.Duration
  /** The entries held, expired ones included. Unknown with a `store`. */
  readonly size: number | undefined
}

/** A key must always stand for values of one type. A load under way cannot undo `invalidate` or `clear`. */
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

export const isCaching = (value: unknown): value is Caching => isKind(value, "caching", "invalidate")

/**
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
): Effect.Effect<Caching<NoInfer<R1 | R2>, A, NoInfer<ErrorOf<S>>>> =>
  Effect.withFiber(({ context }) => {
    const given = validate<Given>("Caching", cachingSchema, options)
    const cache = new Cache(given.name, resolveCache(given), shelfFor(given, context))
    return Effect.succeed(
      toStrategy(cache, {
        invalidate: (key: string | number) => cache.invalidate(String(key)),
        clear: cache.invalidate(undefined),
        stats: Effect.sync(() => cache.stats())
      })
    )
  })
