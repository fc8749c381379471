/** Stops calling a dependency that keeps failing, and probes for its recovery. */
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as Option from "effect/Option"
import type * as Stream from "effect/Stream"
import type { NoInfer } from "effect/Types"
import type * as Event from "../../kernel/call/events.ts"
import type { Strategy, YieldThisFirst } from "../../kernel/call/types.ts"
import type { BrokenCircuit, IsolatedCircuit } from "../../kernel/errors/errors.ts"
import { isKind } from "../../kernel/strategy/facade.ts"
import { makeBreaker } from "./make.ts"
import type { Health, Options } from "./options.ts"

export type { Health, Options }

export type State = Event.CircuitState

export interface CircuitBreaker<Needs = never, In = unknown, Err = unknown, StoreError = never> extends Strategy<
  BrokenCircuit | IsolatedCircuit | StoreError,
  Needs,
  In,
  Err
> {
  /** An open circuit turns half-open with the first call after its break, not by a timer. */
  readonly state: Effect.Effect<State>
  readonly health: Effect.Effect<Health>
  /** The latest error or handled result that counted, since the circuit was last closed. It may be any caller's. */
  readonly lastFailure: Effect.Effect<Option.Option<unknown>>
  /** Rejects every call until `close`. */
  readonly isolate: Effect.Effect<void, StoreError, Needs>
  /** Opens the circuit for a time, after which it probes as usual. An isolated circuit stays isolated. */
  openFor(duration: Duration.Input): Effect.Effect<void, StoreError, Needs>
  /** Closes the circuit and empties its sample. */
  readonly close: Effect.Effect<void, StoreError, Needs>
  /** Ends once the circuit is in the state, however briefly. */
  awaitState(state: State): Effect.Effect<void>
  /** The current state, and then each new one. */
  readonly changes: Stream.Stream<State>
}

/** Whether the value is a circuit breaker. Give it to `Pipeline.find` to get a typed part. */
export const isCircuitBreaker = (value: unknown): value is CircuitBreaker =>
  isKind(value, "circuitBreaker", "awaitState")

/**
 * Stops calling a dependency that keeps failing, rejects with `BrokenCircuit`, and probes for recovery. By default it
 * decides by itself when to open, breaks for 100 ms to 3 s, and lets a call wait up to 3 s. With a trip rule, such as
 * `consecutiveFailures`, it breaks for 5 s and rejects at once. Build it once for a dependency, and share it among the
 * callers.
 *
 * ```ts
 * import { Effect } from "effect"
 * import { CircuitBreaker } from "effect-resilience"
 *
 * const program = Effect.gen(function* () {
 *   const breaker = yield* CircuitBreaker.make({ consecutiveFailures: 1 })
 *   yield* Effect.fail("down").pipe(breaker, Effect.ignore)
 *   return yield* breaker.state
 * })
 *
 * console.log(await Effect.runPromise(program)) // Open
 * ```
 */
export const make = <A = unknown, E = unknown, StoreError = never, R1 = never, R2 = never, R3 = never, R4 = never>(
  options: Options<A, E, StoreError, R1, R2, R3, R4> = {}
): YieldThisFirst<CircuitBreaker<NoInfer<R1 | R2 | R3 | R4>, A, E, NoInfer<StoreError>>> => makeBreaker(options)
