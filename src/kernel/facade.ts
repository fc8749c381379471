/** The function that stands for a core in public. */
import type * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import { type AnyEffect, erased } from "./ambient.ts"
import { begin, runWork, type Step } from "./call.ts"
import { checkCallOptions, Configured, merge, withOptions } from "./callOptions.ts"
import { type Core, isStrategy } from "./core.ts"
import { OnFiber } from "./onFiber.ts"
import { type Any, type CallOptions, TypeId } from "./types.ts"

class Protected extends OnFiber {
  private readonly step: Step
  private readonly given: CallOptions | undefined
  private readonly work: AnyEffect

  constructor(step: Step, given: CallOptions | undefined, work: AnyEffect) {
    super()
    this.step = step
    this.given = given
    this.work = work
  }

  run(fiber: Fiber.Fiber<unknown, unknown>): AnyEffect {
    const call = begin(fiber, this.work)
    return this.step(this.given === undefined ? call : withOptions(call, this.given))
  }
}

const facade = (core: Core, step: Step, given: CallOptions | undefined): Any => {
  const protect = (self: Effect.Effect<unknown, unknown, unknown>): AnyEffect =>
    new Protected(step, given, erased(self))
  const named = Object.defineProperty(protect, "name", { value: core.name })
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
