/** The defaults for each way of using a client. */
import type { Options, Preset } from "./clientOptions.ts"

export interface Defaults extends Pick<Options, "attemptTimeout" | "totalTimeout" | "retry" | "budget"> {
  readonly circuitBreaker?: object
  readonly pacing?: object
  readonly rateLimiter?: object
  readonly concurrency?: object
}

/** Where nobody is spared a wait by failing fast, the circuit opens only for an origin that serves next to nothing. */
const lenient = { failureRatio: 0.8 }

/** Each place in the queue belongs to a caller who is waiting anyway. */
const queued = { queueLimit: Infinity }

export const presets: Readonly<Record<Preset, Defaults>> = {
  interactive: { attemptTimeout: 10_000, totalTimeout: 30_000, retry: {} },
  batch: {
    attemptTimeout: "5 minutes",
    totalTimeout: "2 hours",
    retry: { maxRetryAfter: Infinity },
    budget: { ratio: 1 },
    circuitBreaker: lenient,
    pacing: { maxWait: Infinity, maxSpread: 0, queueLimit: Number.MAX_SAFE_INTEGER },
    rateLimiter: queued,
    concurrency: queued
  },
  sdk: {
    attemptTimeout: false,
    totalTimeout: false,
    retry: false,
    circuitBreaker: lenient,
    pacing: { maxWait: "90 seconds" }
  }
}
