/** Stops calling a dependency that keeps failing, and probes for its recovery. */
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as Schedule from "effect/Schedule"
import type * as Stream from "effect/Stream"
import type { NoInfer } from "effect/Types"
import type { BrokenCircuit, IsolatedCircuit } from "../core/Errors.ts"
import type * as Event from "../core/Event.ts"
import { outsideCall } from "../core/internal/call.ts"
import { isKind, toStrategy } from "../core/internal/facade.ts"
import { validate } from "../core/internal/options.ts"
import { now } from "../core/internal/time.ts"
import type { Hook, Strategy } from "../core/Strategy.ts"
import { Circuit } from "./internal/circuit.ts"
import { circuitSchema, type Given, resolveCircuit } from "./internal/circuitOptions.ts"
import { addressOf, backendOf, type Store } from "./internal/store.ts"
import type { VerdictOptions } from "./internal/verdict.ts"

export type State = Event.CircuitState

/** The calls in the sample. While the circuit is not closed, nothing is added to it. */
export interface Health {
  readonly calls: number
  readonly failures: number
  readonly slowCalls: number
  readonly failureRatio: number
  readonly consecutiveFailures: number
  /** Since the circuit was last closed. */
  readonly failedProbes: number
}

/** By default every typed failure counts, except our own rejections other than timeouts. Defects always count. */
export interface Options<
  A = unknown,
  E = unknown,
  StoreError = never,
  R1 = never,
  R2 = never,
  R3 = never,
  R4 = never
> extends VerdictOptions<A, E> {
  readonly name?: string | undefined
  /** Opens at this share of failures, above 0 and up to 1. Default 0.1; off if `consecutiveFailures` stands alone. */
  readonly failureRatio?: number | undefined
  /** The calls that the sample must hold before a ratio counts. Default 100, or `samplingCount` if that is less. */
  readonly minimumThroughput?: number | undefined
  /** The sample is the calls of this long a time. Default 30 s. */
  readonly samplingDuration?: Duration.Input | undefined
  /** The sample is this many last calls instead. */
  readonly samplingCount?: number | undefined
  /** Opens after this many failures in a row. */
  readonly consecutiveFailures?: number | undefined
  /** Opens when `ratio` of the sample took `after` or longer. */
  readonly slowCall?: { readonly after: Duration.Input; readonly ratio: number } | undefined
  /** Default 5 s. A Schedule takes a step for each opening, and starts over once the circuit has closed. */
  readonly breakDuration?:
    | Duration.Input
    | Schedule.Schedule<unknown, unknown, never, R1>
    | ((health: Health) => Duration.Input)
    | undefined
  /** The calls that a half-open circuit admits, all of which must succeed. Default 1. */
  readonly probes?: number | undefined
  /** A probe that takes this long frees its slot and decides nothing. It is not interrupted. Default 30 s. */
  readonly probeTimeout?: Duration.Input | undefined
  /** Also runs when the circuit is isolated. */
  readonly onOpened?: Hook<Event.CircuitOpened, R2> | undefined
  readonly onHalfOpened?: Hook<Event.CircuitHalfOpened, R3> | undefined
  readonly onClosed?: Hook<Event.CircuitClosed, R4> | undefined
  /** Shares the circuit with every process that uses the same `name`. */
  readonly store?: Store<StoreError> | undefined
}

export interface CircuitBreaker<Needs = never, In = unknown, Err = unknown, StoreError = never> extends Strategy<
  BrokenCircuit | IsolatedCircuit | StoreError,
  Needs,
  In,
  Err
> {
  /** An open circuit turns half-open with the first call after its break, not by a timer. */
  readonly state: Effect.Effect<State>
  readonly health: Effect.Effect<Health>
  /** Rejects every call until `close`. */
  readonly isolate: Effect.Effect<void, StoreError, Needs>
  /** Closes the circuit and empties its sample. */
  readonly close: Effect.Effect<void, StoreError, Needs>
  /** Ends once the circuit is in the state, however briefly. */
  awaitState(state: State): Effect.Effect<void>
  /** The current state, and then each new one. */
  readonly changes: Stream.Stream<State>
}

export const isCircuitBreaker = (value: unknown): value is CircuitBreaker =>
  isKind(value, "circuitBreaker", "awaitState")

/**
 * Build it once for a dependency, and share it among the callers.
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
): Effect.Effect<CircuitBreaker<NoInfer<R1 | R2 | R3 | R4>, A, E, NoInfer<StoreError>>> =>
  Effect.withFiber(({ context }) => {
    const given = validate<Given>("CircuitBreaker", circuitSchema, options)
    const settings = resolveCircuit(given)
    const circuit =
      given.store === undefined
        ? new Circuit(given.name, settings)
        : backendOf(given.store).circuitBreaker(addressOf("CircuitBreaker", given.name, context), settings, context)
    return Effect.succeed(
      toStrategy(circuit, {
        state: Effect.sync(() => circuit.state.phase._tag),
        health: outsideCall((call) => Effect.succeed(circuit.health(now(call.clock)))),
        isolate: outsideCall((call) => circuit.isolate(call)),
        close: outsideCall((call) => circuit.close(call)),
        awaitState: (state: State) => circuit.state.await(state),
        changes: circuit.state.changes()
      })
    )
  })
