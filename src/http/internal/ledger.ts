/** All that is known of one key: its quotas, its pause and its requests in flight. It is given the time. */
import { Allowance, type Flight } from "./allowance.ts"
import type { Limits, Stated } from "./quotaHeaders.ts"

export interface Ticket {
  readonly sent: number
  readonly time: number
  readonly cost: number
}

/** How a request ended. `limits.retryAfter` is there only if it is to be obeyed. */
export interface Ending {
  readonly limits: Limits
  /** `"unsure"` if the server may have counted it without saying so. */
  readonly verdict: "served" | "refused" | "unsure" | "unsent"
}

/** A server cannot make us remember more names than this. */
const mostQuotas = 16

/** A call that tests the water and takes longer than this no longer holds up the next. */
const patience = 1000

export class Ledger {
  pausedUntil = -Infinity
  private readonly allowances = new Map<string, Allowance>()
  private readonly lowQuota: number
  private readonly maxPause: number
  private inFlight = 0
  private events = 0
  private lastSentAt = -Infinity
  /** The calls that may be in flight after a pause. Each that is served lets two more go. */
  private ramp = Infinity

  constructor(lowQuota: number, maxPause: number) {
    this.lowQuota = lowQuota
    this.maxPause = maxPause
  }

  /** The quotas whose reset is still to come, less what is in flight. */
  quotas(time: number): Array<Stated> {
    return [...this.allowances.values()]
      .filter((allowance) => !allowance.isOver(time))
      .map(({ report }) => ({
        ...report,
        remaining: Math.max(0, report.remaining - this.inFlight),
        reset: report.reset === undefined ? undefined : report.resetAt - time
      }))
  }

  /** For a gauge, which must show something also after a reset. */
  lowest(time: number): number | undefined {
    const left = [...this.allowances.values()].map((one) => (one.isOver(time) ? one.size : one.report.remaining))
    return left.length === 0 ? undefined : Math.max(0, Math.min(...left) - this.inFlight)
  }

  pause(time: number, millis: number): void {
    if (!(millis > 0)) return
    this.pausedUntil = Math.max(this.pausedUntil, time + Math.min(millis, this.maxPause))
    this.ramp = 1
  }

  /** The soonest that the server's word allows `cost`, with `ahead` waiting before it. */
  turnAt(time: number, ahead: number, cost: number): number {
    let at = Math.max(time, this.pausedUntil)
    for (const allowance of this.allowances.values()) {
      at = Math.max(at, allowance.turnAt(time, this.inFlight, ahead, cost))
    }
    return at
  }

  /** When the next call goes, unless an answer comes first. A reset promises no full refill, so one call finds out. */
  sendAt(time: number, cost: number): number {
    const at = this.turnAt(time, 0, cost)
    if (at > time || this.inFlight === 0) return at
    let wary = this.inFlight >= this.ramp
    for (const { report } of this.allowances.values()) {
      if (this.inFlight + cost <= report.remaining) continue
      if (this.inFlight + cost > (report.limit ?? Infinity)) return Infinity
      wary = true
    }
    return wary ? this.lastSentAt + patience : at
  }

  send(time: number, cost: number): Ticket {
    for (const allowance of this.allowances.values()) allowance.spend(time, this.inFlight)
    this.inFlight += cost
    this.lastSentAt = time
    return { sent: this.events++, time, cost }
  }

  /** Returns the quotas that this answer shows to have become low. */
  settle(ticket: Ticket, { limits, verdict }: Ending, time: number, queued: number): Array<Stated> {
    // Fractional costs must not leave a rest.
    this.inFlight = Math.max(0, Math.round((this.inFlight - ticket.cost) * 1e6) / 1e6)
    const flight = { sent: ticket.sent, ended: this.events++ }
    const { quotas, retryAfter } = limits
    if (verdict === "served" && ticket.time >= this.pausedUntil) {
      this.ramp = quotas.length > 0 || this.ramp >= this.inFlight + queued ? Infinity : this.ramp + ticket.cost
    }
    if (retryAfter !== undefined) this.pause(time, retryAfter)
    for (const [id, allowance] of this.allowances) {
      if (verdict === "unsure" && quotas.length === 0) allowance.charge(ticket.cost, flight)
      // It comes back below, unless the server has stopped speaking of it.
      const mentioned = quotas.some(({ name }) => name === allowance.report.name)
      if (verdict !== "unsent" && !mentioned && allowance.isOver(ticket.time)) this.allowances.delete(id)
    }
    return this.hear(limits, flight, time)
  }

  private hear({ quotas, retryAfter }: Limits, flight: Flight, time: number): Array<Stated> {
    const tightest = quotas.length > mostQuotas ? quotas.toSorted((a, b) => a.remaining - b.remaining) : quotas
    return tightest.slice(0, mostQuotas).filter((quota, index) => {
      const namesakes = tightest.slice(0, index).filter(({ name }) => name === quota.name).length
      const id = `${namesakes} ${quota.name ?? ""}`
      const known = this.allowances.get(id)
      const wasLow = known !== undefined && known.isLow && !known.isOver(time)
      const allowance = known ?? new Allowance(this.lowQuota)
      // `Retry-After` takes precedence over the reset of a spent quota.
      const reset = quota.remaining < 1 ? (retryAfter ?? quota.reset) : quota.reset
      allowance.hear({ ...quota, reset }, flight, time, this.maxPause)
      this.allowances.delete(id)
      this.allowances.set(id, allowance)
      if (this.allowances.size > mostQuotas) this.allowances.delete(this.allowances.keys().next().value!)
      return allowance.isLow && !wasLow
    })
  }
}
