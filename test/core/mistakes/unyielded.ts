/** It does not compile, on purpose. */
import { Effect } from "effect"
import { CircuitBreaker } from "effect-resilience"

export const call = Effect.void.pipe(CircuitBreaker.make())
