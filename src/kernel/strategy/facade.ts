/** The function that stands for a core in public. */
import type * as Effect from "effect/Effect"
import { type AnyEffect, erased } from "../call/ambient.ts"
import { Protected, runWork, type Step } from "../call/call.ts"
import { type Any, type CallOptions, TypeId } from "../call/types.ts"
import { checkCallOptions, Configured, merge, withOptions } from "./callOptions.ts"
import { type Core, isStrategy } from "./core.ts"

const facade = (core: Core, step: Step, given: CallOptions | undefined): Any => {
  const entry: Step = given === undefined ? step : (call) => step(withOptions(call, given))
  // A computed key names the function. `defineProperty` would make it several times as large.
  const { [core.name]: named } = {
    [core.name]: (self: Effect.Effect<unknown, unknown, unknown>): AnyEffect => new Protected(entry, erased(self))
  }
  // A compiler may have rewritten the expression, so that it names nothing.
  if (named!.name !== core.name) Object.defineProperty(named, "name", { value: core.name })
  const strategy = named as object as { [Key in keyof Any]: Any[Key] } & Record<string, unknown>
  const fields: Record<string, unknown> = strategy
  fields[TypeId] = given === undefined ? core : new Configured(core, given)
  fields["kind"] = core.kind
  fields["with"] = (options: CallOptions): Any => {
    checkCallOptions(core.name, options)
    return facade(core, step, given === undefined ? options : merge(given, options))
  }
  return strategy
}

/** The one cast from an erased strategy to its public type. `members` are what a stateful strategy adds. */
export const toStrategy = <S extends Any>(core: Core, members?: object): S =>
  Object.assign(facade(core, core.link(runWork, undefined), undefined), members) as S

/** `member` tells a built-in strategy from the result of its `with`, and from a custom one of the same kind. */
export const isKind = (value: unknown, kind: string, member: string): boolean =>
  isStrategy(value) && value.kind === kind && member in value

/** A strategy for a core that has the state of `strategy`, so that the controls of that one still hold. */
export const withControlsOf = (strategy: Any, core: Core): Any => {
  const fresh = toStrategy<Any>(core)
  return Object.assign(fresh, { ...strategy, ...fresh })
}
