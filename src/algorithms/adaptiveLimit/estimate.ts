/** A latency that is known only so well, and how two of them compare. */
import { tuning } from "./tuning.ts"

export interface Estimate {
  /** A mean in which each call counts against its operation's weight. */
  readonly latency: number
  /** Its standard error, as a share of it. Above 0. */
  readonly error: number
}

/** Whether `a` is more than `factor` times `b`, by more than chance. */
export const exceeds = (a: Estimate, b: Estimate, factor: number = 1): boolean =>
  Math.log(a.latency / b.latency / factor) > tuning.sigmas * Math.hypot(a.error, b.error)

export const differs = (a: Estimate, b: Estimate): boolean => exceeds(a, b) || exceeds(b, a)

/** The mean of two measures of one latency, weighted by their precision. */
export const combine = (a: Estimate, b: Estimate): Estimate => {
  const error = Math.hypot(a.error, b.error)
  return { latency: a.latency + (b.latency - a.latency) * (a.error / error) ** 2, error: (a.error * b.error) / error }
}

/** A queue only ever adds latency. So the further a measure lies below the baseline, the less the baseline counts. */
export const refine = (baseline: Estimate, measure: Estimate): Estimate => {
  const gap = Math.max(0, Math.log(baseline.latency / measure.latency))
  return combine({ latency: baseline.latency, error: Math.hypot(baseline.error, gap / tuning.sigmas) }, measure)
}
