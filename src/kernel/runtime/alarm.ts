/** Callbacks at an instant of a `Clock`. Each has a timer of its own, so that no call depends on another's. */
import type * as Clock from "effect/Clock"
import type * as Context from "effect/Context"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import { runAtOnce } from "./fibers.ts"
import { instant, liveClock, now } from "./time.ts"
import { inThisRequest, isolatesRequests } from "./workerd.ts"

export interface Alarm {
  readonly at: number
  cancel(): void
}

/** Calls `ring` at `at`, never before this returns. `time` is the present, as the caller last read it. */
type SetAlarm = (
  context: Context.Context<never>,
  clock: Clock.Clock,
  time: number,
  at: number,
  ring: () => void
) => Alarm

export const setAlarm: SetAlarm = (context, clock, time, at, ring) =>
  clock === liveClock ? new Timer(time, at, ring, false) : sleeping(context, clock, at, ring)

/** For giving up on an answer. If the process was blocked or frozen, the answer may be waiting, and gets to go first. */
export const setDeadline: SetAlarm = (context, clock, time, at, ring) =>
  clock === liveClock ? new Timer(time, at, ring, true) : sleeping(context, clock, at, ring)

/** For what is not worth keeping a process alive for. */
export const setBackgroundAlarm: SetAlarm = (context, clock, time, at, ring) =>
  clock === liveClock ? new BackgroundTimer(time, at, ring, false) : sleeping(context, clock, at, ring)

export const sleepUntil = (clock: Clock.Clock, at: number): Effect.Effect<void> =>
  Effect.suspend(() => {
    const time = now(clock)
    if (at - time < instant) return Effect.void
    // A sleep can end slightly early.
    if (clock !== liveClock) return Effect.andThen(clock.sleep(Duration.millis(at - time)), sleepUntil(clock, at))
    return Effect.callback((resume) => {
      const timer = new Timer(time, at, () => resume(Effect.void), false)
      return Effect.sync(() => timer.cancel())
    })
  })

/** If the process was held up beyond `deadline`, this waits until its alarm has rung. Otherwise there is nothing to wait for. */
export const untilRung = (clock: Clock.Clock, deadline: number): Effect.Effect<void> | undefined =>
  clock === liveClock && deadline !== Infinity && now(clock) - deadline >= precision
    ? sleepUntil(clock, now(clock) + 2 * longestGrace)
    : undefined

const sleeping = (context: Context.Context<never>, clock: Clock.Clock, at: number, ring: () => void): Alarm => {
  let cancelled = false
  const sleeper = runAtOnce(context, at - now(clock) < instant ? Effect.yieldNow : sleepUntil(clock, at))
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

const longestTimer = 2 ** 31 - 1

/** A real timer is early or late by less than this, unless the event loop was held up. */
const precision = 3

/** Enough for a few turns of the event loop. */
const longestGrace = 10

class Timer implements Alarm {
  readonly at: number
  private ring: (() => void) | undefined
  private yields: boolean
  protected handle: ReturnType<typeof setTimeout> | undefined = undefined
  private readonly clearInOwnRequest: (() => void) | undefined

  constructor(time: number, at: number, ring: () => void, yields: boolean) {
    this.at = at
    this.ring = ring
    this.yields = yields
    this.clearInOwnRequest = isolatesRequests ? inThisRequest<void>(() => clearTimeout(this.handle)) : undefined
    this.wait(time, at - time)
  }

  cancel(): void {
    this.ring = undefined
    if (this.clearInOwnRequest === undefined) clearTimeout(this.handle)
    else this.clearInOwnRequest()
  }

  protected wait(time: number, millis: number): void {
    // Whole milliseconds, since Node keeps a list of timers for each length.
    const delay = Math.min(Math.ceil(millis - instant), longestTimer)
    this.handle = setTimeout(() => this.fire(time, delay), delay)
  }

  private fire(setAt: number, delay: number): void {
    const time = now(liveClock)
    const left = this.at - time
    // Some fake timers leave the clock alone. Then the timer is believed, as in `Effect.sleep`.
    const clockFollowed = time - setAt > Math.max(delay - precision, 0)
    if (left >= instant && (delay === longestTimer || (clockFollowed && delay > 1))) return this.wait(time, left)
    if (!this.yields || left > -precision) return this.ring?.()
    this.yields = false
    this.wait(time, Math.min(-left, longestGrace))
  }
}

class BackgroundTimer extends Timer {
  protected override wait(time: number, millis: number): void {
    super.wait(time, millis)
    ;(this.handle as { unref?(): void }).unref?.()
  }
}
