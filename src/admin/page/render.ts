/** Fills the page's frame from one answer of the route `state`. */
import { holds } from "../internal/search.ts"
import type { PipelineStatus, RecentEvent, Status } from "../internal/status.ts"
import { asShown } from "./attention.ts"
import { card, cardId, link, severity } from "./cards.ts"
import { h, identified } from "./nodes.ts"
import { show } from "./patch.ts"
import type { Scene } from "./rows.ts"
import type { Notice } from "./server.ts"
import { count, joined, plural, timeText } from "./words.ts"

const hits = ({ parts }: PipelineStatus): number => parts.reduce((total, part) => total + (part.keys?.matching ?? 0), 0)

/** A search leaves the pipelines that have such a key, and the whole of those with such a name. */
const cards = (pipelines: ReadonlyArray<PipelineStatus>, scene: Scene): Array<HTMLElement> => {
  const { search } = scene
  if (search.trim() === "") return pipelines.map((each) => card(each, scene))
  const found = pipelines.filter((each) => hits(each) > 0 || holds(each.name, search))
  if (found.length === 0)
    return [h("p", "notice dim", "Nothing matches. A hidden key is found only by its exact text.")]
  const keys = found.reduce((total, each) => total + (holds(each.name, search) ? 0 : hits(each)), 0)
  const tally = joined([plural(found.length, "pipeline"), keys > 0 && plural(keys, "matching key")], ", with ")
  return [h("p", "notice dim", tally), ...found.map((each) => card(each, scene))]
}

const eventTones: Readonly<Record<string, string>> = {
  CircuitOpened: "bad",
  StoreDown: "bad",
  ConfigRejected: "bad",
  TargetRested: "warn",
  TargetRecovered: "good",
  CircuitClosed: "good",
  StoreRecovered: "good"
}

const eventRow = ({ at, count: times, event, facts, id, under }: RecentEvent, now: number): HTMLElement => {
  const fact = (name: string): string => String(facts[name] ?? "")
  const details = [
    joined([under, fact("strategy") !== under && fact("strategy")], " / "),
    fact("to") === "Isolated" && "by hand",
    event === "Failover" && times === 1 && `from ${fact("from")}`,
    ...["key", "target", "operation", "error", "status", "reason", "pipelines", "name"].map(fact)
  ]
  const line = details.filter(Boolean).map((text, index) => [index > 0 && " · ", h("bdi", "", text)])
  const title = [h("b", eventTones[event] ?? "", event), times > 1 && ` × ${count(times)}`]
  return identified(`event-${id}`, h("li", "", h("time", "", timeText(at, now)), title, h("p", "dim", line)))
}

const summary = ({ at, configuration, mayAct, pipelines, storeDown }: Status, troubled: number): HTMLElement => {
  const all = plural(pipelines.length, "pipeline")
  const verdict =
    pipelines.length === 0
      ? h("b", "", "No pipeline has been used under this page's Layer yet")
      : h(
          "b",
          troubled > 0 ? "bad" : "good",
          troubled > 0 ? `${troubled} of ${all} in trouble` : `${all}, none in trouble`
        )
  const more = joined([
    configuration && `configuration ${configuration.revision}`,
    !mayAct && "read only",
    `as of ${new Date(at).toLocaleTimeString([], { timeZoneName: "short" })}`
  ])
  return h("span", "", verdict, storeDown && [" · ", h("b", "bad", "store down")], h("span", "dim", ` · ${more}`))
}

const refusalOf = ({ refusedAt, revision }: NonNullable<Status["configuration"]>): string | undefined =>
  refusedAt &&
  joined(
    [
      `The latest configuration was refused, and number ${revision} is still in force.`,
      refusedAt.length > 0 && `Look at ${refusedAt.join(", ")}.`,
      "The log has the reason."
    ],
    " "
  )

export const showNotices = (status: Status | undefined, own: ReadonlyArray<Notice | undefined>): void => {
  const alarms = [
    status?.storeDown &&
      "The shared store is down. Each process goes by the store's onOutage setting until it is back.",
    status?.configuration && refusalOf(status.configuration)
  ]
  show("notices", [
    ...alarms.flatMap((text) => (text ? h("p", "notice bad", text) : [])),
    ...own.flatMap((notice) => (notice ? h("p", `notice ${notice.tone}`, notice.text) : []))
  ])
}

export const render = (scene: Scene): void => {
  const { keepsOrder, search, status } = scene
  const { at, events, pipelines, title } = status
  const troubled = pipelines.filter((each) => severity(each) > 0).length
  document.title = troubled > 0 ? `(${troubled}) ${title}` : title
  show("summary", [summary(status, troubled)])
  const worstFirst = pipelines.toSorted((a, b) => severity(b) - severity(a) || a.name.localeCompare(b.name))
  show("overview", search.trim() === "" && pipelines.length > 3 ? worstFirst.slice(0, 40).map(link) : [])
  show("pipelines", cards(keepsOrder ? asShown(worstFirst, cardId) : worstFirst, scene))
  const rows = events.slice(0, 25).map((event) => eventRow(event, at))
  show("events", rows.length > 0 ? rows : [h("li", "dim", "Nothing has happened.")])
}
