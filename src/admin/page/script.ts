/** The page's script: it asks for the state every two seconds, and sends the operator's orders. It runs in the browser. */
import type { Action } from "../../kernel/strategy/core.ts"
import type { Status } from "../internal/status.ts"
import type { Order } from "../internal/view.ts"
import { isBusy, keepingFocus, keepingPlace, keysInUse } from "./attention.ts"
import { render, showNotices } from "./render.ts"
import { keyRowsOf } from "./rows.ts"
import { type Notice, readStatus, send } from "./server.ts"
import { verbs } from "./words.ts"

interface Outcome extends Notice {
  readonly what: string
}

const refreshEvery = 2000
const shownFor = { success: 8000, refusal: 60_000 }

const start = (searchBox: HTMLInputElement): void => {
  const offsets = new Map<string, number>()
  /** By row. */
  const pending = new Map<string, Action>()
  const outcomes = new Map<string, Outcome>()
  let shown: { readonly status: Status; readonly search: string } | undefined
  let trouble: Notice | undefined
  let requests = 0
  /** The operator has asked for other rows, so these need not stay in place. */
  let wantsOthers = false

  const draw = (holdsStill: boolean): void => {
    const refusalAt = (row: string): string | undefined =>
      outcomes.get(row)?.tone === "bad" ? outcomes.get(row)!.text : undefined
    const paint = (): void =>
      keepingFocus(() => {
        const keepsOrder = holdsStill && isBusy()
        if (shown) render({ ...shown, keepsOrder, pending, refusalAt, act, turn })
      })
    if (holdsStill) keepingPlace(paint)
    else paint()
    document.body.classList.toggle("stale", trouble !== undefined)
    const named = [...outcomes.values()].map(({ text, tone, what }) => ({ tone, text: `${what}: ${text}` }))
    showNotices(shown?.status, [trouble, ...named])
  }

  const act = async (row: string, order: Order, what: string): Promise<void> => {
    const { done, effect, verb } = verbs[order.action]
    if (pending.has(row) || !confirm(`${verb} ${what}? ${effect}`)) return
    outcomes.clear()
    pending.set(row, order.action)
    draw(true)
    const refusal = await send(order)
    const outcome: Outcome = { what, tone: refusal === undefined ? "good" : "bad", text: refusal ?? done }
    // The old state with its buttons would look as if nothing had happened.
    if (refusal === undefined) await refresh()
    pending.delete(row)
    outcomes.set(row, outcome)
    draw(true)
    const forget = (): boolean => outcomes.get(row) === outcome && outcomes.delete(row)
    setTimeout(forget, refusal === undefined ? shownFor.success : shownFor.refusal)
  }

  const turn = (place: string, offset: number): Promise<void> => {
    offsets.set(place, offset)
    wantsOthers = true
    return refresh()
  }

  const refresh = async (): Promise<void> => {
    const [mine, search, query] = [++requests, searchBox.value, new URLSearchParams(location.search)]
    const kept = wantsOthers ? [] : keysInUse()
    query.delete("search")
    for (const [place, offset] of offsets) query.append("keys", `${place}:${offset}`)
    for (const row of kept) query.append("keep", row)
    const answer = await readStatus(query, search)
    if (mine !== requests) return
    if ("tone" in answer) {
      trouble = answer
      return draw(true)
    }
    const holdsStill = !wantsOthers
    // The pointer has reached a row while the answer that drops it was on its way.
    const rows = keyRowsOf(answer)
    if (holdsStill && keysInUse().some((row) => !kept.includes(row) && !rows.includes(row))) return refresh()
    shown = { status: answer, search }
    trouble = undefined
    wantsOthers = false
    draw(holdsStill)
  }

  const follow = async (): Promise<void> => {
    // A button that is half pressed must not turn into another.
    if (!document.hidden && document.querySelector("button:active") === null) await refresh()
    setTimeout(follow, refreshEvery)
  }

  searchBox.oninput = () => {
    offsets.clear()
    wantsOthers = true
    return refresh()
  }
  void follow()
}

start(document.querySelector("input")!)
