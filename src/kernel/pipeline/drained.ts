/** A step whose calls a drain counts and reaches. */
import * as Effect from "effect/Effect"
import { derive, type Step } from "../call/call.ts"
import type { Drain } from "../call/drain.ts"
import type { Any } from "../call/types.ts"
import { invalid } from "../options.ts"
import { whenVacated } from "../outcome/scopes.ts"
import { baseOf, type Core, isStrategy } from "../strategy/core.ts"

export const drained =
  (drain: Drain, step: Step): Step =>
  (outer) => {
    const call = derive(outer)
    call.drains = outer.drains.length === 0 ? drain.alone : [...outer.drains, drain]
    let isInside = false
    const entered = Effect.suspend(() => {
      isInside = true
      drain.enter()
      return step(call)
    })
    return whenVacated(call, entered, () => (isInside ? drain.leave() : undefined))
  }

/** A pipeline, or what stands for one. */
export interface Drainable extends Core {
  drain(): Effect.Effect<void, unknown, unknown>
}

const isDrainable = (core: Core): core is Drainable => "drain" in core

/** Throws `InvalidOptions` for a strategy that is no pipeline. */
export const drainOf = (pipeline: Any): Effect.Effect<void, unknown, unknown> => {
  const core = isStrategy(pipeline) && baseOf(pipeline)
  if (core && isDrainable(core)) return core.drain()
  throw invalid("Pipeline.drain", "the argument", pipeline, "a pipeline. Put a lone strategy in `Pipeline.make`")
}
