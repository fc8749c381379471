/** The strategies that a configuration can name. */
import type { Kind } from "../kernel/strategy/kind.ts"
import { adaptiveBulkheadKind, bulkheadKind } from "./bulkhead/kind.ts"
import { cachingKind } from "./caching/kind.ts"
import { chaosBehaviorKind, chaosFaultKind, chaosLatencyKind, chaosResultKind } from "./chaos/kind.ts"
import { circuitBreakerKind } from "./circuitBreaker/kind.ts"
import { fallbackKind } from "./fallback/kind.ts"
import { adaptiveHedgingKind, hedgingKind } from "./hedging/kind.ts"
import { rateLimiterKind } from "./rateLimiter/kind.ts"
import { retryKind } from "./retry/kind.ts"
import { throttleKind } from "./throttle/kind.ts"
import { timeoutKind } from "./timeout/kind.ts"

export const allKinds: ReadonlyArray<Kind> = [
  timeoutKind,
  retryKind,
  circuitBreakerKind,
  rateLimiterKind,
  bulkheadKind,
  adaptiveBulkheadKind,
  hedgingKind,
  adaptiveHedgingKind,
  throttleKind,
  cachingKind,
  fallbackKind,
  chaosFaultKind,
  chaosResultKind,
  chaosLatencyKind,
  chaosBehaviorKind
]
