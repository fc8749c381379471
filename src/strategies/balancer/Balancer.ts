/** Sends each call to the best of several targets: replicas, regions, keys or providers. */
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Semaphore from "effect/Semaphore"
import type { AnyEffect } from "../../kernel/call/ambient.ts"
import { outsideCall } from "../../kernel/call/call.ts"
import type { BuildError, BuildNeeds, Part, Strategy, Types, YieldThisFirst } from "../../kernel/call/types.ts"
import type { IsolatedCircuit } from "../../kernel/errors/errors.ts"
import { invalid, validate } from "../../kernel/options.ts"
import type { PartTypes } from "../../kernel/pipeline/fold.ts"
import { now } from "../../kernel/runtime/time.ts"
import { toStrategy } from "../../kernel/strategy/facade.ts"
import { BalancerCore } from "./core.ts"
import { withOwn } from "./each.ts"
import { balancerSchema, checkedTargets, type Options, type Target, type TargetOptions } from "./options.ts"
import type { State, TargetCore } from "./target.ts"
import { Use } from "./use.ts"

export type { Options, State, Target, TargetOptions }

/** The state of one target. It never has the target's value. */
export interface TargetStats {
  readonly name: string
  readonly weight: number
  readonly tier: number
  readonly state: State
  /** Its calls and open streams. */
  readonly inFlight: number
  /** Its usual time to answer, once it has served a call. */
  readonly latency: Duration.Duration | undefined
}

/** What a list of targets must have for `use` to give a `Value`. A name stands for itself. */
export type TargetFor<Value> =
  | (TargetOptions<Value> & { readonly value: Value })
  | (string extends Value ? string | TargetOptions<Value> : never)

export interface Balancer<
  Value = string,
  Raises = IsolatedCircuit,
  Needs = never,
  In = unknown,
  Err = unknown,
  Yields = never,
  Removes = never,
  UpdateError = never
> extends Strategy<Raises, Needs, In, Err, Yields, Removes> {
  /** Runs the work on the chosen target's value. Within a call that this balancer has placed already, as a part of a pipeline, it takes that target. */
  use<A extends In, E extends Err, R>(
    work: (value: Value) => Effect.Effect<A, E, R>
  ): Effect.Effect<A | Yields, Exclude<E, Removes> | Raises, R | Needs>
  /** Replaces the list. A name that stays keeps its state and its own strategy. A bad list is a defect, and changes nothing. */
  update(targets: ReadonlyArray<TargetFor<Value>>): Effect.Effect<void, UpdateError>
  readonly stats: Effect.Effect<ReadonlyArray<TargetStats>>
  /** Sends a target no calls until `close`. With all of them isolated, a call fails with `IsolatedCircuit`. */
  isolate(name: string): Effect.Effect<void>
  /** Ends a target's isolation, rest or pause. */
  close(name: string): Effect.Effect<void>
}

type ValueOf<T> = T extends { readonly value: infer Value } ? Value : string

type BalancerOf<Value, T extends Types, A, E, UpdateError> = Balancer<
  Value,
  T["raises"] | IsolatedCircuit,
  T["needs"],
  T["in"] & A,
  T["err"] & E,
  T["yields"],
  T["removes"],
  UpdateError
>

const statsOf = (target: TargetCore, time: number): TargetStats => {
  const {
    inFlight,
    latency: { millis },
    name,
    tier,
    weight
  } = target
  return {
    name,
    weight,
    tier,
    state: target.stateAt(time),
    inFlight,
    latency: millis === undefined ? undefined : Duration.millis(millis)
  }
}

/**
 * Sends each call to the best of several targets, by weight, latency and calls in flight. It moves on at once from a
 * target that cannot have acted, and rests one that fails more than the others. A Retry or Hedging around it gets a
 * target that the call has not tried. By default a target has weight 1 and tier 0.
 *
 * ```ts
 * import { Effect } from "effect"
 * import { Balancer } from "effect-resilience"
 *
 * const ask = (host: string) => (host === "eu" ? Effect.fail({ code: "ECONNREFUSED" }) : Effect.succeed(host))
 *
 * const program = Effect.gen(function* () {
 *   const regions = yield* Balancer.make({ targets: ["eu", { name: "us", tier: 1 }] })
 *   return yield* regions.use(ask)
 * })
 *
 * console.log(await Effect.runPromise(program)) // us
 * ```
 */
export const make = <T extends string | TargetOptions, P extends Part = Strategy, A = unknown, E = unknown>(
  options: Options<ReadonlyArray<T>, ValueOf<T>, P, A, E>
): YieldThisFirst<BalancerOf<ValueOf<T>, PartTypes<P>, A, E, BuildError<P>>, BuildError<P>, BuildNeeds<P>> =>
  // The errors and requirements are those of `each`, which the signature states.
  Effect.withFiber(({ context }) => {
    const { each, targets, ...given } = validate<Options>("Balancer", balancerSchema, options)
    return Effect.map(
      withOwn(each, checkedTargets(targets), context, () => undefined),
      (built) => {
        const core = new BalancerCore(given, built)
        const updating = Semaphore.makeUnsafe(1)
        const control =
          (action: "isolate" | "close") =>
          (name: string): Effect.Effect<void> =>
            outsideCall(
              (call) =>
                core.peek(name)?.controls(call)[action] ??
                Effect.die(invalid("Balancer", action, name, "the name of a target"))
            )
        const placing = { pool: core.pool, place: (work: AnyEffect): AnyEffect => balancer(work) }
        const balancer: Strategy = toStrategy(core, {
          use: (work: (value: unknown) => AnyEffect): AnyEffect => new Use(placing, work),
          update: (list: unknown) =>
            Effect.suspend(() => withOwn(each, checkedTargets(list), context, (name) => core.peek(name)?.own)).pipe(
              Effect.map((fresh) => core.replace(fresh)),
              updating.withPermits(1)
            ),
          stats: outsideCall(({ clock }) => Effect.succeed(core.pool.members.map((each) => statsOf(each, now(clock))))),
          isolate: control("isolate"),
          close: control("close")
        })
        return balancer
      }
    )
  }) as never
