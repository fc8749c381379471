/**
 * What a round of calls means for a concurrency limit.
 *
 * Like the gradient family it steers latency towards `tolerance` times its unloaded base. Latency alone cannot tell a
 * queue from a dependency that has become slower, and a base learnt under load hides a queue. So, like BBR, it asks, with
 * a probe.
 */
import type { Round } from "./latencyRound.ts"
import { afterCut, cutBy, farBeyond } from "./limitProbe.ts"
import type { Bounds, Decision, State } from "./steeringState.ts"

const roundsUnderCeiling = 10

/** Congestion outlasts the lull in which other clients probe, and find their way back. */
const roundsOfCongestion = 6

/** Steps in proportion would keep the shares of several clients as they are. Each giving up a share for a fixed step evens them out. */
const evening = { share: 0.1, step: 0.65 }

const isFull = ({ limit }: State, round: Round): boolean => round.peakInFlight >= Math.floor(limit)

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
  const hasQueue = slowdown > Math.sqrt(tolerance)
  const isTested = state.congested && state.unconfirmed && round.meanInFlight + 1 >= 0.9 * limit
  const congested = state.congested && roundsAtEase < roundsOfCongestion && (hasQueue || base < known || !isTested)
  const unconfirmed = roundsAtEase >= roundsOfCongestion || (state.unconfirmed && !isTested)
  const healthyInFlight = congested ? 0 : hasQueue || full ? state.healthyInFlight : round.meanInFlight
  const baseError = state.base === undefined ? round.error : state.baseError
  const seen = {
    base,
    baseError,
    baseInDoubt,
    roundsAtEase,
    roundsOverTolerance,
    congested,
    unconfirmed,
    healthyInFlight
  }
  if (!full && roundsOverTolerance > 0) {
    if (congested) return [{ ...seen, limit: Math.min(limit, round.meanInFlight) }, "Queueing"]
    // A queue of our making would fill the limit. Taking away what is unused costs no call, and brings that about.
    if (roundsOverTolerance >= 3) return [{ base: round.level, baseInDoubt: true, roundsOverTolerance: 0 }, "Headroom"]
    return [{ ...seen, limit: Math.min(limit, 1.2 * round.peakInFlight + 2) }, "Queueing"]
  }
  if (surely > farBeyond * tolerance || (roundsOverTolerance >= 3 && !state.congested)) {
    return cutBy(Math.min(4, Math.max(2, slowdown)), state, round, limit, "Queueing")
  }
  if (full && hasQueue && (state.baseInDoubt || !state.congested) && round.meanInFlight > limit / 3) {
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
    round.meanInFlight < bounds.tolerance * before.meanInFlight &&
    before.level - round.level > Math.log(bounds.tolerance) / 2 + 2 * Math.hypot(before.error, round.error)
  if (isShared) {
    const limit = Math.min(state.limit, before.meanInFlight) / Math.sqrt(bounds.tolerance)
    // The queue stays away while the others probe, and that is no reason to doubt it.
    const congestion = { congested: true, unconfirmed: false, roundsAtEase: -roundsOfCongestion }
    return [{ ...congestion, limit, base: Math.min(state.base!, round.level) }, "Queueing"]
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
