/** Strategies for code that is written with promises. */
import * as Context from "effect/Context"
import * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import * as Pipeline from "../core/Pipeline.ts"
import type { ActualCost, BuildError, BuildNeeds, Part, YieldThisFirst } from "../kernel/call/types.ts"
import * as Opt from "../kernel/options.ts"
import type { Fits, PartTypes } from "../kernel/pipeline/fold.ts"
import type { Attempt } from "./internal/attempt.ts"
import { type ExecuteOptions, Runner, type StreamOptions } from "./internal/runner.ts"
import type { Source } from "./internal/source.ts"

export type { Attempt, ExecuteOptions, StreamOptions }

/** How a call ended. `attempts` counts the times that the work was started. */
export type Captured<A> =
  | { readonly ok: true; readonly value: A; readonly attempts: number }
  | { readonly ok: false; readonly error: unknown; readonly attempts: number }

/** It accepts work that gives `In`, and can give `Yields` in place of the work's value. Its methods need no `this`. */
export interface Guard<In = unknown, Yields = never> {
  /** Rejects with what the work threw, as it was, or with one of the typed rejections. */
  readonly execute: <A extends In>(
    work: (attempt: Attempt) => A | PromiseLike<A>,
    options?: ExecuteOptions & Partial<ActualCost<NoInfer<A>>>
  ) => Promise<A | Yields>
  /** Like `execute`, but it never rejects. */
  readonly executeAndCapture: <A extends In>(
    work: (attempt: Attempt) => A | PromiseLike<A>,
    options?: ExecuteOptions & Partial<ActualCost<NoInfer<A>>>
  ) => Promise<Captured<A | Yields>>
  /**
   * The items of the async iterable that the work gives. The strategy takes the first item for the work's value, and a permit is held until the
   * stream ends or its reader leaves. The work starts with the first read. A fallback may give an item or an async iterable.
   */
  readonly stream: <A extends In>(
    work: (attempt: Attempt) => Source<A>,
    options?: StreamOptions<NoInfer<A>> & Partial<ActualCost<NoInfer<A>>>
  ) => AsyncGenerator<A | (Yields extends AsyncIterable<infer Item> ? Item : Yields), void>
  /** From now on none of the guard's calls waits in a queue or is retried. It settles when none is under way. */
  readonly drain: () => Promise<void>
  /** Settles once the strategy and the `layer` are built, or have failed. Calls need not wait for it. */
  readonly ready: Promise<void>
  /** Ends the calls in flight, refuses new ones and releases the `layer`. A guard without a `layer` needs no disposal. */
  readonly dispose: () => Promise<void>
}

type Needs<P> = PartTypes<P>["needs"] | Exclude<BuildNeeds<P>, Scope.Scope>

type Provided<P, L> = [L] extends [Layer.Layer<Needs<P>, unknown>]
  ? unknown
  : { readonly "needs a layer that requires nothing and provides": Needs<P> }

type ProvidedWith<P, L, Services> = [L] extends [Layer.Layer<Exclude<Needs<P>, Services>, unknown, Services>]
  ? unknown
  : { readonly "needs a context or a layer that provides": Exclude<Needs<P>, Services> }

type GuardOf<P> = Guard<PartTypes<P>["in"], PartTypes<P>["yields"]>

export interface Options<L = Layer.Layer<never, unknown>> {
  /** What the strategy requires, and telemetry. */
  readonly layer: L
}

type PipelineOf<Parts extends ReadonlyArray<Part>> = YieldThisFirst<
  Pipeline.Pipeline<Parts>,
  BuildError<Parts[number]>,
  BuildNeeds<Parts[number]>
>

/** While the compiler has yet to infer the parts, it takes them for any list, which would need everything. */
type ListProvided<Parts extends ReadonlyArray<Part>, L, Services> =
  ReadonlyArray<Part> extends Parts ? unknown : ProvidedWith<PipelineOf<Parts>, L, Services>

const schema = Opt.struct({
  name: Opt.text,
  layer: Opt.code("a Layer", Layer.isLayer),
  context: Opt.code("a Context", Context.isContext)
})

const isList = (strategy: Part | ReadonlyArray<Part>): strategy is ReadonlyArray<Part> => Array.isArray(strategy)

/**
 * Runs promise code through a strategy, or through a list of them as in `Pipeline.make`, whose default name is
 * `"guard"`. Returns at once, and throws `InvalidOptions` for a bad option. Calls wait for a strategy that takes time
 * to build.
 *
 * ```ts
 * import { Retry, Timeout } from "effect-resilience"
 * import { Guard } from "effect-resilience/promise"
 *
 * const guard = Guard.make([Timeout.make("2 seconds"), Retry.make({ delay: "10 millis" })], { name: "search" })
 *
 * const answer = await guard.execute(async ({ attempt }) => {
 *   if (attempt === 0) throw new Error("busy")
 *   return attempt
 * })
 * console.log(answer) // 1
 * ```
 */
export const make: {
  /**
   * Runs promise code through a strategy, or through a list of them as in `Pipeline.make`, whose default name is
   * `"guard"`. Returns at once, and throws `InvalidOptions` for a bad option. Calls wait for a strategy that takes time
   * to build.
   *
   * ```ts
   * import { Retry, Timeout } from "effect-resilience"
   * import { Guard } from "effect-resilience/promise"
   *
   * const guard = Guard.make([Timeout.make("2 seconds"), Retry.make({ delay: "10 millis" })], { name: "search" })
   *
   * const answer = await guard.execute(async ({ attempt }) => {
   *   if (attempt === 0) throw new Error("busy")
   *   return attempt
   * })
   * console.log(answer) // 1
   * ```
   */
  <const Parts extends ReadonlyArray<Part>, Services = never, L = Layer.Layer<never>>(
    parts: Parts & NoInfer<Fits<Parts> & ListProvided<Parts, L, Services>>,
    options?: Partial<Options<L>> & {
      /** Names the pipeline in errors and telemetry. Default `"guard"`. */
      readonly name?: string | undefined
      readonly context?: Context.Context<Services> | undefined
    }
  ): GuardOf<PipelineOf<Parts>>
  <P extends Part, Services, L = Layer.Layer<never>>(
    strategy: P & NoInfer<ProvidedWith<P, L, Services>>,
    options: Partial<Options<L>> & {
      /** Services that are built already, and that several guards can share. The guard does not release them. */
      readonly context: Context.Context<Services>
    }
  ): GuardOf<P>
  <P extends Part>(strategy: P & NoInfer<Provided<P, Layer.Layer<never>>>): GuardOf<P>
  <P extends Part, L = never>(strategy: P & NoInfer<Provided<P, L>>, options: Options<L>): GuardOf<P>
} = (strategy: Part | ReadonlyArray<Part>, options: object = {}): never => {
  const {
    context = Context.empty(),
    layer = Layer.empty,
    name
  } = Opt.validate<Partial<Options & { context: Context.Context<never>; name: string }>>("Guard", schema, options)
  if (name !== undefined && !isList(strategy))
    throw Opt.invalid("Guard", "name", name, "nothing, since only a list of strategies takes one")
  const runner = new Runner(isList(strategy) ? Pipeline.make(name ?? "guard", strategy) : strategy, layer, context)
  const guard: Record<keyof Guard, unknown> = {
    execute: (work: (attempt: Attempt) => unknown, call?: ExecuteOptions) => runner.execute(work, call),
    executeAndCapture: (work: (attempt: Attempt) => unknown, call?: ExecuteOptions): Promise<Captured<unknown>> => {
      let attempts = 0
      const counted = (attempt: Attempt): unknown => {
        attempts++
        return work(attempt)
      }
      return runner.execute(counted, call).then(
        (value) => ({ ok: true, value, attempts }),
        (error: unknown) => ({ ok: false, error, attempts })
      )
    },
    stream: (work: (attempt: Attempt) => Source<unknown>, call?: StreamOptions<unknown>) => runner.stream(work, call),
    drain: () => runner.drain(),
    // Made only when it is asked for, since a rejection that nobody awaits would end the process.
    get ready() {
      return runner.ready()
    },
    dispose: () => runner.dispose()
  }
  // The runner passes values through untouched, or replaces them as the strategy's type says.
  return guard as never
}
