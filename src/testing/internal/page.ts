/** The report: a table and four charts for each comparison. */
import * as Duration from "effect/Duration"
import * as Predicate from "effect/Predicate"
import { chart, type Line } from "./chart.ts"
import type { Figures, Result } from "./figures.ts"
import { formatted, Markup, markup } from "./markup.ts"

export interface Comparison {
  readonly title: string
  readonly description?: string | undefined
  /** By the name of each pipeline. They should come from one scenario. */
  readonly results: Readonly<Record<string, Result>>
}

const perSecond = (count: number, { from, to }: Figures): number => (count * 1000) / (to - from)
const percent = (part: number, whole: number): string => (whole === 0 ? "–" : `${formatted((100 * part) / whole)}%`)
const millis = (value: number | undefined): string => (value === undefined ? "–" : `${formatted(value)} ms`)

const columns: Record<string, (total: Figures) => string> = {
  Calls: ({ offered }) => formatted(offered),
  Succeeded: ({ offered, succeeded }) => percent(succeeded, offered),
  "Critical calls succeeded": ({ byPriority: { critical } }) => percent(critical.succeeded, critical.offered),
  Substituted: ({ offered, substituted }) => percent(substituted, offered),
  Rejected: ({ offered, rejected }) => percent(rejected, offered),
  Failed: ({ failed, offered, unfinished }) => percent(failed + unfinished, offered),
  "Requests a call": ({ offered, sent }) => (offered === 0 ? "–" : formatted(sent / offered)),
  p50: ({ latency }) => millis(latency?.p50),
  p99: ({ latency }) => millis(latency?.p99)
}

const measures: ReadonlyArray<readonly [title: string, (slice: Figures) => number | undefined, withOffered: boolean]> =
  [
    ["Successes a second", ({ goodput }) => goodput, true],
    ["p99 latency of calls not rejected, in ms", ({ latency }) => latency?.p99, false],
    ["Requests a second at the dependency", ({ load }) => load, true],
    ["Rejections a second", (slice) => perSecond(slice.rejected, slice), false]
  ]

const lineOf = (name: string, { timeline }: Result, measure: (slice: Figures) => number | undefined): Line => ({
  name,
  points: timeline.map((slice) => [(slice.from + slice.to) / 2000, measure(slice)])
})

/** Options as a user would write them. */
const stated = (value: unknown, depth: number = 0): string => {
  if (Duration.isDuration(value)) return Duration.format(value)
  if (!Predicate.isObject(value)) return typeof value === "number" ? formatted(value) : String(value)
  const fields = Object.entries(value).filter(([, field]) => field !== undefined)
  const text = fields.map(([name, field]) => `${name}: ${stated(field, depth + 1)}`).join(", ")
  return depth === 0 ? text : `{ ${text} }`
}

/** The scenario, and a line for each phase with what changes then. */
const scenarioOf = ({ phases, scenario }: Result): Markup => {
  if (scenario === undefined) return markup``
  const { script = [], ...start } = scenario
  const items = [start, ...script].map((conditions, i) => {
    const { from, label = `Phase ${i + 1}`, to } = phases[i]!
    const changes = stated({ ...conditions, at: undefined, label: undefined }) || "no change"
    return markup`<li><b>${label}</b>, ${formatted(from / 1000)} s to ${formatted(to / 1000)} s. ${changes}</li>`
  })
  return markup`<ol>${items}</ol>`
}

const section = ({ description = "", results, title }: Comparison): Markup => {
  const entries = Object.entries(results)
  const first = entries[0]?.[1]
  const rows = entries.map(([name, { total }]) => {
    const cells = Object.values(columns).map((cell) => markup`<td>${cell(total)}</td>`)
    return markup`<tr><th scope="row">${name}</th>${cells}</tr>`
  })
  const charts = (first === undefined ? [] : measures).map(([title, measure, withOffered]) =>
    chart({
      title,
      seconds: Math.max(...entries.map(([, { total }]) => total.to)) / 1000,
      marks: first!.phases.slice(1).map(({ from }) => from / 1000),
      lines: entries.map(([name, result]) => lineOf(name, result, measure)),
      reference: withOffered ? lineOf("calls offered", first!, (slice) => perSecond(slice.offered, slice)) : undefined
    })
  )
  const heads = Object.keys(columns).map((head) => markup`<th scope="col">${head}</th>`)
  return markup`<section><h2>${title}</h2><p>${description}</p>${first === undefined ? [] : scenarioOf(first)}
<div class="table"><table><tr><th scope="col">Whole run</th>${heads}</tr>${rows}</table></div>
<div class="charts">${charts}</div></section>
`
}

const style = new Markup(`
body { font: 15px/1.5 system-ui, sans-serif; color: #111; background: #fff; max-width: 1100px; margin: 2rem auto; padding: 0 1rem }
section { margin-top: 3rem }
.table { overflow-x: auto }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { padding: .3rem .6rem; text-align: right; border-bottom: 1px solid #ddd }
td { white-space: nowrap }
th:first-child { text-align: left }
.charts { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(420px, 100%), 1fr)); gap: 1rem; margin-top: 1rem; align-items: start }
`)

export const page = (title: string, comparisons: ReadonlyArray<Comparison>): string =>
  markup`<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>${title}</title><style>${style}</style></head>
<body><h1>${title}</h1>${comparisons.map(section)}</body></html>
`.text
