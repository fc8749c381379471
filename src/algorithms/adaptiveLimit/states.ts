/**
 * The states of an adaptive limit, and the pure transition that a round of calls makes from each.
 *
 * Like Vegas, it steers latency towards a multiple of the baseline, which is the latency without load. Latency alone
 * cannot tell a queue from a dependency that has become slower. So, like BBR, it probes: it cuts the concurrency, and
 * what latency remains is the baseline. The knee is the concurrency at which the dependency begins to queue.
 */
import { combine, differs, type Estimate, exceeds, refine } from "./estimate.ts"
import type { Round } from "./round.ts"
import { tuning } from "./tuning.ts"

export interface Bounds {
  readonly min: number
  readonly max: number
  readonly initial: number
  /** How many times its unloaded latency the dependency may take. */
  readonly tolerance: number
}

interface Base<Tag> {
  readonly _tag: Tag
  /** Not rounded, so that small steps add up. */
  readonly limit: number
  readonly baseline: Estimate
}

/** No round has ended yet. */
interface Starting extends Omit<Base<"Starting">, "baseline"> {
  readonly baseline?: undefined
}

/** Nothing shows that the dependency cannot take more, so the limit grows with demand. */
interface Clear extends Base<"Clear"> {
  /** The baseline may hide a queue that other clients fill, so the next scheduled probe tests it. */
  readonly inDoubt: boolean
}

/** The dependency is full, and the limit holds its queue short. */
interface Congested extends Base<"Congested"> {
  /** The latency of the last round, to tell a leap from the queue that many clients keep up together. */
  readonly usual: number
  readonly calmRounds: number
  /** The highest limit since the last probe. */
  readonly highest: number
  /** The most that a dependency that sheds load has taken, and for how many more rounds that is believed. */
  readonly ceiling?: { readonly limit: number; readonly rounds: number } | undefined
}

/** Latency has risen. The unused permits are gone, which costs no call: a pause passes, and a queue fills the rest. */
interface Suspect extends Base<"Suspect"> {
  readonly before: Clear | Congested
  readonly previous: Round | undefined
  readonly levelRounds: number
}

/** The concurrency is cut, to see whether latency falls with it. */
interface Probing extends Base<"Probing"> {
  readonly before: Clear | Congested
  /** Whether other clients cut theirs at the same time. */
  readonly scheduled: boolean
  /** The rounds before the first cut and before the last. They differ once latency has fallen. */
  readonly first: Round
  readonly previous: Round
  readonly levelRounds: number
}

/** Calls time out. The dependency may be going on with them, so it gets next to nothing until it answers again. */
interface Stalled extends Omit<Base<"Stalled">, "baseline"> {
  readonly baseline: Estimate | undefined
  readonly slowAnswers: number
}

export type State = Starting | Clear | Congested | Suspect | Probing | Stalled

const clear = (limit: number, baseline: Estimate, inDoubt: boolean): Clear => ({
  _tag: "Clear",
  limit,
  baseline,
  inDoubt
})

const congested = (limit: number, baseline: Estimate, usual: number = Infinity): Congested => ({
  _tag: "Congested",
  limit,
  baseline,
  usual,
  calmRounds: 0,
  highest: limit
})

export const suspect = (before: Clear | Congested, inFlight: number, previous?: Round): Suspect => {
  const limit = Math.min(before.limit, tuning.headroom * inFlight + tuning.ownQueue)
  return { _tag: "Suspect", limit, baseline: before.baseline, before, previous, levelRounds: 1 }
}

export const probe = (before: Clear | Congested, first: Round, scheduled: boolean): Probing => {
  const { baseline } = before
  const cut = Math.max(tuning.deepestCut * first.inFlight, tuning.probeShare * kneeOf(first, baseline))
  const limit = Math.min(before.limit, cut)
  return { _tag: "Probing", limit, baseline, before, scheduled, first, previous: first, levelRounds: 1 }
}

export const stall = ({ baseline }: State, { min }: Bounds): Stalled => ({
  _tag: "Stalled",
  limit: min,
  baseline,
  slowAnswers: 0
})

/** Whether the dependency has shown that it cannot take more. Slowness alone does not show that. */
export const isCongested = (state: State): boolean => {
  if (state._tag === "Probing" && state.previous !== state.first) return true
  return "before" in state ? isCongested(state.before) : state._tag === "Congested" || state._tag === "Stalled"
}

/** Beyond the knee, latency grows in step with concurrency. */
const kneeOf = (round: Round, baseline: Estimate): number =>
  round.inFlight * Math.min(1, baseline.latency / round.latency)

const targetOf = (tolerance: number): number => Math.max(Math.sqrt(tolerance), tolerance - tuning.margin)

const isFull = ({ limit }: State, round: Round): boolean => round.peakInFlight >= Math.floor(limit)

const lowered = (baseline: Estimate, round: Round): Estimate =>
  exceeds(baseline, round) ? refine(baseline, round) : baseline

const afterStarting = ({ limit }: Starting, round: Round, { tolerance }: Bounds): State =>
  clear(Math.max(limit, Math.min(limit, round.peakInFlight) * tolerance), round, false)

const afterClear = (state: Clear, round: Round, { tolerance }: Bounds): State => {
  const { baseline: known, limit } = state
  const full = isFull(state, round)
  // Where the limit holds calls back, a smaller rise is worth looking into.
  if (exceeds(round, known, full ? Math.sqrt(tolerance) : tolerance)) return suspect(state, round.peakInFlight, round)
  const baseline = full || differs(round, known) ? lowered(known, round) : combine(known, round)
  // It grows from what was used, so an unused limit stays as it is.
  const used = full ? Math.min(limit, round.inFlight + 1) : round.peakInFlight
  const inDoubt = state.inDoubt || exceeds(known, round, Math.sqrt(tolerance))
  return clear(Math.max(limit, (used * tolerance * baseline.latency) / round.latency), baseline, inDoubt)
}

const afterSuspect = (state: Suspect, round: Round, { tolerance }: Bounds): State => {
  const { baseline, before, levelRounds, limit, previous } = state
  const usual = before._tag === "Congested" ? before.usual : 0
  if (round.latency < Math.max(usual, Math.sqrt(tolerance) * baseline.latency)) return before
  if (isFull(state, round)) return probe({ ...before, limit }, round, false)
  if (previous === undefined || differs(round, previous)) return { ...state, previous: round, levelRounds: 1 }
  return levelRounds < tuning.levelRounds ? { ...state, levelRounds: levelRounds + 1 } : clear(limit, round, true)
}

const afterProbing = (state: Probing, round: Round, { min, tolerance }: Bounds): State => {
  const { baseline: known, before, first, levelRounds, limit, previous, scheduled } = state
  const end = (baseline: Estimate): State => {
    const hadQueue = exceeds(first, baseline)
    if (!hadQueue && !isCongested(state)) return clear(before.limit, baseline, !scheduled && differs(baseline, known))
    const knee = Math.max(kneeOf(first, baseline), kneeOf(round, baseline))
    const enough = hadQueue ? knee * targetOf(tolerance) + tuning.ownQueue : Infinity
    return congested(Math.min(before.limit, enough), baseline, first.latency)
  }
  const cutAgain = (baseline: Estimate): State => ({
    ...state,
    limit: limit * tuning.furtherCut,
    baseline,
    previous: round,
    levelRounds: 1
  })
  const fell = limit > min && exceeds(previous, round, Math.max(1, previous.inFlight / round.inFlight) ** tuning.fall)

  if (exceeds(known, round) && fell) return cutAgain(refine(known, round))
  if (!exceeds(round, known)) return end(refine(known, round))
  // Latency is above the baseline. Other clients probe for one round, so only a first cut that changed nothing counts.
  const atLeast = { ...round, latency: round.latency / Math.exp(tuning.sigmas * round.error) }
  if (scheduled) return end(previous === first && !differs(round, first) ? atLeast : known)
  if (fell) return cutAgain(known)
  // Latency that rises during a cut comes from other clients: they have yet to cut, or they are back.
  if (exceeds(round, previous)) return previous === first ? { ...state, first: round, previous: round } : end(known)
  const needed = tuning.levelRounds - (isCongested(state) ? 0 : 1)
  return levelRounds < needed ? { ...state, levelRounds: levelRounds + 1 } : end(round)
}

const afterCongested = (state: Congested, round: Round, { tolerance }: Bounds): State => {
  const { baseline: known, limit, usual } = state
  const baseline = lowered(known, round)
  const slowdown = round.latency / baseline.latency
  const full = isFull(state, round)
  const calmRounds = full || slowdown > Math.sqrt(tolerance) ? 0 : state.calmRounds + 1
  if (calmRounds >= tuning.calmRounds) return clear(limit, baseline, true)
  const expected = { latency: Math.max(usual, tolerance * known.latency), error: 0 }
  if (exceeds(round, expected, tolerance)) return suspect(state, round.peakInFlight, round)
  // A baseline that was so far too high may still be, and one that has taken most of the limit away may be too low.
  if (exceeds(known, round, tolerance) || (full && limit < tuning.collapse * state.highest))
    return probe({ ...state, baseline }, round, false)

  const used = full ? limit : round.peakInFlight
  const wanted = (used * targetOf(tolerance)) / slowdown + tuning.ownQueue
  const next = full || wanted < used ? used + tuning.gain * (wanted - used) : limit
  const ceiling = state.ceiling?.rounds ? { ...state.ceiling, rounds: state.ceiling.rounds - 1 } : undefined
  return {
    ...congested(Math.min(next, ceiling?.limit ?? next), baseline, round.latency),
    calmRounds,
    ceiling,
    highest: Math.max(state.highest, limit)
  }
}

/** A stall has no rounds. A quick answer brings back `healthyLimit`, and after many slow ones the limit climbs anew. */
export const afterAnswer = (state: Stalled, latency: number, healthyLimit: number, { tolerance }: Bounds): State => {
  const { baseline, limit, slowAnswers } = state
  if (baseline === undefined) return { _tag: "Starting", limit }
  if (latency < tolerance ** 2 * baseline.latency) return congested(healthyLimit, baseline)
  return slowAnswers + 1 < tuning.roundCalls ? { ...state, slowAnswers: slowAnswers + 1 } : congested(limit, baseline)
}

export const afterRound = (state: State, round: Round, bounds: Bounds): State => {
  if (round.timedOut) return stall(state, bounds)
  if (round.shedsAbove !== undefined) {
    const ceiling = { limit: round.shedsAbove, rounds: tuning.ceilingRounds }
    return { ...congested(Math.min(state.limit, ceiling.limit), state.baseline ?? round), ceiling }
  }
  switch (state._tag) {
    case "Starting":
      return afterStarting(state, round, bounds)
    case "Clear":
      return afterClear(state, round, bounds)
    case "Suspect":
      return afterSuspect(state, round, bounds)
    case "Probing":
      return afterProbing(state, round, bounds)
    case "Congested":
      return afterCongested(state, round, bounds)
    case "Stalled":
      return state
  }
}
