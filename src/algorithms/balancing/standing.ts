/** An outlier's way out of its pool and back. */
import { tuning } from "./tuning.ts"

/**
 * `score` is a cumulative sum test: the log of the odds that the target fails half of the calls that the best other one
 * would serve. Calls that began before `since` say nothing of this state.
 */
export type Standing =
  | { readonly _tag: "Serving"; readonly since: number; readonly score: number }
  /** From `since` on it takes one call at a time, on trial. */
  | { readonly _tag: "Rested"; readonly since: number; readonly rests: number }
  | { readonly _tag: "Warming"; readonly since: number; readonly score: number; readonly rests: number }

export const serving = (since: number): Standing => ({ _tag: "Serving", since, score: 0 })

const rested = (before: number, time: number): Standing => {
  const { factor, first, longest } = tuning.rest
  return { _tag: "Rested", since: time + Math.min(longest, first * factor ** before), rests: before + 1 }
}

/** `usual` is the failure rate of the best other target. */
export const afterFailure = (standing: Standing, usual: number, time: number): Standing => {
  if (standing._tag === "Rested") return rested(standing.rests, time)
  const score = standing.score + Math.log((1 + usual) / (2 * usual))
  if (score < tuning.outlierScore) return { ...standing, score }
  return rested(standing._tag === "Warming" ? standing.rests : 0, time)
}

export const afterSuccess = (standing: Standing, time: number): Standing => {
  // It is still under suspicion, so that an early failure rests it again.
  if (standing._tag === "Rested")
    return { _tag: "Warming", since: time, score: tuning.outlierScore - 2, rests: standing.rests }
  if (standing.score > 0) return { ...standing, score: Math.max(0, standing.score - Math.LN2) }
  return standing._tag === "Warming" && shareOf(standing, time) === 1 ? serving(standing.since) : standing
}

/** All targets fail, so none is an outlier. One that had failed a trial before that still has to pass one. */
export const afterCommonFault = (standing: Standing, time: number): Standing =>
  standing._tag === "Rested" && standing.rests > 1
    ? { ...standing, since: Math.min(standing.since, time) }
    : serving(time)

/** The others cannot carry the load. A call that may fail is better than one in their queues, which fails all. */
export const afterStrain = (standing: Standing, time: number): Standing => {
  if (standing._tag !== "Rested") return standing._tag === "Warming" ? serving(standing.since) : standing
  return standing.since > time + tuning.needed.rest ? { ...standing, since: time + tuning.needed.rest } : standing
}

/** The part of its weight that it has now. */
export const shareOf = (standing: Standing, time: number): number => {
  const { least, millis } = tuning.warmUp
  return standing._tag === "Warming" ? Math.min(1, least + ((1 - least) * (time - standing.since)) / millis) : 1
}
