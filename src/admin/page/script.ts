/** The page's script: it asks for the state every two seconds, and sends the operator's orders. It runs in the browser. */
import type { Status } from "../internal/status.ts"
import type { Order } from "../internal/view.ts"
import { render, showNotices } from "./render.ts"
import { verbs } from "./words.ts"

const base = location.pathname.replace(/\/+$/, "")

const posting = (body: object): RequestInit => ({
  method: "POST",
  headers: { "content-type": "application/json" },
  body: JSON.stringify(body)
})

/** Gives the reason, if the order was not carried out. */
const send = async (order: Order): Promise<string | undefined> => {
  const { verb } = verbs[order.action]
  const response = await fetch(`${base}/actions${location.search}`, posting(order)).catch(() => undefined)
  if (response === undefined) return `${verb} got no answer. Check the state before you try again.`
  if (response.ok) return undefined
  const body: { readonly error?: string } | undefined = await response.json().catch(() => undefined)
  return `${verb} was refused: ${body?.error ?? response.status}`
}

const start = (searchBox: HTMLInputElement): void => {
  const offsets = new Map<string, number>()
  let refusal: string | undefined
  let requests = 0

  const act = async (order: Order, what: string): Promise<void> => {
    const { effect, verb } = verbs[order.action]
    if (!confirm(`${verb} ${what}? ${effect}`)) return
    refusal = await send(order)
    await refresh()
  }

  const turn = (place: string, offset: number): Promise<void> => {
    offsets.set(place, offset)
    return refresh()
  }

  const refresh = async (): Promise<void> => {
    const [mine, search, query] = [++requests, searchBox.value, new URLSearchParams(location.search)]
    query.delete("search")
    for (const [place, offset] of offsets) query.append("keys", `${place}:${offset}`)
    try {
      const init = { signal: AbortSignal.timeout(10_000), ...(search !== "" && posting({ search })) }
      const response = await fetch(`${base}/state?${query}`, init)
      if (!response.ok) throw new Error(`status ${response.status}`)
      const status: Status = await response.json()
      if (mine !== requests) return
      render(status, search, refusal, { mayAct: status.mayAct, act, turn })
      document.body.classList.remove("stale")
    } catch (error) {
      document.body.classList.add("stale")
      showNotices(`The service does not answer (${(error as Error).message}). What you see is out of date.`)
    }
  }

  const follow = async (): Promise<void> => {
    // Nothing moves under a pointer that is about to click.
    if (!document.hidden && document.querySelector("button:active") === null) await refresh()
    setTimeout(follow, 2000)
  }

  searchBox.oninput = () => {
    offsets.clear()
    return refresh()
  }
  void follow()
}

start(document.querySelector("input")!)
