/** How long each part of a run lasts: long enough to judge quiet traffic, and short enough to afford busy traffic. */
import type { Incident } from "./incidents.ts"
import type { Traffic } from "./traffic.ts"

/** In milliseconds from the start of the run. */
export interface Timeline {
  /** Of the incident. */
  readonly start: number
  readonly end: number
  /** The calls that arrive from `start` until here count towards the successes. */
  readonly counted: number
  /** No call arrives after this. */
  readonly until: number
}

export const timelineOf = (incident: Incident, { loop, processes, rate }: Traffic): Timeline => {
  const secondsFor = (calls: number) => calls / rate
  // Every process has seen some healthy calls. Workers are only a little way into their list.
  const before = loop ? secondsFor(120) : Math.max(secondsFor(10 * processes), Math.min(30, secondsFor(900)))
  // Workers must not outlast a steady fault merely by being slow.
  const steady = loop ? 36_000 : Math.max(secondsFor(1200), Math.min(120, secondsFor(6000)))
  // Nothing lasts more than 150 s at 20 calls a second, or 30 s at 300.
  const shortened = (seconds: number) => (loop ? seconds : Math.min(seconds, Math.max(30, secondsFor(3000))))
  const during = incident.seconds === undefined ? steady : shortened(incident.seconds)
  const aftermath = incident.seconds === undefined ? Math.min(10, steady / 12) : shortened(incident.aftermath ?? 10)
  const watched = Math.max(aftermath, Math.min(30, secondsFor(600)))
  const at = (seconds: number) => Math.round(1000 * (before + seconds))
  return { start: at(0), end: at(during), counted: at(during + aftermath), until: at(during + watched) }
}
