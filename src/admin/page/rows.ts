/** A row for each part of a pipeline, and for each of its keys or targets. */
import type { Action } from "../../kernel/strategy/core.ts"
import type { KeyStatus, PartStatus, PipelineStatus, Status } from "../internal/status.ts"
import type { Order } from "../internal/view.ts"
import { asShown } from "./attention.ts"
import { button, type Child, h, identified } from "./nodes.ts"
import { badgeOf, causeText, count, figuresOf, joined, sinceText, verbs } from "./words.ts"

/** All that one drawing of the page goes by. */
export interface Scene {
  readonly status: Status
  readonly search: string
  /** Cards and rows stay in the order that they are shown in. */
  readonly keepsOrder: boolean
  /** The actions that have no answer yet, by row. */
  readonly pending: ReadonlyMap<string, Action>
  refusalAt(row: string): string | undefined
  /** `what` names the order's target to the operator. */
  act(row: string, order: Order, what: string): unknown
  turn(place: string, offset: number): unknown
}

const keysPerPage = 10

const placeOf = ({ id }: PipelineStatus, index: number): string => `${id}.${index}`

/** In the form that the route `state` takes as `keep`. */
const rowOf = (place: string, { id }: KeyStatus): string => `${place}:${id}`

const keysOf = ({ keys }: PartStatus): ReadonlyArray<KeyStatus> => [...(keys?.page ?? []), ...(keys?.kept ?? [])]

export const keyRowsOf = ({ pipelines }: Status): ReadonlyArray<string> =>
  pipelines.flatMap((pipeline) =>
    pipeline.parts.flatMap((part, index) => keysOf(part).map((key) => rowOf(placeOf(pipeline, index), key)))
  )

const stateCell = (
  { inTrouble, keys, state }: Pick<PartStatus, "inTrouble" | "keys" | "state">,
  at: number
): HTMLElement => {
  const figures = figuresOf(state, keys)
  // The badge of its worst key would read as the state of them all.
  const badge = keys === undefined ? badgeOf(state) : undefined
  if (badge === undefined) return h("span", "state", inTrouble ? h("b", "warn", figures) : figures)
  const { cause, since } = state
  const why = [since !== undefined && sinceText(since, at), cause && `last failed with ${causeText(cause)}`]
  const lines = why.map((line) => line && h("span", "why", line))
  return h("span", "state", h("b", `badge ${badge.tone}`, badge.word), figures, lines)
}

const hasNews = ({ actions, inTrouble, state }: KeyStatus): boolean =>
  actions.length > 0 || inTrouble || (state.quotaRemaining ?? state.budgetAvailable ?? state.limit) !== undefined

export const partRows = (pipeline: PipelineStatus, part: PartStatus, index: number, scene: Scene): Child => {
  const { at, mayAct, pipelines } = scene.status
  const place = placeOf(pipeline, index)

  const row = (title: Child, key?: KeyStatus): HTMLElement => {
    const id = key ? rowOf(place, key) : place
    const [pending, refusal] = [scene.pending.get(id), scene.refusalAt(id)]
    const act = (action: Action): unknown => {
      // A name outlasts a restart. Only the id tells namesakes apart.
      const hasNamesake = pipelines.some((other) => other !== pipeline && other.name === pipeline.name)
      const target = { pipeline: hasNamesake ? pipeline.id : pipeline.name, part: index, name: part.name, key: key?.id }
      return scene.act(id, { action, ...target }, `${pipeline.name} / ${part.name}${key ? ` for ${key.label}` : ""}`)
    }
    const buttons = (key ?? part).actions.map((action) => {
      const node = button(`${id}-${action}`, verbs[action][action === pending ? "doing" : "verb"], () => act(action))
      // A button that is `disabled` would lose the focus.
      return Object.assign(node, { ariaDisabled: pending === undefined ? null : "true" })
    })
    const cells = [
      h("span", "name", title),
      stateCell(key ?? part, at),
      h("span", "buttons", mayAct && buttons),
      refusal && h("p", "notice bad", refusal)
    ]
    return identified(id, h("div", key ? "row key" : "row", cells))
  }

  const { matching = 0, offset = 0 } = part.keys ?? {}
  const end = Math.min(matching, offset + keysPerPage)
  const turn = (text: string, to: number): HTMLElement => button(place + text, text, () => scene.turn(place, to))
  const pager = [
    `${count(offset + 1)}–${count(end)} of ${count(matching)}`,
    offset > 0 && turn("Previous", Math.max(0, offset - keysPerPage)),
    end < matching && turn("Next", end)
  ]
  const about = joined([part.name !== part.kind && part.kind !== "keyed" && part.kind, part.settings], ", ")
  const keys = keysOf(part).filter((key) => scene.search.trim() !== "" || hasNews(key))
  const ordered = scene.keepsOrder ? asShown(keys, (key) => rowOf(place, key)) : keys
  return [
    row([part.name, " ", h("span", "dim", about)]),
    ordered.map((key) => row(key.label || "(no key)", key)),
    matching > end - offset &&
      (keys.length > 0 || offset > 0) &&
      identified(`${place}pager`, h("div", "pager dim", pager))
  ]
}
