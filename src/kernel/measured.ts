/** Times and traces a stretch of a call. */
import * as Effect from "effect/Effect"
import type { Source } from "./errors.ts"
import type { AnyEffect } from "./ambient.ts"
import type { Call, Step } from "./call.ts"
import type { Unit } from "./observer.ts"
import { OnFiber } from "./onFiber.ts"
import { now } from "./time.ts"

class Timed extends OnFiber {
  /** NaN until the step begins. An interruption can come first. */
  start = NaN
  private readonly call: Call
  private readonly step: Step

  constructor(call: Call, step: Step) {
    super()
    this.call = call
    this.step = step
  }

  run(): AnyEffect {
    this.start = now(this.call.clock)
    return this.step(this.call)
  }
}

/** Runs a step as one unit, if anyone is watching. */
export const measured = (unit: Unit, source: Source, call: Call, step: Step): AnyEffect => {
  const { observer } = call
  if (observer === undefined) return step(call)
  const timed = new Timed(call, step)
  const reported = Effect.onExitPrimitive(timed, (exit) => {
    if (!Number.isNaN(timed.start)) observer.completed(unit, source, call, now(call.clock) - timed.start, exit)
    return undefined
  })
  return observer.trace(unit, source, call, reported)
}
