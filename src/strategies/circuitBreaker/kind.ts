import type { Kind } from "../../kernel/strategy/kind.ts"
import { make } from "./CircuitBreaker.ts"
import { circuitSchema, resolveCircuit } from "./options.ts"

export const circuitBreakerKind: Kind = { name: "circuitBreaker", schema: circuitSchema, make, check: resolveCircuit }

/** For the HTTP client, which judges each outcome itself. */
export { makeBreaker } from "./make.ts"
export type { Judge } from "./core.ts"
