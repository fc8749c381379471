/** Reads what a server says about its quota, in the forms of the IETF drafts and of the vendors. */
import { fieldsOf, type HeadersInput } from "./internal/headers/headerValues.ts"
import { limitsIn, type Quota, type RateLimits, toRateLimits } from "./internal/headers/quotaHeaders.ts"

export type { Quota, RateLimits }

/** A plain record, web `Headers` or Effect's. Names may have any case. */
export type Input = HeadersInput

/**
 * Reads what a response's headers say about the server's quota. Never throws: a field that is malformed, or longer than
 * 8 KB, is ignored. An instant is measured from the `Date` header, or without one from `nowMs`, the wall clock in epoch
 * milliseconds.
 *
 * ```ts
 * import { RateLimitHeaders } from "effect-resilience/http"
 *
 * const { quotas } = RateLimitHeaders.parse({ RateLimit: '"search";r=14;t=30' }, Date.now())
 * console.log(quotas[0]?.remaining) // 14
 * ```
 */
export const parse = (headers: Input, nowMs: number): RateLimits => toRateLimits(limitsIn(fieldsOf(headers), nowMs))
