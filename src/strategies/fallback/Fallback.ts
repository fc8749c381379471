/** Replaces a handled outcome with the outcome of another Effect. */
import type { NoInfer } from "effect/Types"
import type * as Event from "../../kernel/call/events.ts"
import type { Strategy, UseEffectSucceedOrAnAsyncFunction } from "../../kernel/call/types.ts"
import { validate } from "../../kernel/options.ts"
import type { Handle } from "../../kernel/outcome/outcome.ts"
import { toStrategy } from "../../kernel/strategy/facade.ts"
import { FallbackCore } from "./core.ts"
import { fallbackSchema, type Options } from "./options.ts"

export type { Options }

/** A tag that is one of several, or any string, may be none of those that the work fails with. */
type Certain<Tag, Whole = Tag> = string extends Tag
  ? never
  : Tag extends unknown
    ? [Whole] extends [Tag]
      ? { readonly _tag: Tag }
      : never
    : never

/** The errors that `H` surely matches. A list proves it only for the tags that are known one by one. */
type Removed<H> = [H] extends [readonly [infer First, ...infer Rest]]
  ? Certain<First> | Removed<Rest>
  : [H] extends [(error: never) => boolean]
    ? Refined<H>
    : never

// oxlint-disable-next-line typescript/no-explicit-any -- a type predicate's type must fit its parameter's
type Refined<H> = H extends ((error: any) => error is infer Matched) ? Matched : never

/** The errors that `H` may match. Any can have a status or a code. */
type Caught<E, H> =
  H extends ReadonlyArray<infer Tag>
    ? string extends Tag
      ? E
      : [Extract<Tag, number | Uppercase<string>>] extends [never]
        ? Narrowed<E, { readonly _tag: Tag | (Tag extends `${infer Outer}.${string}` ? Outer : never) }>
        : E
    : [Refined<H>] extends [never]
      ? E
      : Narrowed<E, Refined<H>>

type Narrowed<E, To> = [Extract<E, To>] extends [never] ? E & To : Extract<E, To>

/** With an `action` that returns a promise. If that rejects, the call dies with the reason, or under a Guard fails with it. */
interface Promising<A, E, A2, R2, R3> extends Omit<Options<A, E, A2, never, never, R2, R3, undefined>, "action"> {
  readonly handleResult?: ((value: A) => boolean) | undefined
  action(event: Event.Fallback<A, E>): UseEffectSucceedOrAnAsyncFunction<A2>
}

type Result<A, E, A2, E2, R, Removes> = Strategy<NoInfer<E2>, NoInfer<R>, A, E, NoInfer<A2>, NoInfer<Removes>>

/**
 * Replaces a handled outcome with the outcome of `action`. The errors that it surely handles leave the error channel:
 * all by default, else the listed tags or the refined type.
 *
 * ```ts
 * import { Effect } from "effect"
 * import { Fallback } from "effect-resilience"
 *
 * const name = Effect.fail("down").pipe(Fallback.make({ action: () => Effect.succeed("guest") }))
 * console.log(await Effect.runPromise(name)) // guest
 * ```
 */
export const make: {
  /**
   * Replaces a handled outcome with the outcome of `action`. The errors that it surely handles leave the error channel:
   * all by default, else the listed tags or the refined type.
   *
   * ```ts
   * import { Effect } from "effect"
   * import { Fallback } from "effect-resilience"
   *
   * const name = Effect.fail("down").pipe(Fallback.make({ action: () => Effect.succeed("guest") }))
   * console.log(await Effect.runPromise(name)) // guest
   * ```
   */
  <A2, E2, R1, const H extends Handle<E> | "retryable", A = unknown, E = unknown, R2 = never, R3 = never>(
    options: { readonly handle: H; readonly handleResult: (value: A) => boolean } & Options<
      A,
      Caught<E, H>,
      A2,
      E2,
      R1,
      R2,
      R3,
      undefined
    >
  ): Result<A, E, A2, E2, R1 | R2 | R3, Removed<H>>
  <A2, E2, R1, A = unknown, E = unknown, R2 = never, R3 = never>(
    options: { readonly handle?: undefined; readonly handleResult: (value: A) => boolean } & Options<
      A,
      E,
      A2,
      E2,
      R1,
      R2,
      R3,
      undefined
    >
  ): Result<A, E, A2, E2, R1 | R2 | R3, unknown>
  <A2, E2, R1, const H extends Handle<E> | "retryable", A = unknown, E = unknown, R2 = never, R3 = never>(
    options: { readonly handle: H; readonly handleResult?: undefined } & Options<A, Caught<E, H>, A2, E2, R1, R2, R3>
  ): Result<A, E, A2, E2, R1 | R2 | R3, Removed<H>>
  <A2, E2, R1, A = unknown, E = unknown, R2 = never, R3 = never>(
    options: { readonly handle?: undefined; readonly handleResult?: undefined } & Options<A, E, A2, E2, R1, R2, R3>
  ): Result<A, E, A2, E2, R1 | R2 | R3, unknown>
  <A2, const H extends Handle<E> | "retryable", A = unknown, E = unknown, R2 = never, R3 = never>(
    options: { readonly handle: H } & Promising<A, Caught<E, H>, A2, R2, R3>
  ): Result<A, E, A2, never, R2 | R3, Removed<H>>
  <A2, A = unknown, E = unknown, R2 = never, R3 = never>(
    options: { readonly handle?: undefined } & Promising<A, E, A2, R2, R3>
  ): Result<A, E, A2, never, R2 | R3, unknown>
} = (options: object): never => toStrategy<never>(new FallbackCore(validate("Fallback", fallbackSchema, options)))
