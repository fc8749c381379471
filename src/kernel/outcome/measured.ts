/** Times and traces a stretch of a call. */
import * as Effect from "effect/Effect"
import type { AnyEffect } from "../call/ambient.ts"
import { type Call, type Step, whenDone } from "../call/call.ts"
import { type InUse, silent, type Unit } from "../call/observer.ts"
import type { Source } from "../errors/errors.ts"
import { now } from "../runtime/time.ts"
import { type HandleOptions, isHandledResult } from "./outcome.ts"
import { whenOver } from "./scopes.ts"

const timed = (unit: Unit, source: Source, call: Call, step: Step): AnyEffect => {
  const observer = call.observer!
  // NaN until the step begins. An interruption can come first.
  let start = NaN
  const begun = Effect.suspend(() => {
    start = now(call.clock)
    return step(call)
  })
  const reported = whenDone(begun, (exit) => {
    if (!Number.isNaN(start)) observer.completed(unit, source, call, now(call.clock) - start, exit)
  })
  return observer.trace(unit, source, call, reported)
}

/** Runs one attempt of a strategy with these options. */
export const measuredAttempt = (
  options: HandleOptions<unknown, unknown>,
  source: Source,
  call: Call,
  step: Step
): AnyEffect => {
  if (!call.observer?.times) return step(call)
  if (options.handleResult === undefined) return timed("attempt", source, call, step)
  return timed("attempt", source, call, () =>
    whenDone(step(call), (exit) => {
      try {
        if (exit._tag === "Success") isHandledResult(options, call, exit.value, true)
      } catch {
        // The strategy asks again, and makes a defect of it.
      }
    })
  )
}

export const measuredPipeline = (pipeline: InUse, source: Source, call: Call, step: Step): AnyEffect => {
  const { observer } = call
  if (observer === undefined) return step(call)
  observer.inUse(pipeline, call)
  const run = observer.times ? timed("pipeline", source, call, step) : step(call)
  return observer.ended === silent.ended
    ? run
    : whenOver(call, run, (exit) => {
        observer.ended(pipeline, call, exit)
      })
}
