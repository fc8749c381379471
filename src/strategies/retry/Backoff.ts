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

/** The delays that `Retry.make` waits with the same options. Jitter comes from `Random`. */
export const schedule = (options: Options = {}): Schedule.Schedule<Duration.Duration> => {
  const given = Opt.validate<Options>("Backoff.schedule", schema, options)
  const maxRetries = given.maxRetries ?? 3
  return Schedule.while(endlessSchedule(resolveBackoff(given)), ({ attempt }) => attempt <= maxRetries)
}

const listSchema = Opt.struct({}, { delays: Opt.list(Opt.duration({ min: 0 })) })

/** Exactly these delays, and then it ends. */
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
