import type { Kind } from "../../kernel/strategy/kind.ts"
import { make } from "./CircuitBreaker.ts"
import { circuitSchema, resolveCircuit } from "./options.ts"

export const circuitBreakerKind: Kind = { name: "circuitBreaker", schema: circuitSchema, make, check: resolveCircuit }
