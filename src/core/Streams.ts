/** Strategies around a Stream. */
import type * as Duration from "effect/Duration"
import type * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type * as Stream from "effect/Stream"
import type { Any, Substituted, Types } from "../kernel/call/types.ts"
import type { TimeoutRejected } from "../kernel/errors/errors.ts"
import * as Opt from "../kernel/options.ts"
import type { PartTypes } from "../kernel/pipeline/fold.ts"
import { isStrategy } from "../kernel/strategy/core.ts"
import { openStream, type Protection, protectStream } from "./internal/stream.ts"

export type { Substituted }

export interface Options<A = unknown, E2 = never, R2 = never> {
  /** Fails with `TimeoutRejected` when the source is silent for this long. The time that the reader takes does not count, nor the wait for the first item if the strategy has a timeout. */
  readonly idle?: Duration.Input | undefined
  /** The rest of the stream, after the last item that the reader got. Without it, a failure after the first item is final. */
  readonly resume?: ((lastItem: A) => Stream.Stream<A, E2, R2>) | undefined
}

type Protect<T extends Types, Item, Raises, Needs> = <A, E, R>(
  self: Stream.Stream<Item, T["err"], R> & Stream.Stream<A, E, R>
) => Substituted<A, E | T["raises"] | Raises, R | T["needs"] | Needs, T["yields"]>

/** A scoped Effect of a stream that has begun. It has the stream's errors, since they may come before the first item. */
export type Opened<S> =
  S extends Stream.Stream<infer A, infer E, infer R> ? Effect.Effect<Stream.Stream<A, E>, E, R | Scope.Scope> : never

type Open<T extends Types, Item, Raises, Needs> = <A, E, R>(
  self: Stream.Stream<Item, T["err"], R> & Stream.Stream<A, E, R>
) => Opened<Substituted<A, E | T["raises"] | Raises, R | T["needs"] | Needs, T["yields"]>>

type AcceptsTimeouts<Err> = TimeoutRejected extends Err
  ? unknown
  : { readonly "with `idle`, the strategy's callbacks must accept": TimeoutRejected }

const schema = Opt.struct({ idle: Opt.duration({ above: 0, infinite: true }), resume: Opt.callback })

const protectionOf = (owner: string, strategy: Any, options: object): Protection => {
  if (!isStrategy(strategy)) throw Opt.notAStrategy(owner, "the first argument", strategy)
  const { idle, resume } = Opt.validate<Options>(owner, schema, options)
  return { strategy, idle: idle === undefined ? undefined : Opt.millisOf(idle), resume }
}

/**
 * Puts a strategy around a Stream. It protects the stream up to its first item, which it takes for the work's value. A
 * permit is held until the stream ends, and a later failure counts for a breaker. A fallback may give an item or a
 * whole Stream. By default there is no `idle` timeout and no `resume`.
 *
 * ```ts
 * import { Effect, Stream } from "effect"
 * import { Retry, Streams } from "effect-resilience"
 *
 * const from = (first: number): Stream.Stream<number, string> =>
 *   first === 1 ? Stream.concat(Stream.make(1, 2), Stream.fail("cut off")) : Stream.range(first, 4)
 *
 * const whole = from(1).pipe(Streams.protect(Retry.make({ delay: 1 }), { resume: (last) => from(last + 1) }))
 * console.log(await Effect.runPromise(Stream.runCollect(whole))) // [ 1, 2, 3, 4 ]
 * ```
 */
export const protect: {
  /**
   * Puts a strategy around a Stream. It protects the stream up to its first item, which it takes for the work's value. A
   * permit is held until the stream ends, and a later failure counts for a breaker. A fallback may give an item or a
   * whole Stream. By default there is no `idle` timeout and no `resume`.
   *
   * ```ts
   * import { Effect, Stream } from "effect"
   * import { Retry, Streams } from "effect-resilience"
   *
   * const from = (first: number): Stream.Stream<number, string> =>
   *   first === 1 ? Stream.concat(Stream.make(1, 2), Stream.fail("cut off")) : Stream.range(first, 4)
   *
   * const whole = from(1).pipe(Streams.protect(Retry.make({ delay: 1 }), { resume: (last) => from(last + 1) }))
   * console.log(await Effect.runPromise(Stream.runCollect(whole))) // [ 1, 2, 3, 4 ]
   * ```
   */
  <
    S extends Any,
    A extends PartTypes<S>["in"] = PartTypes<S>["in"],
    E2 extends PartTypes<S>["err"] = never,
    R2 = never
  >(
    strategy: S,
    options?: Options<A, E2, R2> & { readonly idle?: undefined }
  ): Protect<PartTypes<S>, A, NoInfer<E2>, NoInfer<R2>>
  <
    S extends Any,
    A extends PartTypes<S>["in"] = PartTypes<S>["in"],
    E2 extends PartTypes<S>["err"] = never,
    R2 = never
  >(
    strategy: S & NoInfer<AcceptsTimeouts<PartTypes<S>["err"]>>,
    options: Options<A, E2, R2>
  ): Protect<PartTypes<S>, A, NoInfer<E2> | TimeoutRejected, NoInfer<R2>>
} = (strategy: Any, options: object = {}): never => {
  const protection = protectionOf("Streams.protect", strategy, options)
  // The signatures state what the strategy adds to the stream's channels.
  return ((self: Stream.Stream<unknown, unknown>) => protectStream(self, protection)) as never
}

/**
 * Like `protect`, but opens the stream at once, and succeeds when its first item has come. So a server knows of a
 * rejection before it has sent a status. The stream can be read once. Its permits are held until it ends or the Scope
 * closes.
 *
 * ```ts
 * import { Effect, Stream } from "effect"
 * import { RateLimiter, Streams } from "effect-resilience"
 *
 * const program = Effect.gen(function* () {
 *   const open = Streams.open(yield* RateLimiter.make({ limit: 1, window: "1 minute" }))
 *   yield* open(Stream.make(1, 2))
 *   return (yield* Effect.flip(open(Stream.make(3, 4))))._tag
 * })
 *
 * console.log(await Effect.runPromise(Effect.scoped(program))) // RateLimiterRejected
 * ```
 */
export const open: {
  /**
   * Like `protect`, but opens the stream at once, and succeeds when its first item has come. So a server knows of a
   * rejection before it has sent a status. The stream can be read once. Its permits are held until it ends or the Scope
   * closes.
   *
   * ```ts
   * import { Effect, Stream } from "effect"
   * import { RateLimiter, Streams } from "effect-resilience"
   *
   * const program = Effect.gen(function* () {
   *   const open = Streams.open(yield* RateLimiter.make({ limit: 1, window: "1 minute" }))
   *   yield* open(Stream.make(1, 2))
   *   return (yield* Effect.flip(open(Stream.make(3, 4))))._tag
   * })
   *
   * console.log(await Effect.runPromise(Effect.scoped(program))) // RateLimiterRejected
   * ```
   */
  <
    S extends Any,
    A extends PartTypes<S>["in"] = PartTypes<S>["in"],
    E2 extends PartTypes<S>["err"] = never,
    R2 = never
  >(
    strategy: S,
    options?: Options<A, E2, R2> & { readonly idle?: undefined }
  ): Open<PartTypes<S>, A, NoInfer<E2>, NoInfer<R2>>
  <
    S extends Any,
    A extends PartTypes<S>["in"] = PartTypes<S>["in"],
    E2 extends PartTypes<S>["err"] = never,
    R2 = never
  >(
    strategy: S & NoInfer<AcceptsTimeouts<PartTypes<S>["err"]>>,
    options: Options<A, E2, R2>
  ): Open<PartTypes<S>, A, NoInfer<E2> | TimeoutRejected, NoInfer<R2>>
} = (strategy: Any, options: object = {}): never => {
  const protection = protectionOf("Streams.open", strategy, options)
  // The signatures state what the strategy adds to the stream's channels.
  return ((self: Stream.Stream<unknown, unknown>) => openStream(self, protection)) as never
}
