/** The options of one call: their check, and how they reach the strategies. */
import * as Predicate from "effect/Predicate"
import { priorities } from "../call/ambient.ts"
import { type Call, derive, type Step } from "../call/call.ts"
import type { ActualCost, Any, CallOptions } from "../call/types.ts"
import * as Options from "../options.ts"
import { type Core, lossOf } from "./core.ts"

type AnyCallOptions = CallOptions & Partial<ActualCost<unknown>>

/** For a strategy that the work or an outer strategy must not see: gives `next` the key and cost of `outer`. */
const scopedTo = (outer: Call, next: Step): Step => {
  return (inner) => {
    const call = derive(inner)
    call.key = outer.key
    call.cost = outer.cost
    call.actualCost = outer.actualCost
    return next(call)
  }
}

const callOptions = Options.struct({
  key: Options.code("a string or a number", (key) => typeof key === "string" || typeof key === "number"),
  cost: Options.code("a number", Predicate.isNumber),
  priority: Options.choice(...priorities),
  operation: Options.text,
  properties: Options.code("an object", Predicate.isObject),
  actualCost: Options.callback
})

// This runs for every call, so the schema is only asked when there is something for it to say.
export const checkCallOptions = (name: string, options: CallOptions): void => {
  let sound = Predicate.isObject(options)
  for (const option in options) {
    const value = options[option as keyof CallOptions]
    if (option === "key" || option === "operation") sound &&= typeof value === "string" && value !== ""
    else if (option === "cost") sound &&= typeof value === "number"
    else sound &&= option === "priority" && priorities.some((priority) => priority === value)
  }
  if (!sound) Options.validate(`${name}.with`, callOptions, options)
}

export const withOptions = (
  outer: Call,
  { actualCost, cost, key, operation, priority, properties }: AnyCallOptions
): Call => {
  const call = derive(outer)
  if (key !== undefined) call.key = String(key)
  if (cost !== undefined) call.cost = cost
  // A part with a cost of its own keeps to it.
  if (cost !== undefined || actualCost !== undefined) call.actualCost = actualCost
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
  loss(time: number): number {
    return lossOf(this.base, time)
  }
  link(next: Step, pipeline: string | undefined): Step {
    return (call) => this.base.link(scopedTo(call, next), pipeline)(withOptions(call, this.given))
  }
}

export const isConfigured = (core: Core): core is Configured => core.base !== undefined && "given" in core

export const merge = (first: AnyCallOptions, second: AnyCallOptions): AnyCallOptions => ({
  key: second.key ?? first.key,
  cost: second.cost ?? first.cost,
  actualCost: second.actualCost ?? first.actualCost,
  priority: second.priority ?? first.priority,
  operation: second.operation ?? first.operation,
  properties: second.properties === undefined ? first.properties : { ...first.properties, ...second.properties }
})
