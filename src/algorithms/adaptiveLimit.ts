/**
 * A concurrency limit that follows the latency.
 *
 * Like the gradient family it steers latency towards `tolerance` times its unloaded base. Latency alone cannot tell a
 * queue from a dependency that has become slower, and a base learnt under load hides a queue. So, like BBR, it asks: it
 * cuts the concurrency for a round. Latency that falls with it was a queue; what does not fall is the base.
 */
import { Cohort, type Round } from "./latencyRound.ts"

export interface Bounds {
  readonly min: number
  readonly max: number
  readonly initial: number
  /** How many times its unloaded latency the dependency may take. */
  readonly tolerance: number
}

export type Reason = "Headroom" | "Queueing" | "Timeouts" | "Probe"

interface State {
  /** Not rounded, so that small steps add up. */
  readonly limit: number
  /** The unloaded `level`. */
  readonly base: number | undefined
  /** During a probe: the round before the last cut, and the limit to go back to if that cut changes nothing. */
  readonly probe: { readonly before: Round; readonly from: number } | undefined
  readonly roundsSinceProbe: number
  readonly roundsOverTolerance: number
}

type Decision = readonly [Partial<State>, Reason]

/** A probe costs about a quarter of one round's throughput. */
const roundsBetweenProbes = 20

const isFull = ({ limit }: State, round: Round): boolean => round.peakInFlight >= Math.floor(limit)

const cutBy = (factor: number, state: State, round: Round, from: number, reason: Reason): Decision => [
  { limit: Math.min(state.limit, round.meanInFlight) / factor, probe: { before: round, from } },
  reason
]

const afterCut = (
  state: State,
  { before, from }: NonNullable<State["probe"]>,
  round: Round,
  bounds: Bounds
): Decision => {
  const cut = Math.max(0, Math.log(before.meanInFlight / round.meanInFlight))
  const fall = Math.max(0, before.level - round.level)
  // A level that confirms the known base needs less proof than one that would replace it.
  const confirms = Math.abs(round.level - state.base!) < 0.05 + 2 * round.error
  const helped = fall > (confirms ? 0.9 : 0.5) * cut || before.timeoutShare > round.timeoutShare + 0.1
  // Beyond the knee latency grows in step with concurrency, so the fall says how far beyond it the round before was.
  const knee = before.meanInFlight / Math.exp(fall)
  const limit = fall < 0.2 * cut ? from : Math.min(from, knee * bounds.tolerance)
  if (cut > 0 && helped && state.limit > bounds.min) return cutBy(2, state, round, limit, "Queueing")
  const base = confirms ? (state.base! + round.level) / 2 : round.level
  // A base that is too high hides a queue, so one that has risen is put to the test again at the first sign of one.
  const roundsSinceProbe = base > state.base! + Math.log(bounds.tolerance) ? Infinity : 0
  return [{ limit, base, probe: undefined, roundsSinceProbe, roundsOverTolerance: 0 }, "Headroom"]
}

const steer = (state: State, round: Round, { tolerance }: Bounds): Decision => {
  const { limit, roundsSinceProbe } = state
  const known = state.base ?? round.level
  const base = round.level < known - 3 * round.error ? round.level + round.error : known
  const slowdown = Math.exp(round.level - base)
  const surely = slowdown / Math.exp(2 * round.error)
  const full = isFull(state, round)
  const roundsOverTolerance = surely > tolerance ? state.roundsOverTolerance + 1 : 0

  const seen = { base, roundsOverTolerance, roundsSinceProbe: roundsSinceProbe + 1 }
  if (!full && roundsOverTolerance > 0) {
    // A queue of our making would fill the limit. Taking away what is unused costs no call, and brings that about.
    if (roundsOverTolerance >= 3)
      return [{ base: round.level, roundsSinceProbe: Infinity, roundsOverTolerance: 0 }, "Headroom"]
    return [{ ...seen, limit: Math.min(limit, 1.2 * round.peakInFlight + 2) }, "Queueing"]
  }
  if (surely > 1.4 * tolerance || roundsOverTolerance >= 3) {
    return cutBy(Math.min(4, Math.max(2, slowdown)), state, round, limit, "Queueing")
  }
  if (full && roundsSinceProbe >= roundsBetweenProbes && slowdown > Math.sqrt(tolerance)) {
    return cutBy(2, state, round, limit, "Probe")
  }

  const room = tolerance / slowdown
  if (room < 1) return [full ? { ...seen, limit: limit * Math.sqrt(room) } : seen, "Queueing"]
  // It grows from what was used, so an unused limit stays as it is. The very first calls began before the load was there.
  const used = Math.min(limit, full && state.base !== undefined ? round.meanInFlight + 1 : round.peakInFlight)
  return [{ ...seen, limit: Math.max(limit, used * room) }, "Headroom"]
}

const decide = (state: State, round: Round, bounds: Bounds): Decision => {
  // A timeout cuts the latency off, so it would not show a fall.
  if (round.timeoutShare > 0.5) {
    return [
      { limit: state.limit / (isFull(state, round) ? 4 : 2), probe: undefined, roundsSinceProbe: Infinity },
      "Timeouts"
    ]
  }
  return state.probe === undefined ? steer(state, round, bounds) : afterCut(state, state.probe, round, bounds)
}

const smallestRound = 20

/** Enough calls for a level within about 6%, unless the limit is so low that they would take long. */
const roundSize = (limit: number, spread: number): number =>
  Math.ceil(Math.max(smallestRound, limit / 2, Math.min((spread / 0.05) ** 2, 12 * limit, 400)))

/** A call that counts towards the next decision. */
export interface Sample {
  readonly cohort: Cohort
  readonly inFlight: number
}

export class AdaptiveLimit {
  private bounds: Bounds
  private state: State
  private spread = 0
  // The very first calls meet the shortest queue, so the first round is as small as can be.
  private cohort = new Cohort(smallestRound)

  constructor(bounds: Bounds) {
    this.bounds = bounds
    this.state = {
      limit: bounds.initial,
      base: undefined,
      probe: undefined,
      roundsSinceProbe: Infinity,
      roundsOverTolerance: 0
    }
  }

  get limit(): number {
    return Math.round(this.state.limit)
  }

  reset(bounds: Bounds, limit: number): void {
    this.bounds = bounds
    this.apply({ limit, probe: undefined })
  }

  /** `inFlight` includes the call. */
  begin(inFlight: number): Sample | undefined {
    if (this.cohort.abandoned) this.apply({})
    return this.cohort.enrol(inFlight, this.limit) ? { cohort: this.cohort, inFlight } : undefined
  }

  /** Says why the limit is what it now is, if the call ended a round. */
  end({ cohort, inFlight }: Sample, millis: number, timedOut: boolean): Reason | undefined {
    const round = cohort === this.cohort ? cohort.add(millis, inFlight, timedOut) : undefined
    if (round === undefined) return undefined
    // A queue hides how much the dependency's own latency varies, and that is what a probe will meet.
    this.spread = Math.max(round.spread, 0.95 * this.spread)
    const { base } = this.state
    const [change, reason] = decide(this.state, round, this.bounds)
    // Far from the mark, speed matters more than precision.
    this.apply(change, base === undefined || round.timeoutShare > 0.5 || round.level - base > Math.log(5))
    return reason
  }

  private apply(change: Partial<State>, hurry: boolean = false): void {
    const state = { ...this.state, ...change }
    this.state = { ...state, limit: Math.min(this.bounds.max, Math.max(this.bounds.min, state.limit)) }
    this.cohort = new Cohort(hurry ? smallestRound : roundSize(this.limit, this.spread))
  }
}
