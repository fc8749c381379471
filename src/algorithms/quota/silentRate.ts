/**
 * The rate of a server that states none, learnt from its refusals. Times are milliseconds.
 *
 * Calls are free until more are refused than chance explains. Then they go a little below the rate that the server has
 * served, and speed up for as long as none is refused. If it refuses them even at that rate, it is not limiting the rate:
 * the share that it refuses is put down to chance, and the calls are free again.
 */
import { CallLog, type Run, type Ticket } from "./callLog.ts"
import { Demand } from "./demand.ts"

const rules = {
  /** The share that is taken for chance until more is known. A 429 names a limit, while a 503 has many causes. */
  chance: { tooMany: 0.08, unavailable: 0.2 },
  /** Retries do not cope with more than this share, so there it is always worth trying to slow down. */
  mostChance: 0.6,
  /** What was put down to chance fades over about this many calls, in case it was a limit after all. */
  memoryOfChance: 2000,
  /** Pacing starts when chance is about a thousand times the worse explanation. */
  evidence: 7,
  /** The share of the proven rate at which calls go after a refusal. */
  margin: 0.93,
  /** What each refusal leaves of a rate that was proven earlier, since the limit may have fallen. */
  fading: 0.9,
  /** The rate grows gently at first, since the limit is near, and then ever faster: e-fold in this many calls, the more the surer it is. */
  growth: { least: 3, most: 50, forEachAccepted: 0.5, forEachInFlight: 2.5 },
  /** A server that refuses for this many gaps in a row counts in windows, and minds no burst. */
  spentWindow: 5,
  /** Of a gap beyond a second, only this share is kept. It is more likely bad luck among many clients than the limit. */
  longGap: { millis: 1000, share: 0.25 },
  /** So many refusals at a proven rate end the pacing. Each call in between makes up for a part of one. */
  surprises: 3.5,
  madeUpByCall: 0.04,
  /** While all are refused, the gap between calls is this share of the time for which that has lasted, within these bounds. */
  backoff: { share: 0.2, shortest: 5, doubling: 100, longest: 30_000 },
  /** Refusals are forgotten after this long without one, or after this many gaps. */
  memory: { millis: 60_000, gaps: 20 },
  /** Nothing but 503s for this long is an outage. */
  outage: { millis: 2000, patient: 30_000, gaps: 4 }
} as const

/** A server that refuses everything for this long is not going to stop, and the calls may as well hear it. */
export const longestRefusal: number = 15 * 60_000

interface Free {
  readonly _tag: "Free"
  /** The share of refusals that slowing down did not cure, as of the call with this number. */
  readonly chance: number
  readonly number: number
}

interface Paced {
  readonly _tag: "Paced"
  /** 0 until a call has been accepted between two refusals. */
  readonly rate: number
  /** The calls in which the rate grows e-fold. */
  readonly growth: number
  /** The highest rate that has been proven since pacing began. */
  readonly proven: number
  /** Refusals at a proven rate: their weight, and their count since the call with which they began. */
  readonly doubt: { readonly weight: number; readonly count: number; readonly from: number; readonly to: number }
}

const free: Free = { _tag: "Free", chance: 0, number: 0 }

export class SilentRate {
  private state: Free | Paced = free
  /** Absent while nothing has lately been refused. */
  private log: CallLog | undefined = undefined
  /** Present while no call that was sent after the newest refusal has been served. */
  private run: (Run & { readonly unavailable: boolean }) | undefined = undefined
  private readonly demand = new Demand()
  private readonly patient: boolean
  private sent = 0
  private lastServed = 0
  private servedAt = -Infinity
  private refusedAt = -Infinity
  private lastSentAt = -Infinity
  /** When the last call was due. */
  private dueAt = -Infinity

  /** A `patient` client waits longer before it takes 503s for an outage, and also for a server that has served nothing. */
  constructor(patient: boolean) {
    this.patient = patient
  }

  /** Whether a 503 is, as far as can be told, the server's way of limiting the rate. */
  explains503(time: number): boolean {
    return this.isPacing(time) && (this.patient || this.sent >= 10) && time - this.servedAt < this.patience
  }

  /** Whether it has answered nothing but 503s for longer than a burst takes. */
  isDown(time: number): boolean {
    const { log, run } = this
    return (
      run !== undefined && this.lastSentAt > run.first.sentAt + log!.latency && time - this.servedAt >= this.patience
    )
  }

  isPacing(time: number): boolean {
    return this.state._tag === "Paced" && (this.patient || this.servedAt > -Infinity) && this.isRecent(time)
  }

  advisedAt(time: number): number {
    const { run } = this
    if (!this.isPacing(time)) return time
    const at = this.dueAt + 1 / this.pace
    if (run === undefined) return at
    const { doubling, longest, share, shortest } = rules.backoff
    const lasted = this.log!.newest.sentAt - run.first.sentAt
    const gap = Math.min(
      longest,
      Math.max(share * lasted, this.pace === Infinity ? Math.min(shortest + lasted, doubling) : 0)
    )
    const endsAt = run.unavailable ? this.servedAt + this.patience : run.first.sentAt + longestRefusal
    return Math.min(Math.max(at, this.lastSentAt + gap), endsAt)
  }

  send(time: number, isRepeat: boolean): Ticket {
    if (this.log !== undefined && !this.isRecent(time)) [this.state, this.log, this.run] = [free, undefined, undefined]
    const rate = this.pace
    // A timer's lateness is made up for, or no rate above one call for each tick could be kept.
    this.dueAt = Math.min(time, Math.max(this.dueAt + 1 / rate, time - Math.min(5, 8 / rate)))
    this.lastSentAt = time
    if (this.isPacing(time)) this.demand.interrupt()
    if (!isRepeat) this.demand.add(time)
    const ticket: Ticket = { number: ++this.sent, sentAt: time, rate, fate: "open" }
    this.log?.add(ticket)
    return ticket
  }

  refuse(ticket: Ticket, time: number, unavailable: boolean): void {
    const log = (this.log ??= new CallLog(ticket))
    ticket.fate = "refused"
    log.refuse(ticket, time)
    this.refusedAt = time
    this.demand.interrupt()
    if (log.newest.number > this.lastServed)
      this.run = { ...log.runTo(log.newest, time), unavailable: unavailable && (this.run?.unavailable ?? true) }
    const { state } = this
    if (state._tag === "Paced") this.state = whenPaced(state, log, ticket, time)
    // A server that has been serving this very demand has a fault. Holding calls back would only make all of them slow.
    else if (!unavailable || this.patient || !this.demand.isUsual) this.state = whenFree(state, log, unavailable, time)
  }

  /** Returns whether it ends a run of refusals under pacing. */
  serve(ticket: Ticket, time: number): boolean {
    const { run } = this
    const { number } = ticket
    ticket.fate = "served"
    this.servedAt = time
    this.lastServed = Math.max(this.lastServed, number)
    if (run === undefined || number < this.log!.newest.number) return false
    this.run = undefined
    return run.length >= 3 && this.isPacing(time)
  }

  /** The calls for each millisecond. */
  private get pace(): number {
    const { log, state } = this
    if (state._tag === "Free" || state.rate === 0) return Infinity
    // The calls that go before a refusal can come show nothing.
    const { longGap, margin } = rules
    const rate = Math.max(state.rate * margin, 1 / (longGap.millis + longGap.share / state.rate))
    const steps = (this.sent - log!.newest.number) / state.growth
    return rate * Math.exp(steps * Math.min(steps, 1.5))
  }

  private get patience(): number {
    const { gaps, millis, patient } = rules.outage
    return Math.max(this.patient ? patient : millis, gaps / this.pace)
  }

  private isRecent(time: number): boolean {
    return time - this.refusedAt < Math.max(rules.memory.millis, rules.memory.gaps / this.pace)
  }
}

const whenFree = (state: Free, log: CallLog, unavailable: boolean, time: number): Free | Paced => {
  const { number } = log.newest
  const learnt = state.chance * Math.exp((state.number - number) / rules.memoryOfChance)
  const chance = Math.max(learnt, rules.chance[unavailable ? "unavailable" : "tooMany"])
  if (log.evidenceAgainst(chance) < rules.evidence) return state
  const start: Paced = {
    _tag: "Paced",
    rate: 0,
    growth: 1,
    proven: 0,
    doubt: { weight: 0, count: 0, from: number, to: number }
  }
  return measured(start, log, time)
}

const measured = (state: Paced, log: CallLog, time: number): Paced => {
  const { accepted, likely, proven } = log.rates(time)
  const { forEachAccepted, least, most } = rules.growth
  const rate = Math.max(likely, state.rate)
  const lasted = log.newest.sentAt - log.runTo(log.newest, time).first.sentAt - log.latency
  const sure = lasted * rate > rules.spentWindow ? least : Math.min(least + forEachAccepted * accepted, most)
  // The calls that go before a refusal can come show nothing.
  return {
    ...state,
    rate,
    growth: sure + rules.growth.forEachInFlight * rate * log.latency,
    proven: Math.max(state.proven, proven)
  }
}

const whenPaced = (before: Paced, log: CallLog, refused: Ticket, time: number): Free | Paced => {
  // A long run is a spent window or an outage, and says nothing of the rate.
  if (log.runTo(refused, time).length > 2) return measured(before, log, time)
  const state = measured({ ...before, rate: before.rate * rules.fading }, log, time)
  if (refused.rate > state.proven) return state
  const { number } = refused
  const { count, from, to, weight } = state.doubt
  const left = weight - rules.madeUpByCall * Math.max(0, number - to)
  const doubt =
    left > 0
      ? { weight: left + 1, count: count + 1, from, to: number }
      : { weight: 1, count: 1, from: number, to: number }
  if (doubt.weight < rules.surprises) return { ...state, doubt }
  return {
    _tag: "Free",
    chance: Math.min(rules.mostChance, doubt.count / Math.max(1, number - doubt.from + 1)),
    number
  }
}
