/** A cache's options, checked and with their defaults. */
import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import * as Schema from "effect/Schema"
import * as Options from "../../core/internal/options.ts"
import type { Options as CachingOptions } from "../Caching.ts"
import type { Shelf } from "./cacheStore.ts"
import { StoreShelf } from "./cacheInStore.ts"
import { MemoryShelf } from "./cacheInMemory.ts"
import { addressOf, backendOf, isStore } from "./store.ts"

export type Given = CachingOptions<unknown, unknown, unknown, unknown>

const isCacheStore = (value: unknown): boolean =>
  Predicate.isObject(value) &&
  ["get", "set", "remove"].every((method) => Predicate.isFunction(value[method])) &&
  Effect.isEffect(value["clear"])

const extra = Options.duration({ min: 0, infinite: true })

export const cachingSchema: Options.Options = Options.struct(
  {
    name: Options.text,
    maxEntries: Options.count,
    sliding: Options.boolean,
    staleWhileRevalidate: extra,
    staleIfError: extra,
    keyFor: Options.callback,
    shouldCache: Options.callback,
    onHit: Options.callback,
    onMiss: Options.callback,
    store: Options.code("a store with get, set, remove and clear", (value) => isStore(value) || isCacheStore(value)),
    schema: Options.code("a Schema", Schema.isSchema)
  },
  { ttl: Options.orFunction(Options.duration({ above: 0, infinite: true })) }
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
  ttl: Options.millisOr(given.ttl),
  maxEntries: given.maxEntries ?? 1000,
  sliding: given.sliding ?? false,
  staleWhileRevalidate: Options.millisOf(given.staleWhileRevalidate ?? 0),
  staleIfError: Options.millisOf(given.staleIfError ?? 0)
})

export const shelfFor = ({ maxEntries = 1000, name, schema, store }: Given, context: Context.Context<never>): Shelf => {
  if (store === undefined) return new MemoryShelf(maxEntries)
  if (!isStore(store)) return new StoreShelf(store)
  if (schema === undefined)
    throw Options.invalid("Caching", "schema", schema, "a Schema, to encode values for the store")
  return new StoreShelf(backendOf(store).cache(addressOf("Caching", name, context), schema))
}
