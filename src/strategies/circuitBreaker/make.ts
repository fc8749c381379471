/** Builds a breaker. */
import type * as Effect from "effect/Effect"
import type { Any } from "../../kernel/call/types.ts"
import { validate } from "../../kernel/options.ts"
import { fromCore } from "../../kernel/strategy/blueprint.ts"
import { common } from "../../kernel/strategy/commonSettings.ts"
import { addressOf, backendOf } from "../../kernel/strategy/store.ts"
import { Breaker, type Judge } from "./core.ts"
import { circuitSchema, type Given, resolveCircuit } from "./options.ts"
import { type Circuit, type CircuitBackend, type CircuitStore, MemoryCircuitStore } from "./store.ts"

export const makeBreaker = <S extends Any>(options: object, judge?: Judge): Effect.Effect<S> =>
  fromCore<S>(({ context }) => {
    const given = validate<Given>("CircuitBreaker", circuitSchema, options)
    const { name, store } = given
    const storeFor = (circuit: Circuit): CircuitStore =>
      store === undefined
        ? new MemoryCircuitStore(circuit)
        : backendOf<CircuitBackend>(store).circuitBreaker(addressOf("CircuitBreaker", name, context), circuit, context)
    return new Breaker(name, common(context, resolveCircuit(given)), storeFor, judge)
  })
