/**
 * Callbacks at an instant of a `Clock`.
 *
 * Nearly every alarm is cancelled long before it is due, and setting and clearing a timer costs more than all the rest
 * of a call. So the alarms of the live clock share one sleep, which is brought in line with them once per turn of the
 * event loop: no timer can fire sooner than that anyway. With no alarm there is no sleep, and the process can exit.
 * Any other clock can jump at any moment, so each of its alarms sleeps for itself.
 */
import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import * as Scheduler from "effect/Scheduler"
import { Heap } from "../../algorithms/heap.ts"
import { runAtOnce } from "./fibers.ts"
import { instant, now, sleepUntil } from "./time.ts"

export interface Alarm {
  readonly at: number
  cancel(): void
}

const liveClock = Context.get(Context.empty(), Clock.Clock)

/** Calls `ring` at `at`, never before this returns. `time` is the present, as the caller last read it. */
export const setAlarm = (
  context: Context.Context<never>,
  clock: Clock.Clock,
  time: number,
  at: number,
  ring: () => void
): Alarm => (clock === liveClock ? new SharedAlarm(time, at, ring) : ownAlarm(context, clock, at, ring))

const ownAlarm = (context: Context.Context<never>, clock: Clock.Clock, at: number, ring: () => void): Alarm => {
  let cancelled = false
  const wait = at - now(clock) < instant ? Effect.yieldNow : sleepUntil(clock, at)
  const sleeper = runAtOnce(context, wait)
  sleeper.addObserver(() => {
    if (!cancelled) ring()
  })
  return {
    at,
    cancel: () => {
      cancelled = true
      sleeper.interruptUnsafe()
    }
  }
}

const pending = new Heap<SharedAlarm>()
let sleeper: Fiber.Fiber<void> | undefined
let sleepingUntil = Infinity
let reviewAskedAt = Infinity

// Fake timers in a test drop whatever was scheduled when they are removed. A review this late is asked for again.
const lostAfter = 50

class SharedAlarm implements Alarm {
  position = -1
  readonly setAt: number
  readonly at: number
  readonly ring: () => void

  constructor(time: number, at: number, ring: () => void) {
    this.setAt = time
    this.at = at
    this.ring = ring
    pending.add(this)
    if (at < sleepingUntil || sleepingUntil < time) askForReview(time)
  }

  cancel(): void {
    pending.remove(this)
    if (sleeper !== undefined && pending.first === undefined) askForReview(this.setAt)
  }
}

const scheduler = new Scheduler.MixedScheduler()

const askForReview = (time: number): void => {
  if (Math.abs(time - reviewAskedAt) < lostAfter) return
  reviewAskedAt = time
  scheduler.makeDispatcher().scheduleTask(review, 0)
}

const review = (): void => {
  reviewAskedAt = Infinity
  const time = now(liveClock)
  while (pending.first !== undefined && pending.first.at - time < instant) {
    const due = pending.first
    pending.remove(due)
    try {
      due.ring()
    } catch (defect) {
      // Every other alarm of the process depends on this loop.
      Effect.runFork(Effect.logError("An alarm failed", defect))
    }
  }
  const next = pending.first?.at ?? Infinity
  if (next !== Infinity && sleepingUntil <= next && sleepingUntil - time >= instant) return
  sleeper?.interruptUnsafe()
  sleepingUntil = next
  sleeper = undefined
  if (next === Infinity) return
  // At least a millisecond, so that work which keeps setting due alarms cannot hold the event loop.
  sleeper = Effect.runFork(Effect.sleep(Math.max(1, next - now(liveClock))))
  sleeper.addObserver((exit) => {
    if (exit._tag === "Failure") return
    // It may have woken early, and must then sleep again.
    sleepingUntil = Infinity
    review()
  })
}
