/** Times and traces a stretch of a call. */
import * as Effect from "effect/Effect"
import type { AnyEffect } from "./ambient.ts"
import { type Call, type Step, whenDone } from "./call.ts"
import type { Source } from "./errors.ts"
import type { Unit } from "./observer.ts"
import { now } from "./time.ts"

/** Runs a step as one unit, if anyone is watching. */
export const measured = (unit: Unit, source: Source, call: Call, step: Step): AnyEffect => {
  const { observer } = call
  if (observer === undefined) return step(call)
  // NaN until the step begins. An interruption can come first.
  let start = NaN
  const timed = Effect.suspend(() => {
    start = now(call.clock)
    return step(call)
  })
  const reported = whenDone(timed, (exit) => {
    if (!Number.isNaN(start)) observer.completed(unit, source, call, now(call.clock) - start, exit)
  })
  return observer.trace(unit, source, call, reported)
}
