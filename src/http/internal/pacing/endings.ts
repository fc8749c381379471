/** What the end of a request tells pacing. */
import type { Ending } from "../../../algorithms/quota/estimator.ts"
import { ServerClock } from "../../../algorithms/quota/serverClock.ts"
import type { Attempt } from "../attempt/attempt.ts"
import { decimal, type Fields, httpDate } from "../headers/headerValues.ts"
import { limitsIn, sensible } from "../headers/quotaHeaders.ts"
import { quotaNameIn } from "../headers/vendors.ts"

export interface Heard extends Ending {
  /** The server's own name for the quota. */
  readonly quotaName?: string | undefined
}

export const silence = (verdict: Ending["verdict"]): Heard => ({ verdict, figures: [], retryAfter: undefined })

export const isRefusal = (verdict: Ending["verdict"]): boolean => verdict === "refused" || verdict === "unavailable"

/** How long a cache may serve the response without asking. */
const freshFor = (fields: Fields): number => {
  const control = fields.get("cache-control") ?? ""
  if (/no-store|no-cache/.test(control)) return 0
  const seconds = decimal(/max-age=(\d+)/.exec(control)?.[1])
  return seconds === undefined ? (fields.has("last-modified") ? Infinity : 0) : 1000 * seconds
}

/** A server sends the same `Date` for a whole second, so the last is remembered. */
export class Dates {
  private text: string | undefined = undefined
  private date: number | undefined = undefined

  read(text: string | undefined): number | undefined {
    if (text !== this.text) [this.text, this.date] = [text, httpDate(text)]
    return this.date
  }
}

export interface Timing {
  readonly clock: ServerClock
  readonly dates: Dates
  readonly sentAt: number
  readonly time: number
  readonly wallTime: number
}

export const heardIn = (attempt: Attempt, timing: Timing): Heard => {
  const { clock, dates, sentAt, time, wallTime } = timing
  const { fields, refusal, reply } = attempt
  if (reply === undefined) return silence(attempt.acted ? "unsure" : "unsent")
  // A redirect's target speaks only for itself.
  if (attempt.isRedirected) return silence("unsure")
  const failed = refusal !== undefined || attempt.health === "failure"
  const date = dates.read(fields.get("date"))
  if (!failed && (decimal(fields.get("age")) ?? 0) > 0) return silence("unsent")
  const stale = date !== undefined && clock.isStale(date, sentAt, time, wallTime, freshFor(fields))
  if (stale && !failed) return silence("unsent")
  // The best reading of the server's clock lies within the second that this response names.
  const serverTime = date === undefined ? wallTime : Math.min(date + 999 + time - sentAt, clock.timeAt(time))
  const stated = sensible(limitsIn(fields, wallTime, serverTime), serverTime)
  const { quotas } = stated
  // An SDK's error may have the wait in a field, and no headers.
  const retryAfter = stated.retryAfter ?? (fields.size === 0 && attempt.wait > 0 ? attempt.wait : undefined)
  const quotaName = quotaNameIn(fields)
  const skew = wallTime - time
  const failure = refusal === "quota" ? "refused" : reply.status === 503 ? "unavailable" : "unsure"
  const verdict = failed ? failure : "served"
  // On a 202, a redirect or a fault such as a gateway's 502, `Retry-After` is about that one request.
  return { verdict, figures: quotas, retryAfter: isRefusal(verdict) ? retryAfter : undefined, quotaName, skew }
}
