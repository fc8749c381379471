/** The strategies that a configuration can name. */
import type { Options } from "../../core/internal/options.ts"
import type { Part } from "../../core/internal/types.ts"
import * as Bulkhead from "../../strategies/Bulkhead.ts"
import * as Caching from "../../strategies/Caching.ts"
import * as Chaos from "../../strategies/Chaos.ts"
import * as CircuitBreaker from "../../strategies/CircuitBreaker.ts"
import * as Fallback from "../../strategies/Fallback.ts"
import * as Hedging from "../../strategies/Hedging.ts"
import { adaptiveSchema, bulkheadSchema, resolveAdaptive } from "../../strategies/internal/bulkheadOptions.ts"
import { cachingSchema } from "../../strategies/internal/cacheOptions.ts"
import { chaosSchemas } from "../../strategies/internal/chaos.ts"
import { circuitSchema, resolveCircuit } from "../../strategies/internal/circuitOptions.ts"
import { fallbackSchema } from "../../strategies/internal/fallback.ts"
import { adaptiveHedgingSchema, hedgingSchema } from "../../strategies/internal/hedging.ts"
import { keyedSchema } from "../../strategies/internal/keyed.ts"
import { limiterSchema, resolveLimiter } from "../../strategies/internal/limiterOptions.ts"
import { RetryCore, retrySchema } from "../../strategies/internal/retry.ts"
import { throttleSchema } from "../../strategies/internal/throttle.ts"
import { timeoutSchema } from "../../strategies/internal/timeout.ts"
import * as RateLimiter from "../../strategies/RateLimiter.ts"
import * as Retry from "../../strategies/Retry.ts"
import * as Throttle from "../../strategies/Throttle.ts"
import * as Timeout from "../../strategies/Timeout.ts"
import { type Data, type Fields, fieldsOf, type Shape, steps, text } from "./shape.ts"

export interface BuiltIn {
  readonly shape: Fields
  readonly make: (options: Data) => Part
  /** Throws `InvalidOptions` for options that are each valid but do not go together. It builds no state. */
  readonly check: (options: Data) => unknown
}

type Taking<A> = (options: never) => A

// The options that reach these functions have been read by the very schema that describes their parameter.
const builtIn = (schema: Options, make: Taking<Part>, check?: Taking<unknown>, more?: Partial<Fields>): BuiltIn => ({
  shape: { ...fieldsOf(schema), ...more },
  make: (options) => make(options as never),
  check: (options) => check?.(options as never)
})

export const builtIns: ReadonlyMap<string, BuiltIn> = new Map(
  Object.entries({
    timeout: builtIn(timeoutSchema, Timeout.make, undefined, { shorthand: "duration" }),
    retry: builtIn(retrySchema, Retry.make, (options) => new RetryCore(options)),
    circuitBreaker: builtIn(circuitSchema, CircuitBreaker.make, resolveCircuit),
    rateLimiter: builtIn(limiterSchema, RateLimiter.make, resolveLimiter),
    bulkhead: builtIn(bulkheadSchema, Bulkhead.make),
    adaptiveBulkhead: builtIn(adaptiveSchema, Bulkhead.adaptive, resolveAdaptive),
    hedging: builtIn(hedgingSchema, Hedging.make),
    adaptiveHedging: builtIn(adaptiveHedgingSchema, Hedging.adaptive),
    throttle: builtIn(throttleSchema, Throttle.make),
    caching: builtIn(cachingSchema, Caching.make),
    fallback: builtIn(fallbackSchema, Fallback.make),
    chaosFault: builtIn(chaosSchemas.fault, Chaos.fault),
    chaosResult: builtIn(chaosSchemas.result, Chaos.result, undefined, { required: ["rate", "value"] }),
    chaosLatency: builtIn(chaosSchemas.latency, Chaos.latency),
    chaosBehavior: builtIn(chaosSchemas.behavior, Chaos.behavior)
  })
)

export const keyedFields: Fields = {
  type: "fields",
  fields: new Map([...fieldsOf(keyedSchema).fields, ["strategies", steps]]),
  required: ["strategies"]
}

/** What may follow each kind. `use` names a strategy that the program has attached. */
export const kinds: ReadonlyMap<string, Shape> = new Map<string, Shape>([
  ...[...builtIns].map(([kind, { shape }]): [string, Shape] => [kind, shape]),
  ["keyed", keyedFields],
  ["use", text]
])
