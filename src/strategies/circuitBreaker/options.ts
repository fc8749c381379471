/** A breaker's options, checked and with their defaults. */
import type * as Duration from "effect/Duration"
import * as Predicate from "effect/Predicate"
import * as Schedule from "effect/Schedule"
import type { TripRule } from "../../algorithms/tripRule.ts"
import type * as Event from "../../kernel/call/events.ts"
import type { Hook } from "../../kernel/call/report.ts"
import * as Opt from "../../kernel/options.ts"
import { verdictFields, type VerdictOptions } from "../../kernel/outcome/verdict.ts"
import { type Store, storeField } from "../../kernel/strategy/store.ts"

/** The calls in the sample. While the circuit is not closed, nothing is added to it. */
export interface Health {
  readonly calls: number
  readonly failures: number
  readonly slowCalls: number
  readonly failureRatio: number
  readonly consecutiveFailures: number
  /** Since the circuit was last closed. */
  readonly failedProbes: number
  /** The rest of the break. It is zero unless the circuit is open, and infinite while it is isolated. */
  readonly retryAfter: Duration.Duration
}

/**
 * With no trip rule, it opens on a run of failures that is too long to be chance. With no `breakDuration` either, it also sets its
 * own breaks, lets calls wait for a short one, and lets the load back gently. By default a failure counts unless it says that it is
 * permanent, the caller's own or about quota, or is a rejection of ours other than a timeout. Defects always count.
 */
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
  /** Opens at this share of failures, above 0 and up to 1. Default 0.5 where another option asks for a sample. */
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
  /** By default from 100 ms to 3 s, or 5 s with a trip rule. A function also gets the last failure. A Schedule takes a step for each opening, and starts over once the circuit has closed. */
  readonly breakDuration?:
    | Duration.Input
    | Schedule.Schedule<unknown, unknown, never, R1>
    | ((health: Health, failure: unknown) => Duration.Input)
    | undefined
  /** How long a call may wait for an open circuit. 0 rejects at once. By default 3 s, or 0 with a trip rule or a `breakDuration`. */
  readonly maxWait?: Duration.Input | undefined
  /** The calls that a half-open circuit admits. Default 1. */
  readonly probes?: number | undefined
  /** How many of the `probes` may fail. Default 0. */
  readonly probeFailures?: number | undefined
  /** With `"observe"` it keeps its state and reports, but rejects nothing unless it is isolated. Default `"enforce"`. */
  readonly mode?: "enforce" | "observe" | undefined
  /** A probe that takes this long frees its slot. It is not interrupted, and counts only if it succeeds. Default 30 s, or as long as a break that the breaker sets itself. */
  readonly probeTimeout?: Duration.Input | undefined
  /** Also runs when the circuit is isolated. */
  readonly onOpened?: Hook<Event.CircuitOpened, R2> | undefined
  readonly onHalfOpened?: Hook<Event.CircuitHalfOpened, R3> | undefined
  readonly onClosed?: Hook<Event.CircuitClosed, R4> | undefined
  /** Shares the circuit with every process that uses the same `name`. */
  readonly store?: Store<StoreError> | undefined
}

export type Given = Options<unknown, unknown, unknown, unknown, unknown, unknown, unknown>

export const circuitSchema: Opt.Options = Opt.struct({
  name: Opt.text,
  failureRatio: Opt.ratio,
  minimumThroughput: Opt.count,
  samplingDuration: Opt.period,
  samplingCount: Opt.number({ min: 1, max: 1_000_000, integer: true }),
  consecutiveFailures: Opt.count,
  slowCall: Opt.struct({}, { after: Opt.period, ratio: Opt.ratio }),
  breakDuration: Opt.orCode(
    Opt.period,
    "a Schedule or a function",
    (value) => Predicate.isFunction(value) || Schedule.isSchedule(value)
  ),
  maxWait: Opt.duration({ min: 0, infinite: true }),
  probes: Opt.count,
  probeFailures: Opt.number({ min: 0, integer: true }),
  mode: Opt.choice("enforce", "observe"),
  probeTimeout: Opt.period,
  ...verdictFields,
  onOpened: Opt.callback,
  onHalfOpened: Opt.callback,
  onClosed: Opt.callback,
  store: storeField
})

export const defaultBreak = 5000
export const defaultProbeTimeout = 30_000

export interface CircuitSettings
  extends
    TripRule,
    Pick<
      Given,
      | "handle"
      | "handleResult"
      | "ignore"
      | "onOpened"
      | "onHalfOpened"
      | "onClosed"
      | "store"
      | "mode"
      | "probeFailures"
    > {
  /** Whether it goes by evidence, since no trip rule is set. */
  readonly byEvidence: boolean
  /** Each of these three is absent where the breaker finds its own. */
  readonly maxWait: number | undefined
  readonly probeTimeout: number | undefined
  readonly breakDuration:
    | undefined
    | number
    | Schedule.Schedule<unknown, unknown, never, unknown>
    | ((health: Health, failure: unknown) => Duration.Input)
  readonly probes: number
}

export const resolveCircuit = ({ name: _, ...given }: Given): CircuitSettings => {
  const { minimumThroughput, samplingCount, samplingDuration, slowCall } = given
  if (samplingCount !== undefined && samplingDuration !== undefined) {
    throw Opt.invalid("CircuitBreaker", "samplingDuration", samplingDuration, "nothing, since `samplingCount` is given")
  }
  if (minimumThroughput !== undefined && minimumThroughput > (samplingCount ?? Infinity)) {
    const expected = `at most samplingCount (${samplingCount}), or it could never be reached`
    throw Opt.invalid("CircuitBreaker", "minimumThroughput", minimumThroughput, expected)
  }
  if ((given.probeFailures ?? 0) >= (given.probes ?? 1)) {
    const expected = `fewer than probes (${given.probes ?? 1}), or no probe would have to succeed`
    throw Opt.invalid("CircuitBreaker", "probeFailures", given.probeFailures, expected)
  }
  const hasSample = (given.failureRatio ?? minimumThroughput ?? samplingCount ?? samplingDuration) !== undefined
  const byEvidence = !hasSample && (given.consecutiveFailures ?? slowCall) === undefined
  const breakDuration = given.breakDuration ?? (byEvidence ? undefined : defaultBreak)
  const unlessOwn = (option: Duration.Input | undefined, otherwise: number): number | undefined =>
    option === undefined && breakDuration === undefined ? undefined : Opt.millisOf(option ?? otherwise)
  // A `Keyed` does this for each key, and a spread with so many members after it takes several times as long.
  return Object.assign(given, {
    failureRatio:
      given.failureRatio ?? (hasSample || (slowCall && given.consecutiveFailures === undefined) ? 0.5 : undefined),
    byEvidence,
    maxWait: unlessOwn(given.maxWait, 0),
    minimumThroughput: minimumThroughput ?? Math.min(100, samplingCount ?? Infinity),
    samplingDuration: Opt.millisOf(samplingDuration ?? 30_000),
    samplingCount,
    consecutiveFailures: given.consecutiveFailures,
    slowCall: slowCall && { after: Opt.millisOf(slowCall.after), ratio: slowCall.ratio },
    breakDuration:
      breakDuration === undefined || typeof breakDuration === "function" || Schedule.isSchedule(breakDuration)
        ? breakDuration
        : Opt.millisOf(breakDuration),
    probes: given.probes ?? 1,
    probeTimeout: unlessOwn(given.probeTimeout, defaultProbeTimeout)
  })
}

export const openForSchema: Opt.Options = Opt.struct({}, { duration: Opt.period })
