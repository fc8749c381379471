/** What a strategy knows of a store that several processes share. */
import * as Context from "effect/Context"
import type * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import type { Source } from "../errors/errors.ts"
import * as Options from "../options.ts"

export const StoreTypeId = "~effect-resilience/Store"

/** State shared between processes. `E` is what a strategy that uses it can fail with while it is down. */
export interface Store<out E = never> {
  readonly [StoreTypeId]: unknown
  /** Types only, never present. */
  readonly "~error"?: E
}

/** Names one piece of shared state. `partition` holds the keys of the `Keyed`s around the strategy, outermost first. */
export interface Address {
  readonly name: string
  readonly partition: ReadonlyArray<string>
}

/** A moment until which every process holds back, such as a server's `Retry-After`. */
export interface SharedPause {
  /** The milliseconds left, as last heard. It never waits for the store. */
  remaining(): number
  /** Makes the pause last at least this long from now. It does not fail or wait. */
  extend(millis: number): Effect.Effect<void>
  /** Ends it, since a call has been served. It does not fail or wait. */
  end(): Effect.Effect<void>
}

export interface PauseBackend {
  pause(address: Address): SharedPause
}

export const isStore = (value: unknown): value is Store<unknown> => Predicate.hasProperty(value, StoreTypeId)

export const storeField: Options.Leaf = Options.code("a store, from `yield* RedisStore.make()`", isStore)

// The public type hides what the marker holds. Each strategy states its own part of that, in its `store.ts`.
export const backendOf = <Backend>(store: Store<unknown>): Backend => store[StoreTypeId] as Backend

/** Set by `Keyed` while it builds an instance. */
export const Partition: Context.Reference<ReadonlyArray<string>> = Context.Reference<ReadonlyArray<string>>(
  "effect-resilience/Partition",
  { defaultValue: () => [] }
)

/** Set by `Keyed` while it builds the instance that many keys share. */
export const InOverflow: Context.Reference<boolean> = Context.Reference("effect-resilience/InOverflow", {
  defaultValue: () => false
})

/** A default name would make unrelated strategies share their state, so a store needs one of the user's own. */
export const addressOf = (strategy: string, name: string | undefined, context: Context.Context<never>): Address => {
  if (name === undefined)
    throw Options.invalid(strategy, "name", name, "a name, which identifies the state in the store")
  return { name, partition: Context.get(context, Partition) }
}

/** Who reports on a store's health. */
export const storeSource: Source = { strategy: "redisStore" }
