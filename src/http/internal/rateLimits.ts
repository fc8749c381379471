/** A server's limits as users see them: with Durations, and without the figures that are unknown. */
import * as Duration from "effect/Duration"
import type { Limits } from "./quotaHeaders.ts"

export interface Quota {
  readonly name?: string
  readonly limit?: number
  readonly remaining: number
  /** The time until more is available. */
  readonly reset?: Duration.Duration
  /** The span that `limit` is for. */
  readonly window?: Duration.Duration
}

export interface RateLimits {
  readonly retryAfter?: Duration.Duration
  readonly quotas: ReadonlyArray<Quota>
}

export const toRateLimits = ({ quotas, retryAfter }: Limits): RateLimits => ({
  ...(retryAfter === undefined ? {} : { retryAfter: Duration.millis(retryAfter) }),
  quotas: quotas.map(({ limit, name, remaining, reset, window }) => ({
    ...(name === undefined ? {} : { name }),
    ...(limit === undefined ? {} : { limit }),
    remaining,
    ...(reset === undefined ? {} : { reset: Duration.millis(reset) }),
    ...(window === undefined ? {} : { window: Duration.millis(window) })
  }))
})
