/**
 * The rate of a server that states none, learnt from its refusals.
 *
 * Refusals come in runs. At the end of each the server has nothing to spare, so what it served since the end of the last
 * is just what it allows. The client goes on a little below that, and speeds up for as long as it is served.
 */
import { Chance } from "./chance.ts"

/** Fewer refusals than this may be chance. */
const fewestRefusals = 3

const longestGap = 30_000

/** A server that refuses everything for this long is not going to stop, and the calls may as well hear it. */
export const longestRefusal: number = 15 * 60_000

interface Run {
  readonly since: number
  /** All of it were 503s, which may as well be an outage. */
  unavailable: boolean
}

export class SilentRate {
  /** Between two calls. 0 while they are not paced. */
  private interval = 0
  private nextAt = -Infinity
  private run: Run | undefined = undefined
  private firstHeardAt = Infinity
  private refusals = 0
  private refusedAt = -Infinity
  private servedAt = -Infinity
  private lastSentAt = -Infinity
  /** When the last run ended, and the calls served since. */
  private cycleFrom = NaN
  private served = 0
  private calls = 0
  private readonly chance = new Chance()
  /** The server has shown that it can serve a call in this time. Each refusal weakens that, since its limit may change. */
  private provenInterval = Infinity
  private readonly patient: boolean

  /** A `patient` client waits longer before it takes 503s for an outage, and also for a server that has served nothing. */
  constructor(patient: boolean) {
    this.patient = patient
  }

  /** Whether a 503 is, as far as can be told, the server's way of limiting the rate. */
  explains503(time: number): boolean {
    return this.isActive(time) && (this.patient || this.calls >= 10) && time - this.servedAt < this.patience
  }

  /** Whether it has answered nothing but 503s for longer than a burst takes. */
  isDown(time: number): boolean {
    return this.run !== undefined && this.lastSentAt > this.firstHeardAt && time - this.servedAt >= this.patience
  }

  advisedAt(time: number): number {
    const { run } = this
    if (!this.isActive(time) || (run?.unavailable && !this.explains503(time))) return time
    if (run === undefined) return this.nextAt
    if (time - run.since >= longestRefusal) return time
    const gap = Math.min(longestGap, Math.max(this.interval, (this.lastSentAt - run.since) / 5, 5))
    const at = Math.max(this.lastSentAt, run.since) + gap
    return Math.min(at, run.unavailable ? this.servedAt + this.patience : run.since + longestRefusal)
  }

  atRest(time: number): boolean {
    return !this.isActive(time)
  }

  send(time: number): void {
    // A timer's lateness is made up for, or no rate above one call for each tick could be kept.
    this.nextAt = Math.max(this.nextAt, time - Math.min(5, 8 * this.interval)) + this.interval
    this.lastSentAt = time
  }

  refuse(sentAt: number, time: number, unavailable: boolean): void {
    if (!this.isRecent(time)) this.forget()
    this.count(sentAt, true)
    this.refusals++
    // A 503 may have nothing to do with the rate.
    this.provenInterval *= unavailable ? 1.02 : 1.1
    this.refusedAt = time
    if (this.run !== undefined) this.run.unavailable &&= unavailable
    // Otherwise it belongs to a run that has ended.
    else if (!(sentAt < this.cycleFrom)) [this.run, this.firstHeardAt] = [{ since: sentAt, unavailable }, time]
  }

  /** Returns whether it ends a run of refusals. */
  serve(sentAt: number, time: number): boolean {
    const { run } = this
    this.servedAt = time
    this.served++
    this.count(sentAt, false)
    if (run === undefined || sentAt <= run.since) {
      // Gently at first, since the limit is near. Then ever faster, in case it has risen.
      if (run === undefined) this.interval /= 1 + Math.min(0.25, 0.002 * this.served)
      return false
    }
    if (sentAt > this.cycleFrom) {
      const measured = (sentAt - this.cycleFrom) / this.served
      // A server that serves many and then none for long counts in windows, and minds no burst.
      const serving = this.served >= 8 ? (run.since - this.cycleFrom) / this.served : this.interval || measured
      this.interval = Math.max(this.interval * 0.9, Math.min(measured * 1.1, serving * (this.served >= 8 ? 1.25 : 2)))
      this.provenInterval = Math.min(this.provenInterval, measured * (1 + 1 / this.served))
      // Long gaps are more likely bad luck among many clients than the limit, and would leave the server idle at the end.
      this.interval = Math.min(this.interval, 1.2 * this.provenInterval, 1000 + measured / 4)
      this.nextAt = sentAt + this.interval
    }
    ;[this.run, this.cycleFrom, this.served] = [undefined, sentAt, 0]
    return true
  }

  private get patience(): number {
    return Math.max(this.patient ? 30_000 : 2000, 4 * this.interval)
  }

  private isRecent(time: number): boolean {
    return time - this.refusedAt < Math.max(2 * longestGap, 20 * this.interval)
  }

  private isActive(time: number): boolean {
    const hasRate = this.patient || this.servedAt > -Infinity
    return hasRate && this.refusals >= fewestRefusals && this.isRecent(time) && !this.chance.explainsRefusals
  }

  private count(sentAt: number, refused: boolean): void {
    this.calls++
    const paced = this.interval > 0 && this.refusals >= fewestRefusals
    if (this.chance.add(sentAt, refused, paced)) this.interval = 0
  }

  private forget(): void {
    this.provenInterval = Infinity
    ;[this.interval, this.refusals, this.run, this.cycleFrom] = [0, 0, undefined, NaN]
  }
}
