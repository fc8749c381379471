/**
 * A timeout must fork a fiber to interrupt. With another timeout inside it, that fiber and its timer are nearly always
 * spare, since the call waits only in the inner one. So the outer timeout can hand its deadline inwards, and whoever is
 * about to wait enforces it. When it passes, the steps in between see an interruption, as they would have.
 */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import { setDeadline } from "../runtime/alarm.ts"
import { now } from "../runtime/time.ts"
import type { AnyEffect } from "./ambient.ts"
import { type Call, derive, type Step } from "./call.ts"

/** Marks a step that waits only inside `enforced`, in a timeout, or in another such step. */
export const enforcing = (step: Step): Step => Object.assign(step, { enforces: true })

export const enforces = (step: Step): boolean => "enforces" in step

/** For a step around `next` that itself waits only inside `enforced`: it enforces if `next` does. */
export const enforcingLike = (next: Step, step: Step): Step => (enforces(next) ? enforcing(step) : step)

/** What the steps outside get once the handed deadline has passed: an interruption, beside the defects of `exit`. */
export const cutShort = (exit?: Exit.Exit<unknown, unknown>): AnyEffect =>
  Effect.failCause(
    Cause.fromReasons([
      Cause.makeInterruptReason(),
      ...(exit?._tag === "Failure" ? exit.cause.reasons.filter(Cause.isDieReason) : [])
    ])
  )

/** Runs any step within the deadline that was handed to the call. */
export const bounded = (call: Call, step: Step): AnyEffect => (enforces(step) ? step(call) : enforced(call, step))

/** Runs a step that may wait, within the deadline that was handed to the call, if any was. */
export const enforced = (call: Call, step: Step): AnyEffect => {
  const { handed } = call
  if (handed === undefined) return step(call)
  if (handed.expired) return cutShort()
  const inner = derive(call)
  inner.handed = undefined
  return Effect.callback((resume) => {
    const { context, id } = Fiber.getCurrent()!
    const child = Effect.runForkWith(context)(step(inner))
    const early = child.pollUnsafe()
    if (early !== undefined) return resume(early)
    const alarm = setDeadline(context, call.clock, now(call.clock), handed.at, () => {
      handed.expired = handed.over = true
      child.interruptUnsafe(id)
    })
    child.addObserver((exit) => {
      alarm.cancel()
      resume(handed.expired ? cutShort(exit) : exit)
    })
    return Effect.suspend(() => {
      alarm.cancel()
      return Fiber.interrupt(child)
    })
  })
}
