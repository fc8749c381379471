import type * as Clock from "effect/Clock"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import { instant } from "../../algorithms/instant.ts"

export { instant }

/** The monotonic time. Rounding keeps whole milliseconds whole where nanoseconds outgrow a double. */
export const now = (clock: Clock.Clock): number => Math.round(Number(clock.monotonicTimeNanosUnsafe()) / 1e3) / 1e3

/** A wait to report: whole milliseconds, rounded up, so that whoever obeys it is not early. */
export const reportedWait = (millis: number): Duration.Duration =>
  Duration.millis(Math.max(0, Math.ceil(millis - instant)))

/** A timer can fire slightly early, so this checks the time again. */
export const sleepUntil = (clock: Clock.Clock, at: number): Effect.Effect<void> =>
  Effect.suspend(() => {
    const left = at - now(clock)
    return left < instant ? Effect.void : Effect.andThen(clock.sleep(Duration.millis(left)), sleepUntil(clock, at))
  })
