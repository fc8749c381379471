/** A probe cuts the concurrency for a round. Latency that falls with it was a queue; what does not fall is the base. */
import type { Round } from "./latencyRound.ts"
import type { Bounds, Decision, Reason, State } from "./steeringState.ts"

type Probe = NonNullable<State["probe"]>

/** This many times the tolerance is probed at once. */
export const farBeyond = 1.4

const roundsOfWatch = 4

/** A round at half of this takes long, so it is not worth it only to confirm the base. */
const tooFewToHalve = 3

/** A probe with such an error is measured once more, if so much is in flight that another round is short. */
const vague = { error: 0.2, inFlight: 12 }

export const cutBy = (factor: number, state: State, round: Round, from: number, reason: Reason): Decision => [
  { limit: Math.min(state.limit, round.meanInFlight) / factor, probe: { before: round, from } },
  reason
]

const confirmsBase = ({ base }: State, { error, level }: Round): boolean => Math.abs(level - base!) < 0.05 + 2 * error

/** The base that the last round of a probe leaves. */
const baseAfter = (state: State, before: Round, round: Round, tolerance: number): number => {
  const known = state.base!
  // Other clients may have kept the queue full. So under congestion only a leap moves the base far at once.
  const leapt = state.roundsOverTolerance < 2 && before.level - known > Math.log(farBeyond * tolerance)
  const isWary = state.congested && !leapt
  const highest = isWary ? known + Math.max(0.1, 2 * state.baseError - 0.1) : Infinity
  // They may also have come back before the last cut.
  const level = isWary && state.baseError === 0 ? Math.min(round.level, before.level + before.error) : round.level
  // An error in the base is an error in this client's share, so a like measure is averaged.
  const isBetter = !confirmsBase(state, round) || round.error < state.baseError / 2
  const pace = isBetter ? 1 : state.congested && !state.baseInDoubt ? 1 / 3 : 1 / 2
  return Math.min(highest, known + pace * (level - known))
}

export const afterCut = (state: State, { again, before, from }: Probe, round: Round, bounds: Bounds): Decision => {
  const { tolerance } = bounds
  const isVague = round.error > vague.error && round.meanInFlight >= vague.inFlight
  if (isVague && !again && round.level < before.level) return [{ probe: { before, from, again: true } }, "Probe"]

  const cut = Math.max(0, Math.log(before.meanInFlight / round.meanInFlight))
  const fall = Math.max(0, before.level - round.level)
  // Beyond the knee latency grows in step with concurrency, so the fall says how far beyond it the round before was.
  const knee = before.meanInFlight / Math.exp(fall)
  // A knee far below the concurrency that was healthy a moment ago is more likely a pause that has passed. Going back finds out.
  if (!state.congested && knee < state.healthyInFlight && Math.abs(round.level - state.base!) < Math.log(tolerance)) {
    const limit = Math.min(from, state.healthyInFlight * tolerance)
    return [{ limit, probe: undefined, healthyInFlight: 0, roundsOverTolerance: 0 }, "Headroom"]
  }

  // A level that confirms the known base needs less proof than one that would replace it.
  const confirms = confirmsBase(state, round)
  const chance = 0.7 * Math.sqrt(round.timeoutShare * (1 - round.timeoutShare))
  const helped = fall > (confirms ? 0.9 : 0.5) * cut || before.timeoutShare > round.timeoutShare + 0.1 + chance
  const limit = fall < 0.2 * cut ? from : Math.min(from, knee * tolerance)
  if (cut > 0 && helped && state.limit > Math.max(bounds.min, confirms ? tooFewToHalve : 0)) {
    const [change, reason] = cutBy(2, state, round, limit, "Queueing")
    return [{ ...change, congested: true }, reason]
  }

  const base = baseAfter(state, before, round, tolerance)
  // A base that is too high hides a queue, so one that has risen is put to the test again at the first sign of one.
  const baseInDoubt = base > state.base! + Math.log(tolerance)
  const congested =
    state.congested || (confirms && fall > 0.3 * cut && fall > 2 * Math.hypot(before.error, round.error))
  // Against such a base, the absence of a queue would prove nothing.
  const unconfirmed = state.unconfirmed && !(state.congested && baseInDoubt)
  const learnt = { base, baseError: 0, baseInDoubt, congested, unconfirmed }
  return [{ ...learnt, limit, probe: undefined, roundsOverTolerance: 0 }, "Headroom"]
}

/** Beyond this level a round needs no precise measure: it calls for a probe, or shows that a probe's cut has not helped. */
export const decisiveLevel = ({ base = Infinity, congested, probe }: State, { tolerance }: Bounds): number => {
  if (congested) return Infinity
  return probe === undefined ? base + Math.log(farBeyond * tolerance) : probe.before.level - 0.2
}

/** A regular probe, for a queue that the base may hide. Without congestion it cuts nothing, and only watches. */
export const probe = (state: State, last: Round): Decision =>
  state.congested
    ? cutBy(2, state, last, state.limit, "Probe")
    : [{ watch: { before: last, rounds: roundsOfWatch } }, "Probe"]
