/** One of a server's quotas, as far as its responses tell. It is given the time and knows nothing of fibers. */
import { instant } from "../../kernel/time.ts"
import type { Stated } from "./quotaHeaders.ts"

/** When a request was sent and when it ended, as places in the order of all such events. */
export interface Flight {
  readonly sent: number
  readonly ended: number
}

interface Report extends Stated {
  readonly ended: number
  readonly resetAt: number
}

/** The guess at a reset where the server gives no hint. */
const guessedReset = 1000

export class Allowance {
  /**
   * Of two requests that overlapped, either may have been counted last, so the lower figure holds until a request that
   * was sent after it is answered. These are the reports that can still come to hold, lowest first. All were in flight
   * at one moment, which bounds them.
   */
  private reports: Array<Report> = []
  /** Stands in for a limit that the server does not state. */
  private highest = 0
  /** When the last call was sent, if the quota was low then. */
  private spreadFrom: number | undefined
  private readonly lowQuota: number

  constructor(lowQuota: number) {
    this.lowQuota = lowQuota
  }

  /** There is one from the first `hear` on. */
  get report(): Report {
    return this.reports[0]!
  }

  get size(): number {
    return Math.max(1, this.report.limit ?? this.highest + 1)
  }

  get isLow(): boolean {
    return this.report.remaining < 1 || this.report.remaining <= this.reserve
  }

  /** The most that can be left and be less than `lowQuota`. 0.1 × 30 must be 3. */
  private get reserve(): number {
    return Math.ceil(this.lowQuota * this.size - 1e-9) - 1
  }

  isOver(time: number): boolean {
    return this.report.resetAt - time < instant
  }

  hear(stated: Stated, flight: Flight, time: number, longest: number): void {
    const before = this.reports[0]
    const { limit, remaining, window } = stated
    const reset = stated.reset ?? (window && limit ? window / limit : guessedReset)
    const resetAt = time + Math.min(reset, longest)
    // There is more than was thought, so the last gap was too long.
    if (before !== undefined && remaining > before.remaining) this.spreadFrom = undefined
    this.highest = Math.max(this.highest, remaining)
    const standing = this.reports.filter((report) => report.ended > flight.sent && report.remaining < remaining)
    this.reports = [...standing, { ...stated, ended: flight.ended, resetAt }]
  }

  /** A request ended without a word on the quota, and may have been counted. Only the server says that none is left. */
  charge(cost: number, { ended }: Flight): void {
    const { remaining } = this.report
    this.reports = [{ ...this.report, remaining: Math.max(Math.min(1, remaining), remaining - cost), ended }]
  }

  spend(time: number, inFlight: number): void {
    this.spreadFrom = !this.isOver(time) && this.report.remaining - inFlight <= this.reserve ? time : undefined
  }

  /** The soonest that `cost` can be sent, with `ahead` waiting before it. */
  turnAt(time: number, inFlight: number, ahead: number, cost: number): number {
    const { limit, remaining, reset, resetAt, window = 0 } = this.report
    const left = Math.max(0, remaining - inFlight)
    if (this.isOver(time)) return time
    if (left < ahead + cost) return resetAt + (limit ? Math.floor(Math.max(0, ahead - left) / limit) * window : 0)
    if (reset === undefined || left - ahead > this.reserve) return time
    // What is left of the reserve divides the time until the reset evenly.
    const reserve = Math.min(left, this.reserve)
    const place = reserve - (left - ahead)
    if (this.spreadFrom === undefined) return time + ((resetAt - time) * place) / reserve
    return this.spreadFrom + ((resetAt - this.spreadFrom) * (place + cost)) / (reserve + cost)
  }
}
