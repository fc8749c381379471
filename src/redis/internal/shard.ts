/**
 * One server, or one master of a Cluster: sends its requests, and knows whether it is up. It is down only when it has
 * stopped answering. A long wait behind this process's own backlog is no outage, or a flood would switch the limits off.
 */
import * as Cause from "effect/Cause"
import type * as Clock from "effect/Clock"
import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import { type Linked, LinkedList } from "../../algorithms/linkedList.ts"
import { type Alarm, setAlarm, setDeadline } from "../../kernel/runtime/alarm.ts"
import { now } from "../../kernel/runtime/time.ts"
import { type Argument, Evaluator, numberOf, type Reply, replyOf, type Script, textOf, unreadable } from "./script.ts"
import { errorReplyIn } from "./transport.ts"

export interface Request {
  /**
   * Large values go by plain commands, since Lua copies and hashes every text. Their reply has no time, and `""` for a missing
   * value. An `MGET` is made together with a script, whose answer shows that the server is there however long the values take.
   */
  readonly script: Script | "MGET" | "SET"
  readonly keys: ReadonlyArray<string>
  /** They are read when the request is sent, and until then may grow. */
  readonly args: ReadonlyArray<Argument>
  readonly onSent?: () => void
  /** For what is better late than never, such as giving a lease back. After an outage it is tried once more. */
  readonly evenIfLate?: boolean
}

/** Called once: with the reply, with an error that is about this request alone, or with `undefined` if the shard is down. */
export type Settle = (outcome: Reply | Error | undefined) => void

export interface Outage {
  readonly cause: unknown
}

/** What a shard needs of the connection that it belongs to. */
export interface Link {
  readonly context: Context.Context<never>
  readonly clock: Clock.Clock
  readonly evaluator: Evaluator
  readonly timeout: number
  /** Whether keys of different slots may go in one script call. */
  mixesKeys: boolean
  /** Until then, a client that has never answered may still be connecting. */
  readonly connectingUntil: number
  onHealthChange(): void
  /** Asks whether the shard is there. */
  check(shard: Shard): void
}

interface Job {
  readonly request: Request
  readonly settle: Settle
}

interface RoundTrip extends Linked<RoundTrip> {
  readonly jobs: ReadonlyArray<Job>
  readonly sentAt: number
  over: boolean
  /** Why it could not be sent while the client was connecting. */
  error?: unknown
}

/** Small enough for Redis to work on one call while this process makes the next. */
const largestCall = 25

/** The milliseconds that a request's value may take: as at 10 MB a second, or long if its size is not known yet. */
const transferOf = ({ args, script }: Request): number =>
  script === "MGET" ? 3000 : script === "SET" ? String(args[0]).length / 10_000 : 0

const goTogether = ({ request: first }: Job, { request: other }: Job): boolean =>
  first.script === other.script && first.evenIfLate === other.evenIfLate

/** A client may write only in the next turn of the event loop. */
const afterClientHasWritten = Effect.andThen(Effect.yieldNow, Effect.yieldNow)

/** Silence is measured in this many steps, so that a blocked event loop does not count for more than one. */
const steps = 4

/** What each request under way adds to the time in which Redis must get to a new one. */
const millisEach = 0.2

export class Shard {
  /** A new object for each outage. */
  outage: Outage | undefined = undefined
  recoveredAt = -Infinity
  private readonly link: Link
  private readonly trips = new LinkedList<RoundTrip>()
  private underWay = 0
  private unsent: Array<Job> = []
  /** Redis's time minus ours, too high by at most one round trip. */
  private offset: number | undefined = undefined
  private silentSteps = 0
  /** When the latest request that has been answered was sent. */
  private answeredUpTo = -Infinity
  private alarm: Alarm | undefined = undefined

  constructor(link: Link) {
    this.link = link
  }

  get isIdle(): boolean {
    return this.unsent.length === 0 && this.trips.first === undefined
  }

  /** Requests that are made together are sent together. */
  submit(request: Request, settle: Settle): void {
    if (this.unsent.push({ request, settle }) === 1) void Promise.resolve().then(() => this.start())
  }

  recover(): void {
    if (this.outage === undefined) return
    this.outage = undefined
    this.recoveredAt = now(this.link.clock)
    this.link.onHealthChange()
  }

  stop(): void {
    this.alarm?.cancel()
    this.alarm = undefined
  }

  private get isConnecting(): boolean {
    return this.link.connectingUntil > now(this.link.clock)
  }

  /**
   * Redis answers what comes together all at once, so it and this process would take turns at waiting. If half goes a
   * moment later, each has a half to work on from then on.
   */
  private start(): void {
    const { length } = this.unsent
    if (length < 2 * largestCall || this.trips.first !== undefined) return this.flush(length)
    this.flush(length >> 1)
    Effect.runFork(Effect.map(afterClientHasWritten, () => this.flush(this.unsent.length)))
  }

  private flush(count: number): void {
    const jobs = this.unsent.splice(0, count)
    for (const { request } of jobs) request.onSent?.()
    let call: Array<Job> = []
    for (const job of jobs) {
      if (typeof job.request.script === "string") continue
      if (call.length > 0 && !(this.link.mixesKeys && call.length < largestCall && goTogether(call[0]!, job))) {
        this.dispatch(call)
        call = []
      }
      call.push(job)
    }
    if (call.length > 0) this.dispatch(call)
    // Plain commands go last, so that they do not part the scripts.
    for (const job of jobs) if (typeof job.request.script === "string") this.dispatch([job])
  }

  private dispatch(jobs: ReadonlyArray<Job>): void {
    const trip: RoundTrip = {
      jobs,
      sentAt: now(this.link.clock),
      over: false,
      previous: undefined,
      next: undefined
    }
    if (this.trips.first === undefined) this.silentSteps = -1
    this.trips.append(trip)
    this.underWay += jobs.length
    this.watch()
    this.evaluate(trip)
  }

  private evaluate(trip: RoundTrip): void {
    const { clock, evaluator, timeout } = this.link
    const requests = trip.jobs.map(({ request }) => request)
    const { args, evenIfLate, script } = requests[0]!
    const sent = now(clock)
    const keys: Array<string> = []
    for (const request of requests) keys.push(...request.keys)
    const replied = (reply: unknown): void => this.replied(trip, sent, reply)
    const failed = (error: unknown): void => this.failed(trip, error)
    if (typeof script === "string") return evaluator.command([script, ...keys, ...args.map(String)], replied, failed)
    const patience = timeout + millisEach * this.underWay
    const deadline = evenIfLate || this.offset === undefined ? 0 : Math.ceil(sent + this.offset + patience)
    evaluator.run(script, keys, [String(deadline), ...script.pack(requests)], replied, failed)
  }

  private replied(trip: RoundTrip, sent: number, raw: unknown): void {
    this.silentSteps = -1
    this.answeredUpTo = Math.max(this.answeredUpTo, sent)
    if (trip.over) return
    const { script } = trip.jobs[0]!.request
    if (script === "SET") return this.end(trip, () => [0])
    if (!Array.isArray(raw)) return this.end(trip, () => new Error(unreadable))
    if (script === "MGET") return this.end(trip, () => [0, ...raw.map((value) => textOf(value) ?? "")])
    const micros = numberOf(raw[0])
    if (Number.isNaN(micros)) return this.end(trip, () => new Error(unreadable))
    this.offset = micros / 1000 - sent
    // Too late by Redis's clock, yet we are still waiting. The script did nothing.
    if (raw.length === 1) return this.evaluate(trip)
    this.end(trip, (index) => replyOf(script, micros, script.unpack(raw, index)))
  }

  private failed(trip: RoundTrip, error: unknown): void {
    if (trip.over) return
    const text = errorReplyIn(error)
    if (text === undefined) {
      if (!this.isConnecting) return this.fail(error)
      trip.error = error
      const { clock, context } = this.link
      const time = now(clock)
      return void setAlarm(context, clock, time, time + 50, () => trip.over || this.evaluate(trip))
    }
    this.silentSteps = -1
    if (!text.startsWith("CROSSSLOT") || trip.jobs.length === 1)
      return this.end(trip, () => new Error(text, { cause: error }))
    // A proxy in front of several servers.
    this.link.mixesKeys = false
    this.remove(trip)
    for (const job of trip.jobs) this.dispatch([job])
  }

  private remove(trip: RoundTrip): void {
    trip.over = true
    this.trips.remove(trip)
    this.underWay -= trip.jobs.length
  }

  private end(trip: RoundTrip, outcomeOf: (index: number) => Reply | Error | undefined): void {
    this.remove(trip)
    trip.jobs.forEach(({ settle }, index) => settle(outcomeOf(index)))
  }

  private fail(cause: unknown): void {
    if (this.outage === undefined) {
      this.outage = { cause }
      this.link.onHealthChange()
    }
    for (const trip of this.trips.toArray()) if (!trip.over) this.end(trip, () => undefined)
  }

  /** While a slot migrates, Redis refuses a request with several keys, and a cluster client may go on trying in silence. */
  private giveUpOnMigrating(oldest: RoundTrip): void {
    const hasKeys = ({ jobs }: RoundTrip): boolean => jobs[0]!.request.keys.length > 1
    if (!hasKeys(oldest)) return
    if (this.answeredUpTo <= oldest.sentAt) return this.link.check(this)
    const before = Math.min(this.answeredUpTo, now(this.link.clock) - this.link.timeout)
    for (const trip of this.trips.toArray()) {
      if (!trip.over && hasKeys(trip) && trip.sentAt < before)
        this.end(trip, () => new Error("TRYAGAIN Later requests were answered first"))
    }
  }

  /** The alarm stays set when the last request ends: the next would only set it again. */
  private watch(): void {
    if (this.alarm !== undefined) return
    const { clock, context, timeout } = this.link
    const time = now(clock)
    // A fresh alarm times a whole step. One that is already set has only part of a step left, which does not count.
    this.silentSteps = Math.max(0, this.silentSteps)
    this.alarm = setDeadline(context, clock, time, time + timeout / steps, () => {
      this.alarm = undefined
      const oldest = this.trips.first
      if (oldest === undefined) return
      const late = (): Error => new Cause.TimeoutError(`Redis did not answer within ${timeout} ms`)
      const allowed = steps + Math.floor((steps * transferOf(oldest.jobs[0]!.request)) / timeout)
      if (++this.silentSteps >= allowed && !this.isConnecting) return this.fail(oldest.error ?? late())
      // Others are answered, so this one was lost.
      if (now(clock) - oldest.sentAt > Math.max(10_000, 10 * timeout)) this.end(oldest, late)
      else if (!this.link.mixesKeys) this.giveUpOnMigrating(oldest)
      this.watch()
    })
  }
}
