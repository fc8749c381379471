/** How a key is shown. It may be anything that a caller sent, a credential included. */
import * as Result from "effect/Result"
import { overflowKey } from "../../strategies/keyed/Keyed.ts"
import { holds } from "./search.ts"

const longestLabel = 120

/** Far more than the page and its events show at one time. */
const mostIds = 10_000

/** The whole key must be the origin, so that it has no user, password, path or query. */
const isOrigin = (key: string): boolean => /^https?:/.test(key) && URL.canParse(key) && new URL(key).origin === key

/** In the middle, since paths and URLs tend to differ at the end. */
export const shortened = (text: string): string =>
  text.length > longestLabel ? `${text.slice(0, longestLabel / 2)}…${text.slice(-longestLabel / 2)}` : text

const maskOf = (id: string): string => `hidden ${id.slice(0, 6)}`

export class KeyNames {
  private readonly own: ((key: string) => string) | undefined
  /** Of the keys that were shown, the latest last. */
  private readonly ids = new Map<string, string>()

  constructor(own: KeyNames["own"]) {
    this.own = own
  }

  /** Drawn by chance, so that it says nothing of its key, and names no other key in another process. */
  idOf(key: string): string {
    const id = this.ids.get(key) ?? Math.random().toString(36).slice(2).padEnd(10, "0")
    this.ids.delete(key)
    if (this.ids.set(key, id).size > mostIds) this.ids.delete(this.ids.keys().next().value!)
    return id
  }

  keyOf(id: string): string | undefined {
    for (const [key, each] of this.ids) if (each === id) return key
    return undefined
  }

  labelOf(key: string): string {
    return shortened(this.plainLabelOf(key) ?? maskOf(this.idOf(key)))
  }

  /** A part of a key matches only where it is shown, or a masked key could be found out letter by letter. */
  matches(key: string, search: string): boolean {
    const id = this.ids.get(key)
    const label = this.plainLabelOf(key) ?? (id === undefined ? "" : maskOf(id))
    return key === search || key === search.trim() || holds(label, search) || holds(shortened(label), search)
  }

  /** `undefined` for a key that is masked. */
  private plainLabelOf(key: string): string | undefined {
    const { own } = this
    if (own === undefined) return key === "" || key === overflowKey || isOrigin(key) ? key : undefined
    return Result.getOrUndefined(Result.try(() => `${own(key)}`))
  }
}
