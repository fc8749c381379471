/** Fills the page's frame from one answer of the route `state`. */
import type { PipelineStatus, RecentEvent, Status } from "../internal/status.ts"
import { card, type Controls, link, severity } from "./cards.ts"
import { h, show } from "./nodes.ts"
import { count, joined, plural } from "./words.ts"

const hits = ({ parts }: PipelineStatus): number => parts.reduce((total, part) => total + (part.keys?.matching ?? 0), 0)

/** A search leaves the pipelines that have such a key, and those with such a name. */
const cards = (pipelines: ReadonlyArray<PipelineStatus>, search: string, controls: Controls): Array<HTMLElement> => {
  if (search === "") return pipelines.map((each) => card(each, controls))
  const found = pipelines.filter((each) => hits(each) > 0 || each.name.includes(search))
  if (found.length === 0) return [h("p", "notice dim", "Nothing matches.")]
  const keys = found.reduce((total, each) => total + hits(each), 0)
  const tally = `${plural(found.length, "pipeline")}, with ${plural(keys, "matching key")}`
  return [h("p", "notice dim", tally), ...found.map((each) => card(each, controls))]
}

const eventTones: Readonly<Record<string, string>> = {
  CircuitOpened: "bad",
  StoreDown: "bad",
  ConfigRejected: "bad",
  CircuitClosed: "good",
  StoreRecovered: "good"
}

const eventRow = ({ at, count: times, event, facts }: RecentEvent): HTMLElement => {
  const fact = (name: string): string => String(facts[name] ?? "")
  const details = [
    joined([fact("pipeline"), fact("strategy")], " / "),
    fact("to") === "Isolated" && "by hand",
    ...["key", "operation", "status", "error", "reason", "pipelines", "name"].map(fact)
  ]
  const line = details.filter(Boolean).map((text, index) => [index > 0 && " · ", h("bdi", "", text)])
  const time = h("time", "", new Date(at).toLocaleTimeString())
  return h(
    "li",
    "",
    time,
    h("b", eventTones[event] ?? "", event),
    times > 1 && ` × ${count(times)}`,
    h("p", "dim", line)
  )
}

const summary = ({ at, configuration, mayAct, pipelines }: Status, troubled: number): HTMLElement => {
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
  return h("span", "", verdict, h("span", "dim", ` · ${more}`))
}

export const showNotices = (...texts: ReadonlyArray<string | false | undefined>): void =>
  show(
    "notices",
    texts.flatMap((text) => (text ? h("p", "notice bad", text) : []))
  )

export const render = (status: Status, search: string, refusal: string | undefined, controls: Controls): void => {
  const { configuration, events, pipelines, storeDown, title } = status
  const focused = document.activeElement?.id
  const troubled = pipelines.filter((each) => severity(each) > 0).length
  document.title = troubled > 0 ? `(${troubled}) ${title}` : title
  show("summary", [summary(status, troubled)])
  showNotices(
    refusal,
    storeDown && "The shared store is down. Each process goes by the store's onOutage setting until it is back.",
    configuration?.refusedAt &&
      `The latest configuration was refused, and number ${configuration.revision} is still in force. The log has the reason. ${configuration.refusedAt.join(", ")}`
  )
  const worstFirst = pipelines.toSorted((a, b) => severity(b) - severity(a) || a.name.localeCompare(b.name))
  show("overview", search === "" && pipelines.length > 3 ? worstFirst.slice(0, 40).map(link) : [])
  show("pipelines", cards(worstFirst, search, controls))
  show("events", events.length > 0 ? events.slice(0, 25).map(eventRow) : [h("li", "dim", "Nothing has happened.")])
  if (focused) document.getElementById(focused)?.focus({ preventScroll: true })
}
