/** The seeded part of `npm run bench:incidents`. */
import { describe, expect, it } from "vitest"
import { contenders, doors } from "./contenders.ts"
import { type Incident, incidents } from "./incidents.ts"
import { runsFor, simulate } from "./simulate.ts"
import { missedBounds, table } from "./targets.ts"
import { type Traffic, traffics } from "./traffic.ts"

const baselinesOf = async (incident: Incident, traffic: Traffic, runs: number) => ({
  none: await simulate(incident, traffic, contenders.none, 1, runs),
  plain: await simulate(incident, traffic, contenders.plain, 1, runs)
})

describe.each(doors)("$name with no options", (door) => {
  it.each(table)("$incident.name, $traffic.name: $target", async ({ incident, isMet, runs, traffic }) => {
    const baselines = await baselinesOf(incident, traffic, runs)
    expect(await simulate(incident, traffic, door, 1, runs)).toSatisfy((ours) => isMet(ours, baselines))
  })

  const { deadReplica, hungReplica, longTail, poison, random50, slowReplica } = incidents
  const pairs = [random50, poison, deadReplica, hungReplica, slowReplica, longTail].flatMap((incident) =>
    [traffics.quiet, traffics.usual, traffics.workers].map((traffic) => ({ incident, traffic }))
  )
  pairs.push({ incident: hungReplica, traffic: traffics.busy })

  it.each(pairs)("$incident.name, $traffic.name: as good as plain code", async ({ incident, traffic }) => {
    const runs = runsFor(incident, traffic, 600)
    const baselines = await baselinesOf(incident, traffic, runs)
    expect(missedBounds(await simulate(incident, traffic, door, 1, runs), baselines)).toEqual([])
  })
})
