/** A cache's options, checked and with their defaults. */
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import * as Schema from "effect/Schema"
import type { Execution } from "../../kernel/call/ambient.ts"
import type * as Event from "../../kernel/call/events.ts"
import type { Hook } from "../../kernel/call/report.ts"
import * as Opt from "../../kernel/options.ts"
import type { Handle } from "../../kernel/outcome/outcome.ts"
import { isStore, type Store as SharedStore } from "../../kernel/strategy/store.ts"
import type { CacheStore } from "./store.ts"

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
  /** For this long after the `ttl`, the old value stands in for a load that fails. */
  readonly staleIfError?: Duration.Input | undefined
  /** The failures that `staleIfError` covers. By default all but those that say that they are permanent, such as a 403. */
  readonly handle?: Handle<unknown> | "retryable" | undefined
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

export type Given = Options<unknown, unknown, unknown, unknown>

const isCacheStore = (value: unknown): boolean =>
  Predicate.isObject(value) &&
  ["get", "set", "remove"].every((method) => Predicate.isFunction(value[method])) &&
  Effect.isEffect(value["clear"])

const extra = Opt.duration({ min: 0, infinite: true })

export const cachingSchema: Opt.Options = Opt.struct(
  {
    name: Opt.text,
    maxEntries: Opt.count,
    sliding: Opt.boolean,
    staleWhileRevalidate: extra,
    staleIfError: extra,
    handle: Opt.handle,
    keyFor: Opt.callback,
    shouldCache: Opt.callback,
    onHit: Opt.callback,
    onMiss: Opt.callback,
    store: Opt.code("a store with get, set, remove and clear", (value) => isStore(value) || isCacheStore(value)),
    schema: Opt.code("a Schema", Schema.isSchema)
  },
  { ttl: Opt.orFunction(Opt.duration({ above: 0, infinite: true })) }
)

export interface CacheSettings extends Omit<Given, "ttl"> {
  readonly ttl: number | ((value: unknown) => unknown)
  readonly maxEntries: number
  readonly sliding: boolean
  readonly staleWhileRevalidate: number
  readonly staleIfError: number
}

export const resolveCache = ({ name: _, ...given }: Given): CacheSettings => ({
  ...given,
  ttl: Opt.millisOr(given.ttl),
  maxEntries: given.maxEntries ?? 1000,
  sliding: given.sliding ?? false,
  staleWhileRevalidate: Opt.millisOf(given.staleWhileRevalidate ?? 0),
  staleIfError: Opt.millisOf(given.staleIfError ?? 0)
})
