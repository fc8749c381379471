/** The page's script. It builds nodes and sets their text, so nothing that it is sent is ever read as markup. */
export const script = String.raw`
const base = location.pathname.replace(/\/+$/, "")
const title = document.title
const byId = (id) => document.getElementById(id)
const offsets = new Map()
const latest = { refusal: "", request: 0 }

const fill = (node, children) => (node.append(...children.flat(2).filter((child) => child || child === 0)), node)
const h = (tag, className, ...children) => fill(Object.assign(document.createElement(tag), { className }), children)
const svg = (tag, attributes, ...children) => {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag)
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value)
  return fill(node, children)
}
const button = (id, text, onclick) => Object.assign(h("button", "", text), { id, onclick })
const count = (n) => Math.floor(n).toLocaleString("en")
const plural = (n, word) => count(n) + " " + word + (n === 1 ? "" : "s")
const span = (ms) => ms < 1e3 ? Math.round(ms) + " ms" : ms < 12e4 ? Math.ceil(ms / 1e3) + " s" : ms < 72e5 ? Math.round(ms / 6e4) + " min" : Math.round(ms / 36e5) + " h"
const sum = (slices, field) => slices.reduce((total, slice) => total + slice[field], 0)

const circuits = { Closed: ["good", "Closed"], HalfOpen: ["warn", "Probing"], Open: ["bad", "Open"], Isolated: ["bad", "Isolated"] }

const stateOf = ({ state: s, inTrouble, keys }) => {
  const has = (value) => value !== undefined
  const [tone, word] = circuits[s.circuit] ?? []
  const facts = keys ? [plural(s.keys ?? 0, "key"), keys.inTrouble > 0 && count(keys.inTrouble) + " in trouble"] : [
    has(s.breakLeftMillis) && (s.breakLeftMillis > 0 ? span(s.breakLeftMillis) + " left" : "the next call probes"),
    has(s.limit) && count(s.inUse) + " of " + count(s.limit) + " permits in use",
    !has(s.limit) && has(s.available) && plural(Math.floor(s.available), "permit") + " left",
    s.queued > 0 && count(s.queued) + " waiting",
    has(s.quotaRemaining) && count(s.quotaRemaining) + " left of the server's quota",
    has(s.budgetAvailable) && count(s.budgetAvailable) + " left in the retry budget",
    has(s.rejectionProbability) && "rejects " + Math.round(100 * s.rejectionProbability) + "%",
    has(s.hedgeDelayMillis) && "hedges after " + span(s.hedgeDelayMillis),
    has(s.entries) && count(s.entries) + " cached"
  ]
  return h("span", "", word && h("b", "badge " + tone, word), h(inTrouble && !word ? "b" : "span", inTrouble && !word ? "warn" : "", facts.filter(Boolean).join(" · ")))
}

const verbs = { isolate: ["Isolate", "Every call is rejected until you close it."], close: ["Close", "Calls go through again."], reset: ["Reset", "All permits are given back."] }

const posting = (body) => ({ method: "POST", headers: { "content-type": "application/json" }, body: JSON.stringify(body) })

const act = async (order, what) => {
  const [verb, effect] = verbs[order.action]
  if (!confirm(verb + " " + what + "? " + effect)) return
  try {
    const response = await fetch(base + "/actions" + location.search, posting(order))
    latest.refusal = response.ok ? "" : verb + " was refused: " + await response.json().then((body) => body.error, () => response.status)
  } catch {
    latest.refusal = verb + " got no answer. Check the state before you try again."
  }
  await refresh()
}

const partRows = (pipeline, part, index, mayAct) => {
  const place = pipeline.id + "." + index
  const buttons = (actions, key) => h("span", "buttons", mayAct && actions.map((action) =>
    button([place, key?.id, action].join(), verbs[action][0], () =>
      act({ action, pipeline: pipeline.id, part: index, name: part.name, key: key?.id }, pipeline.name + " / " + part.name + (key ? " for " + key.label : "")))))
  const turn = (text, offset) => button(place + text, text, () => (offsets.set(place, offset), refresh()))
  const { matching = 0, offset = 0, page = [] } = part.keys ?? {}
  const about = [part.name !== part.kind && part.kind !== "keyed" && part.kind, part.settings].filter(Boolean).join(", ")
  const shown = page.filter((key) => key.actions.length > 0 || key.inTrouble || (key.state.quotaRemaining ?? key.state.budgetAvailable ?? key.state.limit) !== undefined)
  return [
    h("div", "row", h("span", "", part.name, " ", h("span", "dim", about)), stateOf(part), buttons(part.actions)),
    shown.map((key) => h("div", "row key", h("span", "", key.label || "(no key)"), stateOf(key), buttons(key.actions, key))),
    matching > page.length && (shown.length > 0 || offset > 0) && h("div", "pager dim", count(offset + 1) + "–" + count(offset + page.length) + " of " + count(matching),
      offset > 0 && turn("Previous", Math.max(0, offset - 10)), offset + page.length < matching && turn("Next", offset + 10))
  ]
}

const chart = (slices) => {
  const most = Math.max(1, ...slices.map((slice) => slice.succeeded + slice.failed + slice.rejected))
  const bars = slices.map((slice, x) => {
    let y = 40
    return ["failed", "rejected", "succeeded"].filter((ending) => slice[ending] > 0).map((ending) => {
      const height = Math.max(1, 40 * slice[ending] / most)
      return svg("rect", { class: ending, x: 5 * x, y: (y -= height), width: 4, height })
    })
  })
  return h("div", "chart dim", svg("svg", { viewBox: "0 0 300 40", preserveAspectRatio: "none", role: "img", "aria-label": "Calls in the last five minutes" }, bars),
    h("p", "", h("span", "", "5 min ago"), h("span", "", "peak " + +(most / 5).toFixed(1) + "/s"), h("span", "", "now")))
}

/** 2 where calls fail or are cut off, 1 where a limit bites. */
const severity = ({ calls, parts }) => {
  const recent = calls.slice(-6)
  const lost = sum(recent, "failed") + sum(recent, "rejected")
  if (parts.some(({ state }) => circuits[state.circuit]?.[0] === "bad") || lost > sum(recent, "succeeded")) return 2
  return parts.some((part) => part.inTrouble) || lost > sum(recent, "succeeded") / 20 ? 1 : 0
}

const tones = ["", "warn", "bad"]
const origins = { code: "from code", file: "from the configuration", http: "HTTP client", strategy: "a strategy on its own" }

const card = (pipeline, mayAct) => {
  const minute = pipeline.calls.slice(-12)
  const figure = (ending, tone) => sum(minute, ending) > 0 && [" · ", h("b", tone, count(sum(minute, ending)) + " " + ending)]
  const counted = pipeline.from !== "strategy"
  const section = h("section", tones[severity(pipeline)],
    h("div", "head",
      h("div", "", h("h2", "", pipeline.name), h("p", "dim", origins[pipeline.from], counted && ", innermost part first"),
        counted && h("p", "", "Last minute: " + count(sum(minute, "succeeded")) + " succeeded", figure("failed", "bad"), figure("rejected", "warn"))),
      counted && chart(pipeline.calls)),
    pipeline.warnings.map((warning) => h("p", "notice warn", warning)),
    pipeline.parts.flatMap((part, index) => partRows(pipeline, part, index, mayAct)))
  return Object.assign(section, { id: "pipeline-" + pipeline.id })
}

const link = (pipeline) => Object.assign(h("a", tones[severity(pipeline)], pipeline.name,
  h("span", "dim", [" ok", " limited", " failing"][severity(pipeline)])), { href: "#pipeline-" + pipeline.id })

const hits = ({ parts }) => parts.reduce((total, part) => total + (part.keys?.matching ?? 0), 0)

/** A search leaves the pipelines that have such a key, and those with such a name. */
const cards = (pipelines, mayAct, search) => {
  if (search === "") return pipelines.map((each) => card(each, mayAct))
  const found = pipelines.filter((each) => hits(each) > 0 || each.name.includes(search))
  const keys = found.reduce((total, each) => total + hits(each), 0)
  return [h("p", "notice dim", found.length === 0 ? "Nothing matches." : plural(found.length, "pipeline") + ", with " + plural(keys, "matching key")), ...found.map((each) => card(each, mayAct))]
}

const eventRow = ({ at, count: times, event, facts: { pipeline, strategy, ...facts } }) => {
  const tone = /Opened|Down|ConfigRejected/.test(event) && event !== "CircuitHalfOpened" ? "bad" : /Closed|Recovered/.test(event) ? "good" : ""
  const details = [facts.to === "Isolated" && "by hand", ...["key", "operation", "status", "error", "reason", "pipelines", "name"].map((name) => facts[name])]
  return h("li", "", h("time", "", new Date(at).toLocaleTimeString()), h("b", tone, event), times > 1 && " × " + count(times),
    h("p", "dim", [[pipeline, strategy].filter(Boolean).join(" / "), ...details].filter(Boolean).map((text, i) => [i > 0 && " · ", h("bdi", "", text)])))
}

/** Nodes that have not changed stay, and with them the selection. */
const show = (parent, nodes) => {
  nodes.forEach((node, i) => parent.children[i]?.isEqualNode(node) || (parent.children[i] ? parent.children[i].replaceWith(node) : parent.append(node)))
  while (parent.children.length > nodes.length) parent.lastChild.remove()
}

const render = ({ at, configuration, events, mayAct, pipelines, storeDown }, search) => {
  const focused = document.activeElement.id
  const troubled = pipelines.filter(severity).length
  const verdict = troubled > 0 ? h("b", "bad", troubled + " of " + plural(pipelines.length, "pipeline") + " in trouble")
    : pipelines.length > 0 ? h("b", "good", plural(pipelines.length, "pipeline") + ", none in trouble") : h("b", "", "No pipeline has been used under this page's Layer yet")
  const more = [configuration && "configuration " + configuration.revision, !mayAct && "read only", "as of " + new Date(at).toLocaleTimeString([], { timeZoneName: "short" })]
  show(byId("summary"), [h("span", "", verdict, h("span", "dim", more.filter(Boolean).map((text) => " · " + text)))])
  document.title = (troubled > 0 ? "(" + troubled + ") " : "") + title
  show(byId("notices"), [
    latest.refusal,
    storeDown && "The shared store is down. Each process goes by the store's onOutage setting until it is back.",
    configuration?.refusedAt && "The latest configuration was refused, and number " + configuration.revision + " is still in force. The log has the reason. " + configuration.refusedAt.join(", ")
  ].filter(Boolean).map((text) => h("p", "notice bad", text)))
  const worstFirst = pipelines.toSorted((a, b) => severity(b) - severity(a) || a.name.localeCompare(b.name))
  show(byId("overview"), search === "" && pipelines.length > 3 ? worstFirst.slice(0, 40).map(link) : [])
  show(byId("pipelines"), cards(worstFirst, mayAct, search))
  show(byId("events"), events.length > 0 ? events.slice(0, 25).map(eventRow) : [h("li", "dim", "Nothing has happened.")])
  if (focused) byId(focused)?.focus({ preventScroll: true })
}

const refresh = async () => {
  const mine = ++latest.request
  const query = new URLSearchParams(location.search)
  const search = byId("search").value
  for (const [place, offset] of offsets) query.append("keys", place + ":" + offset)
  try {
    const response = await fetch(base + "/state?" + query, { signal: AbortSignal.timeout(1e4), ...(search !== "" && posting({ search })) })
    if (!response.ok) throw new Error("status " + response.status)
    const status = await response.json()
    if (mine !== latest.request) return
    render(status, search)
    document.body.classList.remove("stale")
  } catch (error) {
    document.body.classList.add("stale")
    show(byId("notices"), [h("p", "notice bad", "The service does not answer (" + error.message + "). What you see is out of date.")])
  }
}

// Nothing moves under a pointer that is about to click.
const isAiming = () => document.querySelector("button:active") !== null
const follow = async () => {
  if (!document.hidden && !isAiming()) await refresh()
  setTimeout(follow, 2000)
}
byId("search").oninput = () => (offsets.clear(), refresh())
follow()
`
