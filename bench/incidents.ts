/**
 * Incidents crossed with traffic, on virtual time: `npm run bench:incidents [-- options and part of a name]`.
 * `--ours` leaves out ky and cockatiel, `--table` stops after the targets, `--all` prints every pair for every
 * contender, and `--seed 2` tries other luck.
 */
import { parseArgs } from "node:util"
import { type Contender, contenders, doors } from "../test/incidents/contenders.ts"
import type { Figures } from "../test/incidents/figures.ts"
import { type Incident, incidents } from "../test/incidents/incidents.ts"
import { runsFor, simulate } from "../test/incidents/simulate.ts"
import { isFarBelow, missedBounds, table } from "../test/incidents/targets.ts"
import { type Traffic, traffics } from "../test/incidents/traffic.ts"
import { printTable } from "./harness.ts"

const flag = { type: "boolean" } as const
const { positionals, values } = parseArgs({
  allowPositionals: true,
  options: { all: flag, ours: flag, table: flag, seed: { type: "string", default: "1" } }
})
const wanted = positionals.join(" ").toLowerCase()
const chosen = Object.values<Incident>(incidents).filter(({ name }) => name.toLowerCase().includes(wanted))
if (chosen.length === 0) throw new Error(`No incident has "${wanted}" in its name.`)
if (!/^\d+$/.test(values.seed)) throw new Error(`The seed must be a whole number, not "${values.seed}".`)
// Far apart, since the runs of a pair take the seeds that follow.
const seed = 1 + (Number(values.seed) - 1) * 10_000
const { none, plain } = contenders
const entrants = values.ours ? [none, plain, ...doors] : Object.values(contenders)

// Nobody reads the stacks of a million failures.
Error.stackTraceLimit = 0

const measure = async (incident: Incident, traffic: Traffic, runs: number) => {
  const results = new Map<Contender, Figures>()
  for (const contender of entrants) results.set(contender, await simulate(incident, traffic, contender, seed, runs))
  const of = (contender: Contender) => results.get(contender)!
  return { incident, traffic, of, baselines: { none: of(none), plain: of(plain) } }
}

type Pair = Awaited<ReturnType<typeof measure>>

const shown = (value: number, digits: number, unit = "") => (Number.isNaN(value) ? "" : value.toFixed(digits) + unit)

const columns: Record<string, (figures: Figures) => string> = {
  Successes: ({ successes }) => shown(successes, 1, "%"),
  Afterwards: ({ afterwards }) => shown(afterwards, 1, "%"),
  Load: ({ load }) => shown(load, 2),
  "Success takes": ({ successMillis }) => shown(successMillis, 0, " ms"),
  "Failure waits": ({ failureMillis }) => shown(failureMillis / 1000, 2, " s"),
  "Recovers in": ({ recoveryMillis }) => shown(recoveryMillis / 1000, 1, " s")
}

const head = ["Incident", "Traffic", "Contender", ...Object.keys(columns)]

const line = ({ incident, of, traffic }: Pair, contender: Contender) => [
  incident.name,
  traffic.name,
  contender.name,
  ...Object.values(columns).map((cell) => cell(of(contender)))
]

const section = (title: string, heads: ReadonlyArray<string>, lines: ReadonlyArray<ReadonlyArray<string>>) => {
  if (lines.length === 0) return
  console.log(`## ${title}\n`)
  printTable([heads, ...lines])
}

const printTargets = async () => {
  const lines = []
  for (const { incident, isMet, runs, target, traffic } of table.filter((row) => chosen.includes(row.incident))) {
    const pair = await measure(incident, traffic, runs)
    for (const contender of entrants) {
      const verdict = isMet(pair.of(contender), pair.baselines) ? "met" : "MISSED"
      lines.push([...line(pair, contender), ...(doors.includes(contender) ? [target, verdict] : ["", ""])])
    }
  }
  section("Targets", [...head, "Target", "Verdict"], lines)
}

const missesOf = ({ baselines, incident, of }: Pair, contender: Contender) =>
  incident.kind === "partial" ? missedBounds(of(contender), baselines) : []

const isHarmed = ({ baselines, of }: Pair, contender: Contender) => isFarBelow(of(contender), baselines.none)

/** Our lines that are picked, each with the figures that it is judged against. */
const printOurs = (title: string, pairs: ReadonlyArray<Pair>, reasonsOf: typeof missesOf) => {
  const against = ({ baselines }: Pair) => [
    shown(baselines.none.successes, 1, "%"),
    shown(baselines.plain.successes, 1, "%"),
    shown(baselines.plain.load, 2),
    shown(baselines.plain.successMillis, 0, " ms")
  ]
  const lines = pairs.flatMap((pair) =>
    doors
      .filter((door) => reasonsOf(pair, door).length > 0)
      .map((door) => [...line(pair, door), ...against(pair), reasonsOf(pair, door).join(", ")])
  )
  section(title, [...head, "No library", "Plain retries", "Plain load", "Plain success takes", "Misses"], lines)
}

const printCross = async () => {
  const pairs: Array<Pair> = []
  for (const incident of chosen) {
    for (const traffic of Object.values<Traffic>(traffics)) {
      pairs.push(await measure(incident, traffic, runsFor(incident, traffic, 600)))
    }
  }
  console.log("Long incidents are cut to 150 s at 20 calls a second, and to 30 s at 300.\n")
  if (values.all) {
    const lines = pairs.flatMap((pair) => entrants.map((contender) => line(pair, contender)))
    section("Every pair", head, lines)
  }
  const partial = pairs.filter(({ incident }) => incident.kind === "partial")
  const outages = pairs.filter(({ incident }) => incident.kind === "outage")
  printOurs("Partial faults that miss a bound", partial, missesOf)
  printOurs("Outages more than 3 points below no library", outages, (pair, door) =>
    isHarmed(pair, door) ? ["successes"] : []
  )
  const count = (among: ReadonlyArray<Pair>, holds: (pair: Pair) => boolean) =>
    `${among.filter(holds).length} of ${among.length}`
  section(
    "Summary",
    [
      "Contender",
      "Pairs over 3 points below no library",
      "Partial faults that miss a bound",
      "Outages over 3 points below plain retries"
    ],
    entrants
      .filter((contender) => contender !== none)
      .map((contender) => [
        contender.name,
        count(pairs, (pair) => isHarmed(pair, contender)),
        count(partial, (pair) => missesOf(pair, contender).length > 0),
        count(outages, ({ baselines, of }) => isFarBelow(of(contender), baselines.plain))
      ])
  )
}

await printTargets()
if (!values.table) await printCross()
