/** An isolation lasts until it is lifted, also if a reload takes its breaker away. */
import * as Effect from "effect/Effect"
import type { Step } from "../call/call.ts"
import type { Any } from "../call/types.ts"
import { baseOf, type Core, coreOf } from "./core.ts"
import { withControlsOf } from "./facade.ts"

/** For the calls with that key, or without one for any. */
export const isIsolated = (core: Core | undefined, key?: string): boolean => {
  if (core === undefined) return false
  if (core.base !== undefined) return isIsolated(core.base, key)
  if (core.parts !== undefined) return core.parts.some((part) => isIsolated(coreOf(part), key))
  if (core.instances === undefined) return core.isolated === true
  if (key !== undefined) return isIsolated(core.peek!(key), key)
  return [...core.instances()].some(([, instance]) => isIsolated(instance))
}

/** Stands in for a strategy that was removed. It turns away the calls that are isolated, and does nothing else. */
export const whileIsolated = (strategy: Any): Any => {
  const base = baseOf(strategy)
  const { kind, name, options } = base
  const link = (next: Step, pipeline: string | undefined): Step => {
    const through = base.link(next, pipeline)
    return (call) => Effect.suspend(() => (isIsolated(base, call.key ?? "") ? through : next)(call))
  }
  const core: Core = {
    kind,
    name,
    options,
    base,
    link,
    atRest: () => !isIsolated(base),
    readings: (time) => base.readings!(time)
  }
  return withControlsOf(strategy, core)
}
