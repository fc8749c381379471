/** What users can read of a breaker, and do to it. */
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import { outsideCall } from "../../kernel/call/call.ts"
import type { CircuitState } from "../../kernel/call/events.ts"
import { millisOf, validate } from "../../kernel/options.ts"
import { now } from "../../kernel/runtime/time.ts"
import type { LocalCircuit } from "./circuit.ts"
import { openForSchema } from "./options.ts"
import type { CircuitStore } from "./store.ts"

export const controlsOf = (circuit: LocalCircuit, store: CircuitStore): object => ({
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
