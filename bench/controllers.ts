/** Three well-known concurrency controllers, written from their published descriptions, to compare with. */
import { Cause, Clock, Effect } from "effect"
import { BulkheadRejected, Strategy, TimeoutRejected } from "effect-resilience"

/** Gives the next limit after each call that succeeded or timed out. */
type Controller = (limit: number, millis: number, inFlight: number, timedOut: boolean) => number

const aimd = (): Controller => (limit, _, inFlight, timedOut) =>
  timedOut ? 0.9 * limit : inFlight >= limit / 2 ? limit + 1 : limit

/** Estimates the queue from the least latency seen, which it forgets now and then, and keeps it between two marks. */
const vegas = (): Controller => {
  let [least, samples] = [Infinity, 0]
  return (limit, millis, inFlight, timedOut) => {
    if (++samples > 30 * limit) [least, samples] = [Infinity, 0]
    least = Math.min(least, millis)
    const step = Math.max(1, Math.log10(limit))
    if (timedOut) return limit - step
    if (inFlight < limit / 2) return limit
    const queued = limit * (1 - least / millis)
    return limit + (queued <= step ? 6 * step : queued < 3 * step ? step : queued > 6 * step ? -step : 0)
  }
}

/** Compares each latency with a long average, and allows a small queue on top. */
const gradient2 = (): Controller => {
  let [average, samples] = [0, 0]
  return (limit, millis, inFlight) => {
    average += (millis - average) / Math.min(++samples, 300)
    if (average > 2 * millis) average *= 0.95
    if (inFlight < limit / 2) return limit
    const gradient = Math.max(0.5, Math.min(1, (1.5 * average) / millis))
    return 0.8 * limit + 0.2 * (limit * gradient + 4)
  }
}

/** With the same start and bounds as `Bulkhead.adaptive`. */
const bulkheadWith = (make: () => Controller) =>
  Effect.sync(() => {
    const next = make()
    let [limit, inFlight] = [100, 0]
    const full = Effect.fail(new BulkheadRejected({ source: { strategy: "controller" }, reason: "LimitReached" }))
    return Strategy.make({
      kind: "controller",
      run: (work) =>
        Effect.gen(function* () {
          if (inFlight >= Math.floor(limit)) return yield* full
          const clock = yield* Clock.Clock
          const [start, ahead] = [clock.currentTimeMillisUnsafe(), ++inFlight]
          return yield* Effect.onExit(work, (exit) =>
            Effect.sync(() => {
              inFlight--
              const timedOut = exit._tag === "Failure" && Cause.squash(exit.cause) instanceof TimeoutRejected
              if (exit._tag === "Failure" && !timedOut) return
              limit = Math.min(1000, Math.max(1, next(limit, clock.currentTimeMillisUnsafe() - start, ahead, timedOut)))
            })
          )
        })
    })
  })

export const controllers = { Gradient2: bulkheadWith(gradient2), Vegas: bulkheadWith(vegas), AIMD: bulkheadWith(aimd) }
