/** A breaker's options, checked and with their defaults. */
import type * as Duration from "effect/Duration"
import type * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import * as Schedule from "effect/Schedule"
import type { TripRule } from "../../algorithms/tripRule.ts"
import type { Call } from "../../core/internal/call.ts"
import type { Core } from "../../core/internal/core.ts"
import * as Options from "../../core/internal/options.ts"
import type { Health, Options as BreakerOptions } from "../CircuitBreaker.ts"
import type { CircuitState } from "./circuitState.ts"
import { storeField } from "./store.ts"
import { verdictFields } from "./verdict.ts"

export type Given = BreakerOptions<unknown, unknown, unknown, unknown, unknown, unknown, unknown>

export const circuitSchema: Options.Options = Options.struct({
  name: Options.text,
  failureRatio: Options.ratio,
  minimumThroughput: Options.count,
  samplingDuration: Options.period,
  samplingCount: Options.number({ min: 1, max: 1_000_000, integer: true }),
  consecutiveFailures: Options.count,
  slowCall: Options.struct({}, { after: Options.period, ratio: Options.ratio }),
  breakDuration: Options.orCode(
    Options.period,
    "a Schedule or a function",
    (value) => Predicate.isFunction(value) || Schedule.isSchedule(value)
  ),
  probes: Options.count,
  probeTimeout: Options.period,
  ...verdictFields,
  onOpened: Options.callback,
  onHalfOpened: Options.callback,
  onClosed: Options.callback,
  store: storeField
})

export const defaultBreak = 5000

export interface CircuitSettings
  extends
    TripRule,
    Pick<Given, "handle" | "handleResult" | "ignore" | "onOpened" | "onHalfOpened" | "onClosed" | "store"> {
  readonly breakDuration:
    | number
    | Schedule.Schedule<unknown, unknown, never, unknown>
    | ((health: Health) => Duration.Input)
  readonly probes: number
  readonly probeTimeout: number
}

/** What the public breaker needs of its core, wherever the state is kept. */
export interface CircuitControl extends Core {
  readonly state: CircuitState
  health(time: number): Health
  isolate(call: Call): Effect.Effect<void, unknown>
  close(call: Call): Effect.Effect<void, unknown>
}

export const resolveCircuit = ({ name: _, ...given }: Given): CircuitSettings => {
  const { breakDuration = defaultBreak, minimumThroughput, samplingCount, samplingDuration, slowCall } = given
  if (samplingCount !== undefined && samplingDuration !== undefined) {
    throw Options.invalid(
      "CircuitBreaker",
      "samplingDuration",
      samplingDuration,
      "nothing, since `samplingCount` is given"
    )
  }
  if (minimumThroughput !== undefined && minimumThroughput > (samplingCount ?? Infinity)) {
    const expected = `at most samplingCount (${samplingCount}), or it could never be reached`
    throw Options.invalid("CircuitBreaker", "minimumThroughput", minimumThroughput, expected)
  }
  const onlyStreak =
    given.consecutiveFailures !== undefined && (minimumThroughput ?? samplingCount ?? samplingDuration) === undefined
  return {
    ...given,
    failureRatio: given.failureRatio ?? (onlyStreak ? undefined : 0.1),
    minimumThroughput: minimumThroughput ?? Math.min(100, samplingCount ?? Infinity),
    samplingDuration: Options.millisOf(samplingDuration ?? 30_000),
    samplingCount,
    consecutiveFailures: given.consecutiveFailures,
    slowCall: slowCall && { after: Options.millisOf(slowCall.after), ratio: slowCall.ratio },
    breakDuration:
      typeof breakDuration === "function" || Schedule.isSchedule(breakDuration)
        ? breakDuration
        : Options.millisOf(breakDuration),
    probes: given.probes ?? 1,
    probeTimeout: Options.millisOf(given.probeTimeout ?? 30_000)
  }
}
