/** What a client has sent, and what a server has said of it. Times are milliseconds. */
import type { Ticket } from "./callLog.ts"

/** Some calls. Those whose cost the caller stated are counted apart from those whose cost has to be learnt. */
export interface Load {
  readonly plain: number
  readonly priced: number
  /** Of the priced ones together. */
  readonly cost: number
}

export const noLoad: Load = { plain: 0, priced: 0, cost: 0 }

export const loadOf = (cost: number): Load => (cost === 1 ? { ...noLoad, plain: 1 } : { plain: 0, priced: 1, cost })

/** Fractional costs must not leave a rest. */
const tidy = (amount: number): number => Math.round(amount * 1e6) / 1e6

export const plus = (a: Load, b: Load, times: number = 1): Load => ({
  plain: a.plain + times * b.plain,
  priced: a.priced + times * b.priced,
  cost: tidy(a.cost + times * b.cost)
})

export const minus = (a: Load, b: Load): Load => plus(a, b, -1)

export const callsIn = ({ plain, priced }: Load): number => plain + priced

/** The running totals of a client. A call that the server did not count is taken out of `sent` again. */
export interface Totals {
  readonly sent: Load
  readonly inFlight: Load
}

/** One request, with the totals just after it was sent. */
export interface Flight extends Totals {
  readonly load: Load
  readonly sentAt: number
  /** Its place in the order of all sendings and answers. */
  readonly order: number
  readonly ticket: Ticket
  /** It went in spite of the server's word, to find out whether that holds. */
  readonly isProbe: boolean
}

/** One quota, as one response states it. */
export interface Figure {
  readonly name?: string | undefined
  readonly limit?: number | undefined
  readonly remaining: number
  /** Never less than the true time until the reset. */
  readonly reset?: number | undefined
  readonly window?: number | undefined
  /** How much more than the truth `reset` may be. Default a second. */
  readonly grain?: number | undefined
  /** The reset was stated as an instant, so the time that the response took does not shift it. */
  readonly instant?: boolean | undefined
  /** What it counts, if not requests. */
  readonly unit?: "tokens" | "concurrent" | undefined
  /** The vendor is known to refill it all the while. */
  readonly refills?: boolean | undefined
}
