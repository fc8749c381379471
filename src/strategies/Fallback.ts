/** Replaces a handled outcome with the outcome of another Effect. */
import type * as Effect from "effect/Effect"
import type * as Event from "../core/Event.ts"
import { toStrategy } from "../core/internal/core.ts"
import { validate } from "../core/internal/options.ts"
import type { DiscardOptions } from "../core/internal/outcome.ts"
import type { Handle, Hook, Strategy } from "../core/Strategy.ts"
import { FallbackCore, fallbackSchema } from "./internal/fallback.ts"

/** The errors that `H` surely matches. A list proves it only if its tags are known one by one. */
type Removed<H> = [H] extends [undefined]
  ? unknown
  : [H] extends [readonly [string, ...ReadonlyArray<string>]]
    ? string extends H[number]
      ? never
      : { readonly _tag: H[number] }
    : [H] extends [(error: never) => boolean]
      ? Refined<H>
      : never

// oxlint-disable-next-line typescript/no-explicit-any -- a type predicate's type must fit its parameter's
type Refined<H> = H extends ((error: any) => error is infer Matched) ? Matched : never

/** The errors that `H` may match. */
type Caught<E, H> = [Removed<H>] extends [never] ? E : unknown extends E ? Removed<H> : Extract<E, Removed<H>>

type Handled<A, E, NoError> = Event.Fallback<A, E, E | NoError>

export interface Options<A, E, H, A2, E2, R1 = never, R2 = never, R3 = never, NoError = never> extends DiscardOptions<
  A,
  R3
> {
  readonly name?: string | undefined
  /** A list of `_tag`s, a predicate or a refinement. Default: every typed failure. */
  readonly handle?: (H & Handle<E>) | undefined
  readonly action: (event: Handled<A, Caught<E, H>, NoError>) => Effect.Effect<A2, E2, R1>
  /** Runs before `action`. */
  readonly onFallback?: Hook<Handled<A, Caught<E, H>, NoError>, R2> | undefined
}

/**
 * The errors that it surely handles leave the error channel: all by default, else the listed tags or the refined type.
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
  <A2, E2, R1, A = unknown, E = unknown, const H = undefined, R2 = never, R3 = never>(
    options: Options<A, E, H, A2, E2, R1, R2, R3> & { readonly handleResult?: undefined }
  ): Strategy<NoInfer<E2>, NoInfer<R1 | R2 | R3>, A, E, NoInfer<A2>, NoInfer<Removed<H>>>
  <A2, E2, R1, A = unknown, E = unknown, const H = undefined, R2 = never, R3 = never>(
    options: Options<A, E, H, A2, E2, R1, R2, R3, undefined> & { readonly handleResult: (value: A) => boolean }
  ): Strategy<NoInfer<E2>, NoInfer<R1 | R2 | R3>, A, E, NoInfer<A2>, NoInfer<Removed<H>>>
} = (options: object): never => toStrategy<never>(new FallbackCore(validate("Fallback", fallbackSchema, options)))
