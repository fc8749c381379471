/** Holds a request to its caller's deadline. Unlike a timeout's, that deadline says nothing of anybody's health. */
import * as Clock from "effect/Clock"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { ambientOf, type AnyEffect, Deadline, timedContext, withCall } from "../call/ambient.ts"
import { whenDone } from "../call/call.ts"
import { rejection } from "../call/report.ts"
import { TimeoutRejected } from "../errors/errors.ts"
import { sleepUntil } from "../runtime/alarm.ts"
import { instant, now } from "../runtime/time.ts"
import type { Terms } from "./terms.ts"

/** `onExpiry` hears of the error before `effect` is interrupted. If the time is up already, `effect` is not started. */
export const beforeDeadline = (
  { arrivedAt, timeout }: Terms,
  effect: AnyEffect,
  onExpiry: (error: TimeoutRejected) => void
): AnyEffect =>
  Effect.withFiber((fiber) => {
    const clock = fiber.getRef(Clock.Clock)
    const outer = ambientOf(fiber)
    const deadline = new Deadline(arrivedAt + timeout, outer.deadline, true)
    const expire = (): TimeoutRejected => {
      const error = rejection(TimeoutRejected, { source: { strategy: "deadline" }, timeout: Duration.millis(timeout) })
      deadline.over = true
      onExpiry(error)
      return error
    }
    const expired = Effect.suspend(() => Effect.fail(expire()))
    if (deadline.at - now(clock) < instant) return expired
    const bound = Effect.provideContext(effect, withCall(timedContext(fiber), { ...outer, deadline }))
    const raced = Effect.raceFirst(Effect.andThen(sleepUntil(clock, deadline.at), expired), bound)
    return whenDone(raced, (exit) => {
      deadline.over = true
      // A caller that gives up closes its connection, which may be heard of just before its deadline.
      if (Exit.hasInterrupts(exit)) expire()
    })
  })
