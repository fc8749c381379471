/** Virtual time in two forms: Effect's clock, and fake timers for the packages that call `setTimeout`. */
import { setImmediate } from "node:timers/promises"
import { install } from "@sinonjs/fake-timers"
import { type Context, Effect, References } from "effect"
import { VirtualTime } from "../../src/testing/internal/virtualTime.ts"

/** In milliseconds from the start of the run. */
export interface Time {
  readonly now: number
  after(millis: number, ring: () => void): unknown
}

/** Time runs until `end` is called. */
export const onEffectClock = (
  play: (time: Time, end: () => void, context: Context.Context<never>) => void
): Promise<void> => {
  const time = new VirtualTime()
  const program = Effect.flatMap(Effect.context(), (context) =>
    Effect.callback<void>((resume) => play(time, () => resume(Effect.void), context))
  )
  const quiet = program.pipe(Effect.withTracerEnabled(false), Effect.provideService(References.MinimumLogLevel, "None"))
  return Effect.runPromise(time.run(quiet))
}

/** Time runs until `end` is called. The timers are global, so runs must not overlap. */
export const onFakeTimers = async (play: (time: Time, end: () => void) => void): Promise<void> => {
  const clock = install({ now: 0, toFake: ["setTimeout", "clearTimeout", "Date", "performance"] })
  const time: Time = {
    get now() {
      return clock.now
    },
    after: (millis, ring) => clock.setTimeout(ring, millis)
  }
  let ended = false
  try {
    play(time, () => (ended = true))
    while (!ended) {
      clock.next()
      await setImmediate()
    }
  } finally {
    clock.uninstall()
  }
}
