/** What the defaults must achieve. */
import type { Figures } from "./figures.ts"
import { type Incident, incidents } from "./incidents.ts"
import { runsFor } from "./simulate.ts"
import { type Traffic, traffics } from "./traffic.ts"

export interface Baselines {
  readonly none: Figures
  readonly plain: Figures
}

export interface Row {
  readonly incident: Incident
  readonly traffic: Traffic
  /** Enough for `simulate` that the seed does not decide the verdict. */
  readonly runs: number
  readonly target: string
  readonly isMet: (ours: Figures, baselines: Baselines) => boolean
}

const row = (incident: Incident, traffic: Traffic, target: string, isMet: Row["isMet"]): Row => ({
  incident,
  traffic,
  runs: runsFor(incident, traffic, 5000),
  target,
  isMet
})

/** Within a point. */
const asPlain: Row["isMet"] = (ours, { plain }) => ours.successes >= plain.successes - 1

export const table: ReadonlyArray<Row> = [
  row(incidents.random15, traffics.usual, "as plain retries", asPlain),
  row(incidents.random15, traffics.busy, "as plain retries", asPlain),
  row(incidents.deploy, traffics.usual, "as plain retries", asPlain),
  row(incidents.badRoute, traffics.usual, "as no library", (ours, { none }) => ours.successes >= none.successes - 1),
  row(
    incidents.refused,
    traffics.usual,
    "as plain retries; no call fails after it",
    (ours, baselines) => asPlain(ours, baselines) && ours.afterwards === 100
  ),
  row(
    incidents.blip,
    traffics.workers,
    "within 4 points of plain retries",
    (ours, { plain }) => ours.successes >= plain.successes - 4
  ),
  row(
    incidents.hang,
    traffics.quiet,
    "load at most 0.5; a failed call waits at most 15 s",
    (ours) => ours.load <= 0.5 && ours.failureMillis <= 15_000
  ),
  row(
    incidents.outage,
    traffics.usual,
    "load at most 0.25; a failed call waits under 2 s",
    (ours) => ours.load <= 0.25 && ours.failureMillis < 2000
  ),
  row(
    incidents.queueing,
    traffics.quietFleet,
    "65%, and 85% afterwards",
    (ours) => ours.successes >= 65 && ours.afterwards >= 85
  ),
  row(incidents.cold, traffics.usual, "60%", (ours) => ours.successes >= 60),
  row(incidents.slower, traffics.usual, "85% afterwards", (ours) => ours.afterwards >= 85)
]

export const isFarBelow = (ours: Figures, other: Figures): boolean => ours.successes < other.successes - 3

/** Jitter alone moves a few retries across the edge of a fault. */
const loadTolerance = 1.02

/** Names the bounds for a partial fault that are missed. */
export const missedBounds = (ours: Figures, { none, plain }: Baselines): Array<string> => {
  const missed = {
    successes: isFarBelow(ours, none) || isFarBelow(ours, plain),
    load: ours.load > plain.load * loadTolerance,
    time: ours.successMillis > plain.successMillis * 1.5
  }
  return Object.entries(missed).flatMap(([name, isMissed]) => (isMissed ? [name] : []))
}
