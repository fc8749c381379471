/** Builds the strategy of each target. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Scope from "effect/Scope"
import { build } from "../../kernel/pipeline/pipeline.ts"
import { coreOf } from "../../kernel/strategy/core.ts"
import { Partition } from "../../kernel/strategy/store.ts"
import type { Options, Target } from "./options.ts"
import type { Built, Own } from "./target.ts"

type Each = NonNullable<Options["each"]>

/** In a store, each target has state of its own, as a key of a `Keyed` has. */
const buildOwn = (
  each: Each,
  target: Target,
  outer: Context.Context<never>,
  made: Array<Own["close"]>
): Effect.Effect<Own, unknown> =>
  Effect.suspend(() => {
    const parent = Context.getOrUndefined(outer, Scope.Scope)
    const scope = parent && Scope.forkUnsafe(parent)
    const close = (): void => {
      if (scope !== undefined) Effect.runForkWith(outer)(Scope.close(scope, Exit.void))
    }
    made.push(close)
    const apart = Context.add(outer, Partition, [...Context.get(outer, Partition), target.name])
    const context = scope === undefined ? apart : Context.add(apart, Scope.Scope, scope)
    const strategy = Effect.provideContext(build("Balancer", "the result of each", each(target)), context)
    return Effect.map(strategy, (built) => ({ core: coreOf(built), close }))
  })

/** Builds all or nothing. `context` is that of `Balancer.make`, and the `known` targets have a strategy already. */
export const withOwn = (
  each: Each | undefined,
  targets: ReadonlyArray<Target>,
  context: Context.Context<never>,
  known: (name: string) => Own | undefined
): Effect.Effect<ReadonlyArray<Built>, unknown> =>
  Effect.suspend(() => {
    if (each === undefined) return Effect.succeed(targets)
    const made: Array<Own["close"]> = []
    const all = Effect.forEach(targets, (target) => {
      const old = known(target.name)
      return Effect.map(old ? Effect.succeed(old) : buildOwn(each, target, context, made), (own) => ({
        ...target,
        own
      }))
    })
    return Effect.onError(all, () => Effect.sync(() => made.forEach((close) => close())))
  })
