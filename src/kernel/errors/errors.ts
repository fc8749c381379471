/** The errors that strategies raise. All that this file exports is public, as `core/Errors.ts`. */
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Schema from "effect/Schema"
import * as SchemaTransformation from "effect/SchemaTransformation"
import { announceWait } from "../runtime/effectInternals.ts"
import { nameOf, type Source } from "./source.ts"
import { summaryOf } from "./summary.ts"
import { markRemote, statuses } from "./wire.ts"

export type { Source }

const plainSource = Schema.Struct({ pipeline: Schema.optionalKey(Schema.String), strategy: Schema.String })

// The casts hide these three steps, which change neither the type nor the encoding.

/**
 * A rejection that had to be decoded was raised by another process. The type is declared apart from the fields, since a
 * struct would be copied without its mark.
 */
const source = plainSource.pipe(
  Schema.decodeTo(
    Schema.declare(Schema.is(plainSource), {
      expected: "{ pipeline?: string, strategy: string }",
      toEquivalence: () => Schema.toEquivalence(plainSource),
      toCodec: () => Schema.link<Source>()(plainSource, SchemaTransformation.passthrough())
    }),
    SchemaTransformation.transform({ decode: (fields) => markRemote({ ...fields }), encode: (fields) => fields })
  )
) as Schema.Top as typeof plainSource

const waitFor = (status: number): typeof Schema.Duration =>
  Schema.Duration.pipe(
    Schema.middlewareEncoding((encoded) =>
      Effect.tap(encoded, (wait) =>
        Option.isSome(wait) ? announceWait(status, Duration.toMillis(wait.value)) : Effect.void
      )
    )
  ) as Schema.Top as typeof Schema.Duration

const causeField = Schema.optional(Schema.Defect())

/** Whatever the cause is in this process, it leaves as its summary. */
const summarised = Schema.optional(
  Schema.Defect().pipe(
    Schema.decodeTo(
      Schema.Unknown,
      SchemaTransformation.transform<unknown, unknown>({
        decode: (sent) => sent,
        encode: (cause) => (cause === undefined ? cause : summaryOf(cause))
      })
    )
  )
) as Schema.Top as typeof causeField

const queueReasons = {
  LimitReached: "its limit is reached",
  QueueFull: "its limit is reached and its queue is full",
  Evicted: "another call took its place in the queue",
  WaitTooLong: "the wait for a permit is longer than the call may wait",
  CostTooHigh: "its cost is more than the limit can ever grant",
  InvalidCost: "its cost is negative or not a number"
} as const

const limiterReasons = { ...queueReasons, ServerQuota: "the server's quota is spent" } as const

const literalsOf = <Key extends string>(record: Record<Key, string>): Schema.Literals<ReadonlyArray<Key>> =>
  Schema.Literals(Object.keys(record) as Array<Key>)

/** The work took longer than `timeout` and was interrupted. */
export class TimeoutRejected extends Schema.TaggedError<TimeoutRejected>()(
  "TimeoutRejected",
  {
    source,
    timeout: Schema.Duration
  },
  { httpApiStatus: statuses.TimeoutRejected }
) {
  override get message(): string {
    return `Timeout ${nameOf(this.source)} fired after ${Duration.format(this.timeout)}`
  }
}

/** The circuit is open, or half-open with every probe slot taken. `cause` has those of `{ tag, status, code }` that the last failure had. */
export class BrokenCircuit extends Schema.TaggedError<BrokenCircuit>()(
  "BrokenCircuit",
  {
    source,
    retryAfter: waitFor(statuses.BrokenCircuit),
    cause: summarised
  },
  { httpApiStatus: statuses.BrokenCircuit }
) {
  override get message(): string {
    return Duration.isZero(this.retryAfter)
      ? `Circuit ${nameOf(this.source)} is waiting for the outcome of its probes`
      : `Circuit ${nameOf(this.source)} is open for another ${Duration.format(this.retryAfter)}`
  }
}

/** The circuit was opened by hand, and stays so until it is closed by hand. */
export class IsolatedCircuit extends Schema.TaggedError<IsolatedCircuit>()(
  "IsolatedCircuit",
  { source },
  { httpApiStatus: statuses.IsolatedCircuit }
) {
  override get message(): string {
    return `Circuit ${nameOf(this.source)} is isolated until it is closed by hand`
  }
}

/** A rate limiter refused the call. `retryAfter` is absent when waiting cannot help. */
export class RateLimiterRejected extends Schema.TaggedError<RateLimiterRejected>()(
  "RateLimiterRejected",
  {
    source,
    reason: literalsOf(limiterReasons),
    retryAfter: Schema.optionalKey(waitFor(statuses.RateLimiterRejected))
  },
  { httpApiStatus: statuses.RateLimiterRejected }
) {
  override get message(): string {
    const advice = this.retryAfter === undefined ? "" : `; try again in ${Duration.format(this.retryAfter)}`
    return `Rate limiter ${nameOf(this.source)} refused the call: ${limiterReasons[this.reason]}${advice}`
  }
}

/** A bulkhead refused the call. */
export class BulkheadRejected extends Schema.TaggedError<BulkheadRejected>()(
  "BulkheadRejected",
  {
    source,
    reason: literalsOf(queueReasons)
  },
  { httpApiStatus: statuses.BulkheadRejected }
) {
  override get message(): string {
    return `Bulkhead ${nameOf(this.source)} refused the call: ${queueReasons[this.reason]}`
  }
}

/** The call was not sent, because the dependency is refusing most calls. */
export class Throttled extends Schema.TaggedError<Throttled>()(
  "Throttled",
  { source },
  { httpApiStatus: statuses.Throttled }
) {
  override get message(): string {
    return `Throttle ${nameOf(this.source)} held the call back: the dependency is refusing most calls`
  }
}

/** A Retry with `wrapExhausted` gave up. `cause` is the last error, or the last handled result. It is encoded as its `{ tag, status, code }`. */
export class RetryExhausted extends Schema.TaggedError<RetryExhausted>()(
  "RetryExhausted",
  {
    source,
    attempts: Schema.Int,
    cause: summarised
  },
  { httpApiStatus: statuses.RetryExhausted }
) {
  override get message(): string {
    return `Retry ${nameOf(this.source)} gave up after ${this.attempts} ${this.attempts === 1 ? "attempt" : "attempts"}`
  }

  override toJSON(): unknown {
    return { _tag: this._tag, source: this.source, attempts: this.attempts, cause: summaryOf(this.cause) }
  }
}

/** The shared store did not answer, and was told to reject calls when that happens. `cause` has the `code` of the trouble, if it has one. */
export class StoreUnavailable extends Schema.TaggedError<StoreUnavailable>()(
  "StoreUnavailable",
  {
    source,
    cause: summarised
  },
  { httpApiStatus: statuses.StoreUnavailable }
) {
  override get message(): string {
    return `The shared store of ${nameOf(this.source)} is unavailable`
  }
}

/** A defect, raised where a strategy is built. It lists every bad option. */
export class InvalidOptions extends Schema.TaggedError<InvalidOptions>()("InvalidOptions", {
  strategy: Schema.String,
  problems: Schema.Array(Schema.Struct({ option: Schema.String, value: Schema.String, expected: Schema.String }))
}) {
  override get message(): string {
    const problems = this.problems.map(({ expected, option, value }) => `${option} is ${value}, expected ${expected}`)
    return `Invalid options for ${this.strategy}: ${problems.join("; ")}`
  }
}
