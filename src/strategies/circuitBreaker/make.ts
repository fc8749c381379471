/** Builds a breaker with its controls. */
import * as Option from "effect/Option"
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import { outsideCall } from "../../kernel/call/call.ts"
import type { CircuitState } from "../../kernel/call/events.ts"
import type { Any } from "../../kernel/call/types.ts"
import { millisOf, validate } from "../../kernel/options.ts"
import { now } from "../../kernel/runtime/time.ts"
import { toStrategy } from "../../kernel/strategy/facade.ts"
import { addressOf, backendOf } from "../../kernel/strategy/store.ts"
import { Breaker, type Judge } from "./core.ts"
import { circuitSchema, type Given, openForSchema, resolveCircuit } from "./options.ts"
import { type CircuitBackend, MemoryCircuitStore } from "./store.ts"

export const makeBreaker = <S extends Any>(options: object, judge?: Judge): Effect.Effect<S> =>
  Effect.withFiber(({ context }) => {
    const given = validate<Given>("CircuitBreaker", circuitSchema, options)
    const breaker = new Breaker(
      given.name,
      resolveCircuit(given),
      (circuit) =>
        given.store === undefined
          ? new MemoryCircuitStore(circuit)
          : backendOf<CircuitBackend>(given.store).circuitBreaker(
              addressOf("CircuitBreaker", given.name, context),
              circuit,
              context
            ),
      judge
    )
    const { circuit, store } = breaker
    return Effect.succeed(
      toStrategy<S>(breaker, {
        state: Effect.sync(() => circuit.state.phase._tag),
        health: outsideCall((call) => Effect.succeed(circuit.health(now(call.clock)))),
        lastFailure: Effect.sync(() => Option.map(Option.fromUndefinedOr(circuit.lastFailure), ({ value }) => value)),
        isolate: outsideCall((call) => store.order(call, { action: "isolate" })),
        openFor: (duration: Duration.Input) =>
          outsideCall((call) => {
            validate("CircuitBreaker.openFor", openForSchema, { duration })
            return store.order(call, { action: "open", until: now(call.clock) + millisOf(duration) })
          }),
        close: outsideCall((call) => store.order(call, { action: "close" })),
        awaitState: (state: CircuitState) => circuit.state.await(state),
        changes: circuit.state.changes()
      })
    )
  })
