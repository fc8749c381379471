/** One instance of a stateful strategy, or of a whole pipeline, for each `key`: a user, a tenant, a host. */
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Predicate from "effect/Predicate"
import { outsideCall } from "../../kernel/call/call.ts"
import type {
  Any,
  BuildError,
  BuildNeeds,
  Built,
  Part,
  Strategy,
  Types,
  YieldThisFirst
} from "../../kernel/call/types.ts"
import { invalid, validate } from "../../kernel/options.ts"
import type { PartTypes } from "../../kernel/pipeline/fold.ts"
import { now } from "../../kernel/runtime/time.ts"
import { toStrategy } from "../../kernel/strategy/facade.ts"
import { KeyedCore, overflowKey as overflow } from "./core.ts"
import { keyedSchema, type Options } from "./options.ts"

export type { Options }

export interface Keyed<
  Raises = never,
  Needs = never,
  In = unknown,
  Err = unknown,
  Yields = never,
  Removes = never,
  Instance = Any
> extends Strategy<Raises, Needs, In, Err, Yields, Removes> {
  /** The keys that have an instance. */
  readonly size: Effect.Effect<number>
  /** A key of more than 4,096 characters is listed as its digest. */
  readonly keys: Effect.Effect<ReadonlyArray<string>>
  /** The instance of a key, if it has one now. Do not keep it: an instance at rest is dropped. */
  get(key: string | number): Effect.Effect<Option.Option<Instance>>
}

type KeyedOf<T extends Types, E, Instance> = Keyed<
  T["raises"] | E,
  T["needs"],
  T["in"],
  T["err"],
  T["yields"],
  T["removes"],
  Instance
>

/** The key that the function is given to build the overflow instance. */
export const overflowKey: string = overflow

/**
 * One instance of a strategy for each `key`, built on the key's first call; calls without a key share the instance of
 * `""`. An instance at rest is dropped after 5 idle minutes by default. At `maxKeys`, by default 100,000, the keys that
 * have used least are forgotten, but never one that is spent or whose circuit is open.
 *
 * ```ts
 * import { Effect } from "effect"
 * import { Keyed, RateLimiter } from "effect-resilience"
 *
 * const program = Effect.gen(function* () {
 *   const perUser = yield* Keyed.make(() => RateLimiter.make({ limit: 1, window: "1 minute" }))
 *   yield* Effect.void.pipe(perUser.with({ key: "user-1" }))
 *   yield* Effect.void.pipe(perUser.with({ key: "user-2" }))
 *   return yield* perUser.size
 * })
 *
 * console.log(await Effect.runPromise(program)) // 2
 * ```
 */
export const make = <P extends Part>(
  instance: (key: string) => P,
  options: Options = {}
): YieldThisFirst<KeyedOf<PartTypes<P>, BuildError<P>, Built<P>>, never, BuildNeeds<P>> =>
  Effect.withFiber(({ context }) => {
    if (!Predicate.isFunction(instance)) throw invalid("Keyed", "the first argument", instance, "a function of the key")
    const core = new KeyedCore({ make: instance, context }, validate("Keyed", keyedSchema, options))
    return Effect.succeed(
      toStrategy(core, {
        size: outsideCall((call) => Effect.succeed(core.size(now(call.clock)))),
        keys: outsideCall((call) => Effect.succeed(core.keys(now(call.clock)))),
        get: (key: string | number) =>
          outsideCall((call) => Effect.succeed(Option.fromUndefinedOr(core.get(String(key), now(call.clock)))))
      })
    )
  })
