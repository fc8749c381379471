/** The public type of a strategy. It stands apart so that the machinery can name it. */
import type * as Effect from "effect/Effect"
import type * as Stream from "effect/Stream"
import type { Priority } from "./ambient.ts"

export const TypeId = "~effect-resilience/Strategy"

/** Options for one call. */
export interface CallOptions {
  /** Picks the instance of a `Keyed`, or the entry of a cache. It does not reach strategies that the work calls. */
  readonly key?: string | number | undefined
  /** The permits to take from each limiter and bulkhead, 1 by default. It does not reach them either. */
  readonly cost?: number | undefined
  /** `"normal"` by default. */
  readonly priority?: Priority | undefined
  /** A name for telemetry, which also keeps a cache's entries apart. Keep the number of different names small. */
  readonly operation?: string | undefined
  /** Anything that the work or a hook wants to know. Added to those of an enclosing call. */
  readonly properties?: Readonly<Record<string, unknown>> | undefined
}

/** For a cost that only the answer tells, such as a model's tokens. */
export interface ActualCost<A> {
  /** A rate limiter refunds the difference from `cost`, or charges it, also into debt. Of a stream it gets the last item that was read. */
  readonly actualCost: ((result: A) => number | undefined) | undefined
}

/** Makes the compiler say what to do with a Stream. */
interface NoStream {
  readonly [Stream.TypeId]?: "For a Stream, write Streams.protect(strategy)"
}

/** A strategy of any type. */
export interface Any {
  readonly [TypeId]: unknown
  readonly kind: string
  readonly name: string
}

/**
 * A function from Effect to Effect, with a kind and a name.
 *
 * It can fail with `Raises` and requires `Needs`. It accepts work that succeeds with `In` and fails with `Err`. It can
 * succeed with `Yields` in place of the work's value, and takes `Removes` out of the error channel.
 */
export type Strategy<Raises = never, Needs = never, In = unknown, Err = unknown, Yields = never, Removes = never> = {
  <A, E, R>(
    self: NoStream & Effect.Effect<In, Err, R> & Effect.Effect<A, E, R>
  ): Effect.Effect<A | Yields, Exclude<E, Removes> | Raises, R | Needs>
  readonly [TypeId]: unknown
  /** Types only, never present: lets a pipeline fold its parts. */
  readonly "~types"?: {
    readonly raises: Raises
    readonly needs: Needs
    readonly accepts: (value: In, error: Err) => void
    readonly yields: Yields
    readonly removes: (error: Removes) => void
  }
  readonly kind: string
  readonly name: string
  /** The same strategy, with the same state, and options for one call. */
  with<A extends In = In>(options: CallOptions & ActualCost<A>): Strategy<Raises, Needs, A, Err, Yields, Removes>
  with(options: CallOptions): Strategy<Raises, Needs, In, Err, Yields, Removes>
}

/** A protected stream. What a strategy `Yields` in place of its first item is one item, or else a whole Stream. */
export type Substituted<A, E, R, Yields> = Stream.Stream<
  A | (Yields extends Stream.Stream<infer Item, unknown, unknown> ? Item : Yields),
  E | (Yields extends Stream.Stream<unknown, infer Error, unknown> ? Error : never),
  R | (Yields extends Stream.Stream<unknown, unknown, infer Services> ? Services : never)
>

/** The type arguments of a strategy, by name. */
export interface Types {
  readonly raises: unknown
  readonly needs: unknown
  readonly in: unknown
  readonly err: unknown
  readonly yields: unknown
  readonly removes: unknown
}

export type TypesOf<S> = S extends {
  readonly "~types"?: {
    readonly raises: infer Raises
    readonly needs: infer Needs
    readonly accepts: (value: infer In, error: infer Err) => void
    readonly yields: infer Yields
    readonly removes: (error: infer Removes) => void
  }
}
  ? { raises: Raises; needs: Needs; in: In; err: Err; yields: Yields; removes: Removes }
  : never

export type FromTypes<T extends Types> = Strategy<T["raises"], T["needs"], T["in"], T["err"], T["yields"], T["removes"]>

/**
 * An Effect that builds a strategy with state. It has this name so that the compiler says what to do with one that is put
 * in a `pipe` as it is.
 */
// oxlint-disable-next-line typescript/no-empty-object-type
export interface YieldThisFirst<S, E = never, R = never> extends Effect.Effect<S, E, R> {}

/** What an `action` gives. It has this name so that the compiler says what to do with a plain value. */
// oxlint-disable-next-line typescript/no-empty-object-type
export interface UseEffectSucceedOrAnAsyncFunction<A> extends PromiseLike<A> {}

/** A strategy, or an Effect that builds one. */
export type Part = Any | Effect.Effect<Any, unknown, unknown>

export type Built<P> = P extends Any ? P : P extends Effect.Effect<infer S, unknown, unknown> ? S : never
export type BuildError<P> = P extends Any ? never : P extends Effect.Effect<unknown, infer E, unknown> ? E : never
export type BuildNeeds<P> = P extends Any ? never : P extends Effect.Effect<unknown, unknown, infer R> ? R : never
