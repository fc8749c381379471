/**
 * What a round of calls means for a concurrency limit.
 *
 * Like the gradient family it steers latency towards `tolerance` times its unloaded base. Latency alone cannot tell a
 * queue from a dependency that has become slower, and a base learnt under load hides a queue. So, like BBR, it asks: it
 * cuts the concurrency for a round. Latency that falls with it was a queue; what does not fall is the base.
 */
import type { Round } from "./latencyRound.ts"

export interface Bounds {
  readonly min: number
  readonly max: number
  readonly initial: number
  /** How many times its unloaded latency the dependency may take. */
  readonly tolerance: number
}

export type Reason = "Headroom" | "Queueing" | "Timeouts" | "Probe"

export interface State {
  /** Not rounded, so that small steps add up. */
  readonly limit: number
  /** The unloaded `level`. */
  readonly base: number | undefined
  /** During a probe: the round before the last cut, and the limit to go back to if that cut changes nothing. */
  readonly probe: { readonly before: Round; readonly from: number } | undefined
  /** While other clients may be probing: the round before, and for how many more rounds. */
  readonly watch: { readonly before: Round; readonly rounds: number } | undefined
  /** Then the first sign of a queue starts a probe. */
  readonly baseInDoubt: boolean
  readonly roundsOverTolerance: number
  /** Whether the dependency has shown that it cannot take more. Slowness alone does not show that. */
  readonly congested: boolean
  /** Rounds in a row with permits to spare and latency within tolerance. */
  readonly roundsAtEase: number
  /** The most that a dependency that sheds load has taken, and for how many more rounds that is believed. */
  readonly ceiling: { readonly limit: number; readonly rounds: number } | undefined
}

type Decision = readonly [Partial<State>, Reason]

const roundsUnderCeiling = 10
const roundsOfWatch = 4

/** Congestion outlasts the lull in which other clients probe, and find their way back. */
const roundsOfCongestion = 6

/** Steps in proportion would keep the shares of several clients as they are. Each giving up a share for a fixed step evens them out. */
const evening = { share: 0.1, step: 0.65 }

/** This many times the tolerance is probed at once. */
const farBeyond = 1.4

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
  const chance = 0.7 * Math.sqrt(round.timeoutShare * (1 - round.timeoutShare))
  const helped = fall > (confirms ? 0.9 : 0.5) * cut || before.timeoutShare > round.timeoutShare + 0.1 + chance
  // Beyond the knee latency grows in step with concurrency, so the fall says how far beyond it the round before was.
  const knee = before.meanInFlight / Math.exp(fall)
  const limit = fall < 0.2 * cut ? from : Math.min(from, knee * bounds.tolerance)
  if (cut > 0 && helped && state.limit > bounds.min) {
    const [change, reason] = cutBy(2, state, round, limit, "Queueing")
    return [{ ...change, congested: true }, reason]
  }
  // Other clients may have kept the queue full. So under congestion only a leap moves the base far at once.
  const leapt = state.roundsOverTolerance < 2 && before.level - state.base! > Math.log(farBeyond * bounds.tolerance)
  const highest = state.congested && !leapt ? state.base! + 0.1 : Infinity
  // They may also have come back before the last cut. An error in the base is an error in this client's share, so it is averaged.
  const level = state.congested ? Math.min(round.level, before.level + before.error) : round.level
  const pace = !confirms ? 1 : state.congested && !state.baseInDoubt ? 1 / 3 : 1 / 2
  const base = Math.min(highest, state.base! + pace * (level - state.base!))
  // A base that is too high hides a queue, so one that has risen is put to the test again at the first sign of one.
  const baseInDoubt = base > state.base! + Math.log(bounds.tolerance)
  const congested = state.congested || (confirms && fall > 0.3 * cut && fall > 2 * round.error)
  return [{ limit, base, probe: undefined, baseInDoubt, congested, roundsOverTolerance: 0 }, "Headroom"]
}

const steer = (state: State, round: Round, { tolerance }: Bounds): Decision => {
  const { limit } = state
  const known = state.base ?? round.level
  const base = round.level < known - 3 * round.error ? round.level + round.error : known
  const slowdown = Math.exp(round.level - base)
  const surely = slowdown / Math.exp(2 * round.error)
  const full = isFull(state, round)
  const roundsOverTolerance = surely > tolerance ? state.roundsOverTolerance + 1 : 0

  // A base that fell a lot may still hide a queue.
  const baseInDoubt = state.baseInDoubt || base < known - Math.log(tolerance)
  const roundsAtEase = full || slowdown > tolerance ? 0 : state.roundsAtEase + 1
  const congested = state.congested && roundsAtEase < roundsOfCongestion
  const seen = { base, baseInDoubt, roundsAtEase, roundsOverTolerance, congested }
  if (!full && roundsOverTolerance > 0) {
    if (congested) return [{ ...seen, limit: Math.min(limit, round.meanInFlight) }, "Queueing"]
    // A queue of our making would fill the limit. Taking away what is unused costs no call, and brings that about.
    if (roundsOverTolerance >= 3) return [{ base: round.level, baseInDoubt: true, roundsOverTolerance: 0 }, "Headroom"]
    return [{ ...seen, limit: Math.min(limit, 1.2 * round.peakInFlight + 2) }, "Queueing"]
  }
  if (surely > farBeyond * tolerance || (roundsOverTolerance >= 3 && !state.congested)) {
    return cutBy(Math.min(4, Math.max(2, slowdown)), state, round, limit, "Queueing")
  }
  if (full && state.baseInDoubt && slowdown > Math.sqrt(tolerance)) {
    return cutBy(2, state, round, limit, "Probe")
  }

  const room = tolerance / slowdown
  if (state.congested && full && slowdown > tolerance ** (state.baseInDoubt ? 1 / 2 : 1 / 4)) {
    const next = limit * Math.sqrt(room) * (1 - evening.share) + evening.step
    return [{ ...seen, limit: next }, next < limit ? "Queueing" : "Headroom"]
  }
  if (room < 1) return [full ? { ...seen, limit: limit * Math.sqrt(room) } : seen, "Queueing"]
  // It grows from what was used, so an unused limit stays as it is. The very first calls began before the load was there.
  const used = Math.min(limit, full && state.base !== undefined ? round.meanInFlight + 1 : round.peakInFlight)
  return [
    { ...seen, limit: Math.max(limit, used * (state.congested && !state.baseInDoubt ? Math.sqrt(room) : room)) },
    "Headroom"
  ]
}

/** Latency that falls just when all clients probe is a queue that they share, and this one has been taking more than its part. */
const watching = (
  state: State,
  { before, rounds }: NonNullable<State["watch"]>,
  round: Round,
  bounds: Bounds
): Decision => {
  const isShared =
    before.level - round.level > Math.log(bounds.tolerance) / 2 + 2 * Math.hypot(before.error, round.error)
  if (isShared) {
    const limit = Math.min(state.limit, before.meanInFlight) / Math.sqrt(bounds.tolerance)
    return [
      { limit, base: Math.min(state.base!, round.level), congested: true, roundsAtEase: -roundsOfCongestion },
      "Queueing"
    ]
  }
  const [change, reason] = steer(state, round, bounds)
  return [
    { ...change, watch: rounds > 1 && change.probe === undefined ? { before, rounds: rounds - 1 } : undefined },
    reason
  ]
}

export const decide = (state: State, round: Round, bounds: Bounds): Decision => {
  const [change, reason] =
    state.probe !== undefined
      ? afterCut(state, state.probe, round, bounds)
      : state.watch !== undefined
        ? watching(state, state.watch, round, bounds)
        : steer(state, round, bounds)
  const { ceiling: old, limit: before } = state
  const ceiling =
    round.shedsAbove === undefined
      ? old && old.rounds > 1
        ? { ...old, rounds: old.rounds - 1 }
        : undefined
      : { limit: round.shedsAbove, rounds: roundsUnderCeiling }
  if (ceiling === undefined) return [{ ...change, ceiling }, reason]
  const limit = Math.min(change.limit ?? before, ceiling.limit)
  return [{ ...change, ceiling, limit, congested: true }, limit < before && reason === "Headroom" ? "Queueing" : reason]
}

/** A regular probe, for a queue that the base may hide. Without congestion it cuts nothing, and only watches. */
export const probe = (state: State, last: Round): Decision =>
  state.congested
    ? cutBy(2, state, last, state.limit, "Probe")
    : [{ watch: { before: last, rounds: roundsOfWatch } }, "Probe"]
