/** The options that Retry and Backoff share, and the Schedule they compile to. */
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Random from "effect/Random"
import * as Schedule from "effect/Schedule"
import { type Backoff, delays, type Growth, type Jitter } from "../../algorithms/backoff.ts"
import * as Options from "../../kernel/options.ts"

export interface BackoffOptions {
  /** The base delay. Default 200 ms. */
  readonly delay?: Duration.Input | undefined
  /** Default `"exponential"`. */
  readonly backoff?: Growth | undefined
  /** What exponential backoff multiplies by, from 1. Default 2. */
  readonly factor?: number | undefined
  /** No computed delay is longer. Default 30 s, or `delay` if that is more. */
  readonly maxDelay?: Duration.Input | undefined
  /** Default `"proportional"` (±25%). */
  readonly jitter?: Jitter | undefined
}

export const backoffFields: Record<keyof BackoffOptions, Options.Leaf> = {
  delay: Options.duration({ min: 0 }),
  backoff: Options.choice("exponential", "linear", "constant"),
  factor: Options.number({ min: 1 }),
  maxDelay: Options.duration({ min: 0 }),
  jitter: Options.choice("none", "proportional", "full", "decorrelated")
}

export const maxRetriesField: Options.Leaf = Options.number({ min: 0, integer: true, infinite: true })

export const resolveBackoff = ({ backoff = "exponential", ...given }: BackoffOptions): Backoff => ({
  delay: Options.millisOf(given.delay ?? 200),
  backoff,
  factor: given.factor ?? 2,
  maxDelay: Options.millisOf(given.maxDelay ?? Math.max(30_000, Options.millisOf(given.delay ?? 0))),
  jitter: given.jitter ?? "proportional"
})

export const endlessSchedule = (backoff: Backoff): Schedule.Schedule<Duration.Duration> =>
  Schedule.fromStep(
    Effect.sync(() => {
      const next = delays(backoff)
      return () =>
        Effect.map(Random.next, (random): [Duration.Duration, Duration.Duration] => {
          const delay = Duration.millis(next(random))
          return [delay, delay]
        })
    })
  )
