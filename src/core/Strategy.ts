/** The one concept: a function from Effect to Effect that also has a kind and a name. */
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import { CurrentCall, erased, type Execution, executionOf, type Priority, within } from "../kernel/call/ambient.ts"
import { derive, type Step } from "../kernel/call/call.ts"
import { type Hook, tell } from "../kernel/call/report.ts"
import type { ActualCost, Any, CallOptions, Strategy, YieldThisFirst } from "../kernel/call/types.ts"
import { withTraits } from "../kernel/call/work.ts"
import type { Source } from "../kernel/errors/errors.ts"
import type { Tag, Tags } from "../kernel/errors/tags.ts"
import * as Options from "../kernel/options.ts"
import type { Handle } from "../kernel/outcome/outcome.ts"
import { type Core, isStrategy, sourceOf } from "../kernel/strategy/core.ts"
import { toStrategy } from "../kernel/strategy/facade.ts"

export type { ActualCost, Any, CallOptions, Handle, Hook, Priority, Strategy, Tag, Tags, YieldThisFirst }
export { isStrategy }

/**
 * A list for `handle` or `ignore` whose tags the compiler checks. In a `pipe` it goes by what the work can fail with.
 * Elsewhere, name the errors: `Strategy.tags<SqlError>("SqlError.DeadlockError")`.
 */
export const tags = <E = unknown>(...list: ReadonlyArray<NoInfer<Tag<E>>>): Tags<E> => list

/** Stands for the value of whatever work the strategy is put around. */
export interface WorkValue {
  readonly "~effect-resilience/WorkValue": never
}

/** Stands for the error of that work. */
export interface WorkError {
  readonly "~effect-resilience/WorkError": never
}

/** Everything inside a custom strategy. Annotate it as `Work<Response>` to accept only work of that type. */
export type Work<In = unknown, Err = unknown> = Effect.Effect<In & WorkValue, Err & WorkError>

/** What a custom strategy knows of the call. */
export interface Call {
  readonly source: Source
  readonly execution: Execution
  readonly cost: number
  readonly priority: Priority
  /** Reports a `Custom` event. `name` becomes a metric label; `fields` reach only listeners. */
  emit(name: string, fields?: Readonly<Record<string, unknown>>): Effect.Effect<void>
}

export interface Definition<In, Err, A, E, R> {
  readonly kind: string
  /** The kind by default. */
  readonly name?: string | undefined
  /** Shown by `Pipeline.describe`. */
  readonly options?: Readonly<Record<string, unknown>> | undefined
  /** For a stateful strategy inside `Keyed`: whether it can be dropped without loss. Yes by default. */
  readonly atRest?: (() => boolean) | undefined
  readonly run: (work: Work<In, Err>, call: Call) => Effect.Effect<A, E, R>
}

const schema = Options.struct(
  { name: Options.text, options: Options.code("an object", Predicate.isObject), atRest: Options.callback },
  { kind: Options.text, run: Options.callback }
)

/**
 * Makes a strategy of your own, which composes, reports and is described like the built-in ones. Its types follow from
 * what `run` returns.
 *
 * ```ts
 * import { Effect } from "effect"
 * import { Strategy } from "effect-resilience"
 *
 * const audited = Strategy.make({
 *   kind: "audit",
 *   run: (work, call) => Effect.tapError(work, () => call.emit("failed"))
 * })
 *
 * console.log(await Effect.runPromise(audited(Effect.succeed(1)))) // 1
 * ```
 */
export const make = <A, E, R, In = unknown, Err = unknown>(
  definition: Definition<In, Err, A, E, R>
): Strategy<
  Exclude<E, WorkError>,
  R,
  In,
  Err,
  Exclude<A, WorkValue>,
  [Extract<E, WorkError>] extends [never] ? unknown : never
> => {
  const {
    atRest,
    kind,
    name = kind,
    options = {},
    run
  } = Options.validate<typeof definition>("Strategy.make", schema, definition)
  const core: Core = {
    kind,
    name,
    options,
    atRest: () => atRest?.() ?? true,
    link: (next, pipeline): Step => {
      const source = sourceOf(core, pipeline)
      return (call) => {
        // `run` may put strategies of its own around the work. What they add arrives through the context.
        const work = Effect.withFiber((fiber) => {
          const { attempt, choice, countedBy, deadline, hedge, operation, priority, properties, retry, trail } =
            fiber.getRef(CurrentCall)
          const added = { attempt, choice, countedBy, deadline, hedge, operation, priority, properties, retry, trail }
          return next(Object.assign(derive(call), added))
        })
        const view: Call = {
          source,
          cost: call.cost,
          priority: call.priority,
          get execution() {
            return executionOf(call)
          },
          emit: (event, fields = {}) => Effect.sync(() => tell(call, source, { _tag: "Custom", name: event, fields }))
        }
        // The two markers exist only as types.
        return within(call, erased(run(withTraits(work, call.traits) as Work<In, Err>, view)))
      }
    }
  }
  return toStrategy(core)
}
