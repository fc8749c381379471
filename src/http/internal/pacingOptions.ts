/** Pacing's options. */
import type * as Duration from "effect/Duration"
import type * as Event from "../../kernel/events.ts"
import type { Hook } from "../../kernel/report.ts"
import type { Store } from "../../kernel/store.ts"

export interface Options<R1 = never, R2 = R1> {
  readonly name?: string | undefined
  /** Once less than this share of a quota is left, calls are spread until its reset. From 0 to 1, default 0.1. */
  readonly lowQuota?: number | undefined
  /** A call that would wait longer is rejected at once. Default 1 minute. */
  readonly maxWait?: Duration.Input | undefined
  /** The longest reset or `Retry-After` that is believed. After it one call finds out. Default 1 hour. */
  readonly maxPause?: Duration.Input | undefined
  /** The calls that may wait for one key. Default 10,000. */
  readonly queueLimit?: number | undefined
  /** As in `Keyed`. Default 100,000. */
  readonly maxKeys?: number | undefined
  /** Runs when a response shows that a quota has become low, once until it recovers. */
  readonly onQuotaLow?: Hook<Event.QuotaLow, R1> | undefined
  readonly onRejected?: Hook<Event.RateLimited, R2> | undefined
  /** Shares each `Retry-After` pause with every process that uses the same `name`. */
  readonly store?: Store<unknown> | undefined
}
