/** The machinery behind a Strategy, and the function that stands for it in public. */
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import type { Source } from "../Errors.ts"
import { type AnyEffect, erased, priorities } from "./ambient.ts"
import { begin, type Call, derive, runWork, type Step } from "./call.ts"
import type { Readable } from "./observer.ts"
import * as Options from "./options.ts"
import { type Any, type CallOptions, TypeId } from "./types.ts"

export interface Core extends Readable {
  readonly kind: string
  readonly name: string
  /** With defaults filled in and durations in milliseconds. */
  readonly options: object
  /** The strategy as one step around `next`. A pipeline links its parts once, so a call allocates no chain. */
  link(next: Step, pipeline: string | undefined): Step
  readonly parts?: ReadonlyArray<Any> | undefined
  /** Whether a fresh instance would do no harm in its place, given that no call is inside. Absent means yes. */
  atRest?(time: number): boolean
  /**
   * Given a freshly built core of the same kind and name, returns the core that has its options and this one's state.
   * That is usually `this`, changed in place, so that calls in flight settle with it. It must not throw.
   */
  retune?(fresh: this, call: Call): Core
}

export const sourceOf = (core: Core, pipeline: string | undefined): Source =>
  pipeline === undefined ? { strategy: core.name } : { pipeline, strategy: core.name }

export const isStrategy = (value: unknown): value is Any => Predicate.hasProperty(value, TypeId)

// The public type hides what the marker holds.
export const coreOf = (strategy: Any): Core => strategy[TypeId] as Core

/** The core to use in place of `old` when `fresh` replaces it. */
export const carryOver = (old: Core, fresh: Core, call: Call): Core =>
  old !== fresh && old.kind === fresh.kind && old.name === fresh.name && old.retune === fresh.retune
    ? (old.retune?.(fresh, call) ?? fresh)
    : fresh

/** For a strategy that the work or an outer strategy must not see: gives `next` the key and cost of `outer`. */
const scopedTo = (outer: Call, next: Step): Step => {
  return (inner) => {
    const call = derive(inner)
    call.key = outer.key
    call.cost = outer.cost
    return next(call)
  }
}

const callOptions = Options.struct({
  key: Options.code("a string or a number", (key) => typeof key === "string" || typeof key === "number"),
  cost: Options.code("a number", Predicate.isNumber),
  priority: Options.choice(...priorities),
  operation: Options.text,
  properties: Options.code("an object", Predicate.isObject)
})

// This runs for every call, so the schema is only asked when there is something for it to say.
const checkCallOptions = (name: string, options: CallOptions): void => {
  let sound = Predicate.isObject(options)
  for (const option in options) {
    const value = options[option as keyof CallOptions]
    if (option === "key" || option === "operation") sound &&= typeof value === "string" && value !== ""
    else if (option === "cost") sound &&= typeof value === "number"
    else sound &&= option === "priority" && priorities.some((priority) => priority === value)
  }
  if (!sound) Options.validate(`${name}.with`, callOptions, options)
}

const withOptions = (outer: Call, { cost, key, operation, priority, properties }: CallOptions): Call => {
  const call = derive(outer)
  if (key !== undefined) call.key = String(key)
  if (cost !== undefined) call.cost = cost
  if (priority !== undefined) call.priority = priority
  if (operation !== undefined) call.operation = operation
  if (properties !== undefined) call.properties = { ...outer.properties, ...properties }
  return call
}

/** A strategy with per-call options. As a part of a pipeline, its key and cost are its own. */
export class Configured implements Core {
  readonly base: Core
  readonly given: CallOptions

  constructor(base: Core, given: CallOptions) {
    this.base = base
    this.given = given
  }

  get kind(): string {
    return this.base.kind
  }
  get name(): string {
    return this.base.name
  }
  get options(): object {
    return this.base.options
  }
  get parts(): ReadonlyArray<Any> | undefined {
    return this.base.parts
  }
  atRest(time: number): boolean {
    return this.base.atRest?.(time) ?? true
  }
  link(next: Step, pipeline: string | undefined): Step {
    return (call) => this.base.link(scopedTo(call, next), pipeline)(withOptions(call, this.given))
  }
}

const merge = (first: CallOptions, second: CallOptions): CallOptions => ({
  key: second.key ?? first.key,
  cost: second.cost ?? first.cost,
  priority: second.priority ?? first.priority,
  operation: second.operation ?? first.operation,
  properties: second.properties === undefined ? first.properties : { ...first.properties, ...second.properties }
})

const facade = (core: Core, step: Step, given: CallOptions | undefined): Any => {
  // A computed key names a function far more cheaply than `Object.defineProperty`.
  const { [core.name]: named } = {
    [core.name]: (self: Effect.Effect<unknown, unknown, unknown>): AnyEffect =>
      Effect.withFiber((fiber) => {
        const call = begin(fiber, erased(self))
        return step(given === undefined ? call : withOptions(call, given))
      })
  }
  // A compiler for an older target may lose the name.
  if (named?.name !== core.name) Object.defineProperty(named, "name", { value: core.name })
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
