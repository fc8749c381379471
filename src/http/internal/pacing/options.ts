/** Pacing's options. */
import type * as Duration from "effect/Duration"
import type { Tuning } from "../../../algorithms/quota/counting.ts"
import type * as Event from "../../../kernel/call/events.ts"
import type { Hook } from "../../../kernel/call/report.ts"
import * as Opt from "../../../kernel/options.ts"
import type { QueueSettings } from "../../../kernel/semaphore/queueOptions.ts"
import { type Store, storeField } from "../../../kernel/strategy/store.ts"

export interface Options<R1 = never, R2 = R1> {
  readonly name?: string | undefined
  /** Once less than this share of a quota is left, calls are spread until its reset. From 0 to 1, default 0.1. */
  readonly lowQuota?: number | undefined
  /** The longest that spreading delays a call. Default 1 second. */
  readonly maxSpread?: Duration.Input | undefined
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

export const pacingSchema: Opt.Options = Opt.struct({
  name: Opt.text,
  lowQuota: Opt.number({ min: 0, max: 1 }),
  maxWait: Opt.duration({ min: 0, infinite: true }),
  maxSpread: Opt.duration({ min: 0, infinite: true }),
  maxPause: Opt.period,
  queueLimit: Opt.count,
  maxKeys: Opt.count,
  onQuotaLow: Opt.callback,
  onRejected: Opt.callback,
  store: storeField
})

export interface PacingSettings extends QueueSettings, Tuning, Pick<Options<unknown>, "onQuotaLow" | "onRejected"> {
  readonly maxSpread: number
  readonly maxKeys: number
}

export const resolvePacing = (given: Options<unknown>, eager: boolean): PacingSettings => ({
  lowQuota: given.lowQuota ?? 0.1,
  maxSpread: Opt.millisOf(given.maxSpread ?? 1000),
  maxWait: Opt.millisOf(given.maxWait ?? 60_000),
  maxPause: Opt.millisOf(given.maxPause ?? 3_600_000),
  queueLimit: given.queueLimit ?? 10_000,
  queueOrder: "oldestFirst",
  maxKeys: given.maxKeys ?? 100_000,
  eager,
  onQuotaLow: given.onQuotaLow,
  onRejected: given.onRejected
})
