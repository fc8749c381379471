/** Strategies composed under one name. Each wraps what stands before it, as in `pipe`. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Option from "effect/Option"
import * as Predicate from "effect/Predicate"
import type * as Scope from "effect/Scope"
import { erased } from "../kernel/call/ambient.ts"
import type {
  Any,
  BuildError,
  BuildNeeds,
  CallOptions,
  FromTypes,
  Part,
  Strategy,
  Types,
  YieldThisFirst
} from "../kernel/call/types.ts"
import * as Options from "../kernel/options.ts"
import { describe as describeCore, type Description } from "../kernel/pipeline/describe.ts"
import { type Drainable, drainOf } from "../kernel/pipeline/drained.ts"
import type { Fits, Fold, PartTypes } from "../kernel/pipeline/fold.ts"
import { build, following, introduce, PipelineCore } from "../kernel/pipeline/pipeline.ts"
import { type Warning, warnings as warningsOf } from "../kernel/pipeline/warnings.ts"
import { allParts, coreOf, isStrategy } from "../kernel/strategy/core.ts"
import { toStrategy } from "../kernel/strategy/facade.ts"
import { type FitsMembers, type ProtectedMembers, protectMembers } from "./internal/members.ts"

export type { Description, Part, ProtectedMembers, Warning }

/** The Strategy that a list of parts makes. */
export type Pipeline<Parts extends ReadonlyArray<Part>> = FromTypes<Fold<Parts>>

const schema = Options.struct({}, { name: Options.text, parts: Options.code("a list", Array.isArray) })

const assemble = (name: string, parts: ReadonlyArray<Part>): Effect.Effect<Any, unknown> =>
  Effect.suspend(() => {
    Options.validate("Pipeline", schema, { name, parts })
    return Effect.flatMap(
      Effect.forEach(parts, (part, index) => build(`Pipeline "${name}"`, `part ${index + 1}`, part)),
      (built) =>
        Effect.withFiber((fiber) => {
          const core = new PipelineCore(name, built)
          introduce(fiber, core)
          return Effect.succeed(toStrategy<Any>(core))
        })
    )
  })

/**
 * Builds the stateful parts, in order, and composes them all. Each run of the Effect makes fresh state.
 *
 * ```ts
 * import { Effect } from "effect"
 * import { CircuitBreaker, Pipeline, Retry, Timeout } from "effect-resilience"
 *
 * const program = Effect.gen(function* () {
 *   const pipeline = yield* Pipeline.make("search", [Timeout.make("2 seconds"), CircuitBreaker.make(), Retry.make()])
 *   return yield* pipeline(Effect.succeed("found"))
 * })
 *
 * console.log(await Effect.runPromise(program)) // found
 * ```
 */
export const make = <const Parts extends ReadonlyArray<Part>>(
  name: string,
  parts: Parts & NoInfer<Fits<Parts>>
): YieldThisFirst<Pipeline<Parts>, BuildError<Parts[number]>, BuildNeeds<Parts[number]>> =>
  // The fold of the parts' types is what linking them does.
  assemble(name, parts) as never

type Needing<T extends Types, Self> = Strategy<
  T["raises"],
  T["needs"] | Self,
  T["in"],
  T["err"],
  T["yields"],
  T["removes"]
>

/** What `Pipeline.Service` returns. As a service it yields the pipeline itself. */
export interface ServiceClass<Self, Name extends string, T extends Types, E, R> extends Context.ServiceClass<
  Self,
  `effect-resilience/Pipeline/${Name}`,
  FromTypes<T>
> {
  /** Builds the pipeline once, for all who share the Layer. */
  readonly layer: Layer.Layer<Self, E, Exclude<R, Scope.Scope>>
  /** The pipeline, as a Strategy that requires the service. */
  readonly protect: Needing<T, Self>
  readonly with: Needing<T, Self>["with"]
}

/**
 * A pipeline as a service, so that every caller shares its state. The name identifies the service: keep it unique.
 *
 * ```ts
 * import { Effect } from "effect"
 * import { CircuitBreaker, Pipeline, Retry } from "effect-resilience"
 *
 * class Search extends Pipeline.Service<Search>()("search", [CircuitBreaker.make(), Retry.make()]) {}
 *
 * const program = Effect.succeed("found").pipe(Search.protect, Effect.provide(Search.layer))
 * console.log(await Effect.runPromise(program)) // found
 * ```
 */
export const Service =
  <Self>() =>
  <const Name extends string, const Parts extends ReadonlyArray<Part>>(
    name: Name,
    parts: Parts & NoInfer<Fits<Parts>>
  ): ServiceClass<Self, Name, Fold<Parts>, BuildError<Parts[number]>, BuildNeeds<Parts[number]>> => {
    const key = Context.Service<Self, Any>()(`effect-resilience/Pipeline/${name}`)
    const standIn: Drainable = {
      kind: "pipeline",
      name,
      options: {},
      drain: () => key.use(drainOf),
      link: (next, pipeline) => {
        const through = following(next, pipeline)
        return (call) => Effect.withFiber((fiber) => through(coreOf(Context.getUnsafe(fiber.context, key)), call))
      }
    }
    const protect = toStrategy<Strategy>(standIn)
    const statics = {
      layer: Layer.effect(key, assemble(name, parts)),
      protect,
      with: (options: CallOptions) => protect.with(options)
    }
    // As in `make`.
    return Object.assign(key, statics) as never
  }

/**
 * The same service with each of its Effects and Streams protected, and each that a method gives. The member's name is the
 * call's `operation`. A generic or overloaded method keeps only its widest or last signature.
 *
 * ```ts
 * import { Effect } from "effect"
 * import { Pipeline, Timeout } from "effect-resilience"
 *
 * const users = Pipeline.protectAll({ find: (_id: number) => Effect.never }, Timeout.make("10 millis"))
 * console.log((await Effect.runPromise(Effect.flip(users.find(1))))._tag) // TimeoutRejected
 * ```
 */
export const protectAll = <Service extends object, S extends Any>(
  service: Service & NoInfer<FitsMembers<Service, PartTypes<S>>>,
  strategy: S
): ProtectedMembers<Service, PartTypes<S>> => {
  if (!Predicate.isObject(service) || Effect.isEffect(service)) {
    throw Options.invalid("Pipeline.protectAll", "the service", service, "an object with methods")
  }
  if (!isStrategy(strategy)) throw Options.notAStrategy("Pipeline.protectAll", "the strategy", strategy)
  // The mapped type is what wrapping each member does.
  return protectMembers(service, strategy as Any as Strategy) as never
}

/**
 * For shutting down. From now on nobody waits in the pipeline: queued calls are rejected, and no retry or hedge starts. A call that
 * need not wait still runs. It ends when no call is inside, so give it a timeout.
 *
 * ```ts
 * import { Effect } from "effect"
 * import { Pipeline, Retry } from "effect-resilience"
 *
 * const program = Effect.gen(function* () {
 *   const pipeline = yield* Pipeline.make("jobs", [Retry.make({ delay: "1 minute" })])
 *   yield* Effect.forkChild(Effect.ignore(pipeline(Effect.fail("busy"))), { startImmediately: true })
 *   return yield* Effect.isSuccess(Effect.timeout(Pipeline.drain(pipeline), "10 seconds"))
 * })
 *
 * console.log(await Effect.runPromise(program)) // true
 * ```
 */
export const drain = <S extends Any>(pipeline: S): Effect.Effect<void, never, PartTypes<S>["needs"]> =>
  // All that it can require is the service that the pipeline stands for.
  Effect.orDie(erased(Effect.suspend(() => drainOf(pipeline))))

/** Each part's kind, name and resolved options, innermost first, as plain data. */
export const describe = (pipeline: Any): ReadonlyArray<Description> => describeCore(coreOf(pipeline))

/** Compositions in the pipeline that cannot do what they seem to. It cannot see inside a `Keyed`. */
export const warnings = (pipeline: Any): ReadonlyArray<Warning> => warningsOf(describe(pipeline))

/**
 * Finds the first part of that name, also inside nested pipelines.
 * A guard such as `CircuitBreaker.isCircuitBreaker` types it.
 */
export const find: {
  /**
   * Finds the first part of that name, also inside nested pipelines.
   * A guard such as `CircuitBreaker.isCircuitBreaker` types it.
   */
  <S extends Any>(pipeline: Any, name: string, is: (part: unknown) => part is S): Option.Option<S>
  (pipeline: Any, name: string): Option.Option<Any>
} = (pipeline: Any, name: string, is?: (part: unknown) => boolean): Option.Option<Any> =>
  Option.fromUndefinedOr(allParts(pipeline).find((part) => part.name === name && (is?.(part) ?? true)))
