/**
 * The states of an adaptive limit, and the pure transition from each.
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

export type State = Measuring | Stalled
export type Measuring = Starting | Clear | Suspect | Probing | Congested

interface Base<Tag, Baseline = Estimate> {
  readonly _tag: Tag
  /** Not rounded, so that small steps add up. */
  readonly limit: number
  readonly baseline: Baseline
}

/** No round has ended yet. */
type Starting = Base<"Starting", undefined>

/** Nothing shows that the dependency cannot take more, so the limit grows with demand. */
interface Clear extends Base<"Clear"> {
  /** The baseline may hide a queue that other clients fill, so the next scheduled probe tests it. */
  readonly inDoubt: boolean
}

/** Latency has risen. The unused permits are gone, which costs no call: a pause passes, and a queue fills the rest. */
interface Suspect extends Base<"Suspect"> {
  readonly before: Clear | Congested
  readonly rounds: number
}

/** The concurrency is cut, to see whether latency falls with it. Other clients share in a `scheduled` probe. */
interface Probing extends Base<"Probing"> {
  readonly before: Clear | Congested
  readonly scheduled: boolean
  /** The rounds before the first cut and before the last. They are the same until latency has fallen. */
  readonly first: Round
  readonly previous: Round
  readonly rounds: number
}

/** The dependency is full, and the limit holds its queue short. */
interface Congested extends Base<"Congested"> {
  /** The last round's latency, to tell a leap from the queue that many clients keep up together. */
  readonly usual: number
  readonly highestLimit: number
  readonly calmRounds: number
  /** The most that a dependency that sheds load has taken, and for how many more rounds that is believed. */
  readonly ceiling?: { readonly limit: number; readonly rounds: number } | undefined
}

/** Calls time out. The dependency may be going on with them, so it gets next to nothing until it answers again. */
interface Stalled extends Base<"Stalled", Estimate | undefined> {
  readonly slowAnswers: number
}

const clear = (limit: number, baseline: Estimate, inDoubt: boolean): Clear =>
  ({ _tag: "Clear", limit, baseline, inDoubt }) as const

const congested = (limit: number, baseline: Estimate, usual: number = Infinity): Congested =>
  ({ _tag: "Congested", limit, baseline, usual, highestLimit: limit, calmRounds: 0 }) as const

export const stall = ({ baseline }: State, { min }: Bounds): Stalled =>
  ({ _tag: "Stalled", limit: min, baseline, slowAnswers: 0 }) as const

export const suspect = (before: Clear | Congested, inFlight: number): Suspect => {
  const limit = Math.min(before.limit, tuning.headroom * inFlight + tuning.ownQueue)
  return { _tag: "Suspect", limit, baseline: before.baseline, before, rounds: 1 }
}

export const probe = (before: Clear | Congested, first: Round, scheduled: boolean): Probing => {
  const { baseline } = before
  const cut = Math.max(tuning.deepestCut * first.inFlight, tuning.probeShare * kneeOf(first, baseline))
  const limit = Math.min(before.limit, cut)
  return { _tag: "Probing", limit, baseline, before, scheduled, first, previous: first, rounds: 1 }
}

/** Whether the dependency has shown that it cannot take more. Slowness alone does not show that. */
export const isCongested = (state: State): boolean => {
  if (state._tag === "Probing" && state.previous !== state.first) return true
  return "before" in state ? isCongested(state.before) : state._tag === "Congested" || state._tag === "Stalled"
}

/** Beyond the knee, latency grows in step with concurrency. */
const kneeOf = (round: Round, { latency }: Estimate): number => round.inFlight * Math.min(1, latency / round.latency)

/** The limit at which the slowdown would be on target. */
const limitFor = (knee: number, tolerance: number): number =>
  knee * Math.max(Math.sqrt(tolerance), tolerance - tuning.margin) + tuning.ownQueue

const isFull = ({ limit }: State, round: Round): boolean => round.peakInFlight >= Math.floor(limit)

const lowered = (known: Estimate, round: Round): Estimate => (exceeds(known, round) ? refine(known, round) : known)

const afterStarting = ({ limit }: Starting, round: Round, { tolerance }: Bounds): State =>
  clear(Math.max(limit, Math.min(limit, round.peakInFlight) * tolerance), round, false)

const afterClear = (state: Clear, round: Round, { tolerance }: Bounds): State => {
  const { baseline: known, inDoubt, limit } = state
  const full = isFull(state, round)
  // Where the limit holds calls back, a smaller rise is worth looking into.
  if (exceeds(round, known, full ? Math.sqrt(tolerance) : tolerance)) return suspect(state, round.peakInFlight)
  const baseline = full || differs(round, known) ? lowered(known, round) : combine(known, round)
  // It grows from what was used, so an unused limit stays as it is.
  const used = full ? Math.min(limit, round.inFlight + 1) : round.peakInFlight
  return clear(Math.max(limit, (used * tolerance * baseline.latency) / round.latency), baseline, inDoubt)
}

const afterSuspect = (state: Suspect, round: Round, { tolerance }: Bounds): State => {
  const { baseline, before, limit, rounds } = state
  const usual = before._tag === "Congested" ? before.usual : 0
  if (round.latency < Math.max(usual, Math.sqrt(tolerance) * baseline.latency)) return before
  if (isFull(state, round)) return probe({ ...before, limit }, round, false)
  return rounds < tuning.levelRounds ? { ...state, rounds: rounds + 1 } : clear(limit, round, true)
}

const afterProbing = (state: Probing, round: Round, { min, tolerance }: Bounds): State => {
  const { baseline: known, before, first, limit, previous, rounds, scheduled } = state
  const end = (baseline: Estimate): State => {
    const hadQueue = exceeds(first, baseline)
    if (!hadQueue && !isCongested(state)) return clear(before.limit, baseline, !scheduled && differs(baseline, known))
    const knee = hadQueue ? Math.max(kneeOf(first, baseline), kneeOf(round, baseline)) : Infinity
    return congested(Math.min(before.limit, limitFor(knee, tolerance)), baseline, first.latency)
  }
  const cut = Math.max(1, previous.inFlight / round.inFlight)
  const fell = limit > min && exceeds(previous, round, cut ** tuning.leastFall)
  const cutAgain = { ...state, limit: limit * tuning.furtherCut, previous: round, rounds: 1 }

  if (fell && exceeds(known, round)) return { ...cutAgain, baseline: refine(known, round) }
  // A round that may as well be the latency from before the cut does not show a queue.
  const isTelling = scheduled || isCongested(state) || exceeds(first, round)
  if (isTelling && !exceeds(round, known)) return end(refine(known, round))
  // Latency is above the baseline. The others probe for one round, so only a first cut that changed nothing raises it.
  const atLeast = { latency: round.latency / Math.exp(tuning.sigmas * round.error), error: round.error }
  if (scheduled) return end(previous === first && !differs(round, first) ? atLeast : known)
  if (fell) return cutAgain
  // After a fall, a little more than the baseline is more likely the queue of other clients that are back.
  if (previous !== first && !exceeds(round, known, tolerance)) return end(known)
  // With no sign of congestion, calls are held back for one round less.
  return rounds < tuning.levelRounds - (isCongested(state) ? 0 : 1) ? { ...state, rounds: rounds + 1 } : end(round)
}

const afterCongested = (state: Congested, round: Round, { tolerance }: Bounds): State => {
  const { baseline: known, limit, usual } = state
  const baseline = lowered(known, round)
  const slowdown = round.latency / baseline.latency
  const full = isFull(state, round)
  const calmRounds = full || slowdown > Math.sqrt(tolerance) ? 0 : state.calmRounds + 1
  if (calmRounds >= tuning.calmRounds) return clear(limit, baseline, true)
  const expected = { latency: Math.max(usual, tolerance * known.latency), error: 0 }
  if (exceeds(round, expected, tolerance)) return suspect(state, round.peakInFlight)
  // A baseline that was far too high may still be, and one that has taken most of the limit away may be too low.
  if (exceeds(known, round, tolerance) || (full && limit < tuning.collapse * state.highestLimit))
    return probe({ ...state, baseline }, round, false)

  const used = full ? limit : round.peakInFlight
  const wanted = limitFor(used / slowdown, tolerance)
  const ceiling = state.ceiling?.rounds ? { ...state.ceiling, rounds: state.ceiling.rounds - 1 } : undefined
  const next = Math.min(
    full || wanted < used ? used + tuning.gain * (wanted - used) : limit,
    ceiling?.limit ?? Infinity
  )
  const highestLimit = Math.max(state.highestLimit, limit)
  return { ...congested(next, baseline, round.latency), highestLimit, calmRounds, ceiling }
}

/** A stall has no rounds. A quick answer brings back `healthyLimit`, and after many slow ones the limit climbs anew. */
export const afterAnswer = (state: Stalled, latency: number, healthyLimit: number, { tolerance }: Bounds): State => {
  const { baseline, limit, slowAnswers } = state
  if (baseline === undefined) return { _tag: "Starting", limit, baseline }
  if (latency < tolerance ** 2 * baseline.latency) return congested(healthyLimit, baseline)
  return slowAnswers + 1 < tuning.roundCalls ? { ...state, slowAnswers: slowAnswers + 1 } : congested(limit, baseline)
}

export const afterRound = (state: Measuring, round: Round, bounds: Bounds): State => {
  if (round.shedsAbove !== undefined) {
    const ceiling = { limit: round.shedsAbove, rounds: tuning.ceilingRounds }
    return { ...congested(Math.min(state.limit, ceiling.limit), state.baseline ?? round), ceiling }
  }
  if (state._tag === "Starting") return afterStarting(state, round, bounds)
  if (state._tag === "Clear") return afterClear(state, round, bounds)
  if (state._tag === "Suspect") return afterSuspect(state, round, bounds)
  return state._tag === "Probing" ? afterProbing(state, round, bounds) : afterCongested(state, round, bounds)
}
