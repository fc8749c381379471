/** A list of strategies as one. */
import * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import { erased } from "../call/ambient.ts"
import { begin, type Call, type Step } from "../call/call.ts"
import { Drain } from "../call/drain.ts"
import type { InUse } from "../call/observer.ts"
import type { Any, Part } from "../call/types.ts"
import { invalid } from "../options.ts"
import { measuredPipeline } from "../outcome/measured.ts"
import { type Core, coreOf, isStrategy, lossOf } from "../strategy/core.ts"
import { Partition } from "../strategy/store.ts"
import { describe } from "./describe.ts"
import { drained } from "./drained.ts"
import { warnings } from "./warnings.ts"

/** Builds a part if it is an Effect. `owner` and `option` name it in the defect for anything that is no strategy. */
export const build = (owner: string, option: string, part: Part): Effect.Effect<Any, unknown> => {
  const checked = (value: unknown): Effect.Effect<Any> =>
    isStrategy(value)
      ? Effect.succeed(value)
      : Effect.die(invalid(owner, option, value, "a Strategy or an Effect of one"))
  return Effect.isEffect(part) ? Effect.flatMap(erased(part), checked) : checked(part)
}

/** What stays of a pipeline when a reload replaces its parts. */
export interface Lasting extends InUse {
  readonly drain: Drain
}

export class PipelineCore implements Core, InUse {
  readonly kind = "pipeline"
  readonly options = {}
  readonly from = "code"
  readonly name: string
  readonly parts: ReadonlyArray<Any>
  /** What operators know it as, if that outlasts it. */
  private readonly known: InUse
  private readonly ownDrain: Drain

  constructor(name: string, parts: ReadonlyArray<Any>, known?: Lasting) {
    this.ownDrain = known?.drain ?? new Drain()
    this.known = known ?? this
    this.name = name
    this.parts = parts
  }

  link(next: Step, outer?: string): Step {
    const source = { pipeline: this.name, strategy: this.name }
    const chain = drained(this.ownDrain, this.linkParts(next, this.name))
    // Inside a pipeline or a client of the same name, each call would be counted twice in one series.
    if (outer === this.name) return chain
    return (call) => measuredPipeline(this.known, source, call, chain)
  }

  get running(): number {
    return this.ownDrain.inside
  }

  drain(): Effect.Effect<void> {
    return this.ownDrain.run()
  }

  warnings(): ReadonlyArray<string> {
    return warnings(describe(this)).map(({ message }) => message)
  }

  atRest(time: number): boolean {
    return this.parts.every((part) => coreOf(part).atRest?.(time) ?? true)
  }

  loss(time: number): number {
    return this.parts.reduce((most, part) => Math.max(most, lossOf(coreOf(part), time)), 0)
  }

  retire(): void {
    for (const part of this.parts) coreOf(part).retire?.()
  }

  protected linkParts(next: Step, pipeline: string | undefined): Step {
    return this.parts.reduce((inner, part) => coreOf(part).link(inner, pipeline), next)
  }
}

/** A step through a core that can differ from call to call. It links again only when it does. */
export const following = (
  next: Step,
  pipeline: string | undefined
): ((core: Core, call: Call) => Effect.Effect<unknown, unknown>) => {
  let linked: Core | undefined
  let step: Step = next
  return (core, call) => {
    if (core !== linked) {
      step = core.link(next, pipeline)
      linked = core
    }
    return step(call)
  }
}

/** Shows a pipeline to the observers before its first call, unless it is the instance for one key. */
export const introduce = (fiber: Fiber.Fiber<unknown, unknown>, pipeline: InUse): void => {
  if (fiber.getRef(Partition).length > 0) return
  const call = begin(fiber, Effect.void)
  call.observer?.inUse(pipeline, call)
}
