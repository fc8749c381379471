/** A pipeline's card: its calls, their chart, and its rows. */
import type { Ending, PipelineStatus, Slice } from "../internal/status.ts"
import { type Child, h, identified, svg } from "./nodes.ts"
import { partRows, type Scene } from "./rows.ts"
import { causeText, count, origins, span } from "./words.ts"

const sum = (slices: ReadonlyArray<Slice>, ending: Ending): number =>
  slices.reduce((total, slice) => total + (slice[ending] ?? 0), 0)

/** 2 where calls fail or are cut off, 1 where a limit bites, a target is out or substitutes answer. */
export const severity = ({ calls, parts }: PipelineStatus): 0 | 1 | 2 => {
  const recent = calls.slice(-6)
  const [lost, succeeded] = [sum(recent, "failed") + sum(recent, "rejected"), sum(recent, "succeeded")]
  if (parts.some(({ state }) => (state.circuit ?? "Closed") !== "Closed") || lost > succeeded) return 2
  return parts.some((part) => part.inTrouble) || lost + sum(recent, "substituted") > succeeded / 20 ? 1 : 0
}

const tones = ["", "warn", "bad"] as const

const chart = (slices: ReadonlyArray<Slice>): HTMLElement => {
  const most = Math.max(...slices.map((slice) => slice.succeeded + slice.failed + slice.rejected))
  const bars = slices.map((slice, x) => {
    let y = 40
    return (["failed", "rejected", "succeeded"] as const).map((ending) => {
      const height = Math.max(1, (40 * slice[ending]) / most)
      return slice[ending] > 0 && svg("rect", { class: ending, x: 5 * x, y: (y -= height), width: 4, height })
    })
  })
  const frame = { viewBox: "0 0 300 40", preserveAspectRatio: "none", role: "img" }
  const legend = ["5 min ago", most === 0 ? "no calls" : `peak ${+(most / 5).toFixed(1)}/s`, "now"].map((text) =>
    h("span", "", text)
  )
  const picture = svg("svg", { ...frame, "aria-label": "Calls in the last five minutes" }, bars)
  return h("div", "chart dim", picture, h("p", "", legend))
}

const lastMinute = ({ calls, running = 0 }: PipelineStatus): HTMLElement => {
  const total = (ending: Ending): number => sum(calls.slice(-12), ending)
  const some = (ending: Ending, tone: string, before: string = " · ", words: string = ending): Child =>
    total(ending) > 0 && [before, h("b", tone, `${count(total(ending))} ${words}`)]
  return h(
    "p",
    "",
    `Last minute: ${count(total("succeeded"))} succeeded`,
    some("substituted", "warn", ", ", "by a substitute"),
    some("failed", "bad"),
    some("rejected", "warn"),
    running > 0 && h("span", "dim", ` · ${count(running)} running now`)
  )
}

const failedWith = ({ failures }: PipelineStatus, at: number): Child => {
  if (failures.length === 0) return undefined
  const age = at - failures[0]!.at
  const causes = failures.map(({ cause }) => causeText(cause)).toSorted()
  return h(
    "p",
    "causes",
    `Failed with ${causes.join("; ")}`,
    age > 60_000 && h("span", "dim", ` · last ${span(age)} ago`)
  )
}

export const cardId = ({ id }: PipelineStatus): string => `pipeline-${id}`

export const card = (pipeline: PipelineStatus, scene: Scene): HTMLElement => {
  const { calls, from, name, parts, warnings } = pipeline
  const counted = from !== "strategy"
  const about = h("p", "dim", origins[from], counted && ", innermost part first")
  const heading = h(
    "div",
    "",
    h("h2", "", name),
    about,
    counted && lastMinute(pipeline),
    failedWith(pipeline, scene.status.at)
  )
  const content = [
    h("div", "head", heading, counted && chart(calls)),
    warnings.map((warning) => h("p", "notice warn", warning)),
    parts.map((part, index) => partRows(pipeline, part, index, scene))
  ]
  return identified(cardId(pipeline), h("section", tones[severity(pipeline)], content))
}

export const link = (pipeline: PipelineStatus): HTMLElement => {
  const level = severity(pipeline)
  const node = h("a", tones[level], pipeline.name, h("span", "dim", [" ok", " degraded", " failing"][level]))
  return Object.assign(node, { id: `link-${pipeline.id}`, href: `#${cardId(pipeline)}` })
}
