/** The page's two requests, and what to tell the operator when one fails. */
import type { Status } from "../internal/status.ts"
import type { Order } from "../internal/view.ts"
import { verbs } from "./words.ts"

export interface Notice {
  readonly tone: "good" | "warn" | "bad"
  readonly text: string
}

const base = location.pathname.replace(/\/+$/, "")

const patience = 10_000

/** A redirect leads to a login form, whose 200 must not pass for an answer. */
const request = (path: string, body: object | false): Promise<Response | undefined> =>
  fetch(base + path, {
    redirect: "manual",
    signal: AbortSignal.timeout(patience),
    ...(body && { method: "POST", headers: { "content-type": "application/json" }, body: JSON.stringify(body) })
  }).catch(() => undefined)

const jsonOf = <Body>(response: Response | undefined): Promise<Partial<Body> | undefined> | undefined =>
  response?.json().catch(() => undefined)

const wantsLogin = ({ status, type }: Response): boolean => status === 401 || type === "opaqueredirect"

const logIn = "You are no longer logged in. Reload the page to log in."

const isStatus = (body: Partial<Status> | undefined): body is Status => body?.pipelines !== undefined

export const readStatus = async (query: URLSearchParams, search: string): Promise<Status | Notice> => {
  const response = await request(`/state?${query}`, search.trim() !== "" && { search, byName: true })
  const body = await jsonOf<Status>(response)
  if (response?.ok && isStatus(body)) return body
  const outdated = "What you see is out of date."
  if (response === undefined) return { tone: "bad", text: `The service does not answer. ${outdated}` }
  if (wantsLogin(response)) return { tone: "warn", text: `${logIn} ${outdated}` }
  if (response.status === 403) return { tone: "warn", text: `You may no longer read this page. ${outdated}` }
  return {
    tone: "bad",
    text: `The service answers with status ${response.status}, and not with its state. ${outdated}`
  }
}

/** Gives the reason, if the order was not carried out. */
export const send = async (order: Order): Promise<string | undefined> => {
  const { verb } = verbs[order.action]
  const response = await request(`/actions${location.search}`, order)
  const body = await jsonOf<{ done: boolean; error: string }>(response)
  if (body?.done) return undefined
  if (response !== undefined && wantsLogin(response)) return `${verb} was refused. ${logIn}`
  if (typeof body?.error === "string") return `${verb} was refused. ${body.error}`
  if (response !== undefined && response.status >= 400 && response.status < 500)
    return `${verb} was refused with status ${response.status}.`
  // A gateway that has given up does not know either.
  return `${verb} got no answer, and may still take effect. Check the state before you try again.`
}
