/** Backoff as Schedules: for `Retry`, for a breaker's growing break, and for Effect's own `retry`. */
import * as Cause from "effect/Cause"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Schedule from "effect/Schedule"
import * as Opt from "../../kernel/options.ts"
import { backoffFields, type BackoffOptions, endlessSchedule, maxRetriesField, resolveBackoff } from "./delays.ts"

export interface Options extends BackoffOptions {
  /** The number of delays, after which the schedule ends. Default 3, as in Retry; `Infinity` is allowed. */
  readonly maxRetries?: number | undefined
}

const schema = Opt.struct({ ...backoffFields, maxRetries: maxRetriesField })

/**
 * The delays that `Retry.make` waits with the same options. By default there are 3, which start at 200 ms and double,
 * up to 30 s, each ±25%. Jitter comes from `Random`.
 *
 * ```ts
 * import { Effect } from "effect"
 * import { Backoff } from "effect-resilience"
 *
 * let tries = 0
 * const failing = Effect.suspend(() => Effect.fail(++tries))
 *
 * const retried = Effect.retry(failing, Backoff.schedule({ delay: "5 millis", maxRetries: 2 }))
 * console.log(await Effect.runPromise(Effect.flip(retried))) // 3
 * ```
 */
export const schedule = (options: Options = {}): Schedule.Schedule<Duration.Duration> => {
  const given = Opt.validate<Options>("Backoff.schedule", schema, options)
  const maxRetries = given.maxRetries ?? 3
  return Schedule.while(endlessSchedule(resolveBackoff(given)), ({ attempt }) => attempt <= maxRetries)
}

const listSchema = Opt.struct({}, { delays: Opt.list(Opt.duration({ min: 0 })) })

/**
 * A Schedule of exactly these delays, which then ends.
 *
 * ```ts
 * import { Backoff, Retry } from "effect-resilience"
 *
 * export const retry = Retry.make({ schedule: Backoff.delays(["100 millis", "1 second", "5 seconds"]) })
 * ```
 */
export const delays = (list: ReadonlyArray<Duration.Input>): Schedule.Schedule<Duration.Duration> => {
  Opt.validate("Backoff.delays", listSchema, { delays: list })
  const durations = list.map(Duration.fromInputUnsafe)
  return Schedule.fromStepWithMetadata(
    Effect.succeed(({ attempt }) => {
      const delay = durations[attempt - 1]
      return delay === undefined
        ? Cause.done(Duration.zero)
        : Effect.succeed<[Duration.Duration, Duration.Duration]>([delay, delay])
    })
  )
}
