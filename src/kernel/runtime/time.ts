import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Duration from "effect/Duration"
import { instant } from "../../algorithms/instant.ts"

export { instant }

export const liveClock: Clock.Clock = Context.get(Context.empty(), Clock.Clock)

/**
 * The monotonic time, to the microsecond. Effect's live clock holds on to the real `hrtime`, so under fake timers it would
 * stand still while the timers move. `performance` is faked with them.
 */
export const now = (clock: Clock.Clock): number =>
  Math.round(clock === liveClock ? performance.now() * 1e3 : Number(clock.monotonicTimeNanosUnsafe()) / 1e3) / 1e3

/** A wait to report: whole milliseconds, rounded up, so that whoever obeys it is not early. */
export const reportedWait = (millis: number): Duration.Duration =>
  Duration.millis(Math.max(0, Math.ceil(millis - instant)))
