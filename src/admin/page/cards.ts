/** A pipeline's card, with its chart and a row for each part and key. */
import type { KeyStatus, PartStatus, PipelineStatus, Slice } from "../internal/status.ts"
import type { Order } from "../internal/view.ts"
import { button, type Child, h, svg } from "./nodes.ts"
import { circuits, count, figuresOf, joined, origins, targetWords, verbs } from "./words.ts"

export interface Controls {
  readonly mayAct: boolean
  /** `what` names the order's target to the operator. */
  act(order: Order, what: string): unknown
  turn(place: string, offset: number): unknown
}

const keysPerPage = 10

const sum = (slices: ReadonlyArray<Slice>, ending: keyof Slice): number =>
  slices.reduce((total, slice) => total + slice[ending], 0)

/** 2 where calls fail or are cut off, 1 where a limit bites. */
export const severity = ({ calls, parts }: PipelineStatus): 0 | 1 | 2 => {
  const recent = calls.slice(-6)
  const [lost, succeeded] = [sum(recent, "failed") + sum(recent, "rejected"), sum(recent, "succeeded")]
  if (parts.some(({ state }) => state.circuit === "Open" || state.circuit === "Isolated") || lost > succeeded) return 2
  return parts.some((part) => part.inTrouble) || lost > succeeded / 20 ? 1 : 0
}

const tones = ["", "warn", "bad"] as const

const stateCell = ({ inTrouble, keys, state }: Pick<PartStatus, "inTrouble" | "keys" | "state">): HTMLElement => {
  const figures = figuresOf(state, keys)
  if (state.circuit === undefined) return h("span", "", inTrouble ? h("b", "warn", figures) : figures)
  const { tone, word } = circuits[state.circuit]
  return h(
    "span",
    "",
    h("b", `badge ${tone}`, state.inFlight === undefined ? word : targetWords[state.circuit]),
    figures
  )
}

const hasNews = ({ actions, inTrouble, state }: KeyStatus): boolean =>
  actions.length > 0 || inTrouble || (state.quotaRemaining ?? state.budgetAvailable ?? state.limit) !== undefined

const partRows = (pipeline: PipelineStatus, part: PartStatus, index: number, controls: Controls): Child => {
  const place = `${pipeline.id}.${index}`
  const buttons = (key?: KeyStatus): HTMLElement => {
    const target = { pipeline: pipeline.id, part: index, name: part.name, key: key?.id }
    const what = `${pipeline.name} / ${part.name}${key ? ` for ${key.label}` : ""}`
    const all = (key ?? part).actions.map((action) =>
      button([place, key?.id, action].join(), verbs[action].verb, () => controls.act({ action, ...target }, what))
    )
    return h("span", "buttons", controls.mayAct && all)
  }
  const { matching = 0, offset = 0, page = [] } = part.keys ?? {}
  const turn = (text: string, to: number): HTMLElement => button(place + text, text, () => controls.turn(place, to))
  const pager = [
    `${count(offset + 1)}–${count(offset + page.length)} of ${count(matching)}`,
    offset > 0 && turn("Previous", Math.max(0, offset - keysPerPage)),
    offset + page.length < matching && turn("Next", offset + keysPerPage)
  ]
  const about = joined([part.name !== part.kind && part.kind !== "keyed" && part.kind, part.settings], ", ")
  const shown = page.filter(hasNews)
  return [
    h("div", "row", h("span", "", part.name, " ", h("span", "dim", about)), stateCell(part), buttons()),
    shown.map((key) => h("div", "row key", h("span", "", key.label || "(no key)"), stateCell(key), buttons(key))),
    matching > page.length && (shown.length > 0 || offset > 0) && h("div", "pager dim", pager)
  ]
}

const chart = (slices: ReadonlyArray<Slice>): HTMLElement => {
  const most = Math.max(1, ...slices.map((slice) => slice.succeeded + slice.failed + slice.rejected))
  const bars = slices.map((slice, x) => {
    let y = 40
    return (["failed", "rejected", "succeeded"] as const).map((ending) => {
      const height = Math.max(1, (40 * slice[ending]) / most)
      return slice[ending] > 0 && svg("rect", { class: ending, x: 5 * x, y: (y -= height), width: 4, height })
    })
  })
  const frame = { viewBox: "0 0 300 40", preserveAspectRatio: "none", role: "img" }
  const legend = ["5 min ago", `peak ${+(most / 5).toFixed(1)}/s`, "now"].map((text) => h("span", "", text))
  const picture = svg("svg", { ...frame, "aria-label": "Calls in the last five minutes" }, bars)
  return h("div", "chart dim", picture, h("p", "", legend))
}

const lastMinute = (slices: ReadonlyArray<Slice>): HTMLElement => {
  const total = (ending: keyof Slice): number => sum(slices.slice(-12), ending)
  const lost = (ending: keyof Slice, tone: string): Child =>
    total(ending) > 0 && [" · ", h("b", tone, `${count(total(ending))} ${ending}`)]
  const succeeded = `Last minute: ${count(total("succeeded"))} succeeded`
  return h("p", "", succeeded, lost("failed", "bad"), lost("rejected", "warn"))
}

export const card = (pipeline: PipelineStatus, controls: Controls): HTMLElement => {
  const { calls, from, id, name, parts, warnings } = pipeline
  const counted = from !== "strategy"
  const about = h("p", "dim", origins[from], counted && ", innermost part first")
  const heading = h("div", "", h("h2", "", name), about, counted && lastMinute(calls))
  const content = [
    h("div", "head", heading, counted && chart(calls)),
    warnings.map((warning) => h("p", "notice warn", warning)),
    parts.map((part, index) => partRows(pipeline, part, index, controls))
  ]
  return Object.assign(h("section", tones[severity(pipeline)], content), { id: `pipeline-${id}` })
}

export const link = (pipeline: PipelineStatus): HTMLElement => {
  const level = severity(pipeline)
  const node = h("a", tones[level], pipeline.name, h("span", "dim", [" ok", " limited", " failing"][level]))
  return Object.assign(node, { href: `#pipeline-${pipeline.id}` })
}
