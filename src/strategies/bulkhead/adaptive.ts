/** A bulkhead that feeds the latency of its calls to an `AdaptiveLimit`. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { AdaptiveLimit, type Bounds, type TimedCall } from "../../algorithms/adaptiveLimit/adaptiveLimit.ts"
import { StandingQueue } from "../../algorithms/adaptiveLimit/standingQueue.ts"
import { tuning, within } from "../../algorithms/adaptiveLimit/tuning.ts"
import { KeyShares, reserveOf } from "../../algorithms/keyShares.ts"
import { deadlineOf, priorities } from "../../kernel/call/ambient.ts"
import { type Call, type Step, whenDone } from "../../kernel/call/call.ts"
import { tell } from "../../kernel/call/report.ts"
import type { Source } from "../../kernel/errors/errors.ts"
import { failureOf, isTimeout } from "../../kernel/outcome/outcome.ts"
import { instant, now } from "../../kernel/runtime/time.ts"
import type { Claim } from "../../kernel/semaphore/permits.ts"
import type { QueueSettings } from "../../kernel/semaphore/queueOptions.ts"
import type { Refusal } from "../../kernel/semaphore/semaphore.ts"
import { type Core, sourceOf } from "../../kernel/strategy/core.ts"
import { BulkheadCore } from "./core.ts"
import type { AdaptiveSettings } from "./options.ts"
import { type BulkheadStore, unit, unitsOf } from "./store.ts"

const timedOut = (call: Call, exit: Exit.Exit<unknown, unknown>, time: number): boolean => {
  if (exit._tag === "Success") return false
  if (isTimeout(failureOf(exit.cause)?.error)) return true
  // A timeout outside the bulkhead arrives as an interruption. A caller's deadline may be of any length.
  for (let deadline = call.deadline; deadline !== undefined; deadline = deadline.outer) {
    if (!deadline.isCallers && deadline.at - time < instant) return Cause.hasInterrupts(exit.cause)
  }
  return false
}

/** Whether it is a server's handler, or is called by one. */
const isServing = ({ inbound, traits }: Call): boolean => (inbound ?? traits?.delivery) !== undefined

/** A grant is the units that were taken. */
class AdaptivePermits implements BulkheadStore<number> {
  readonly estimate: AdaptiveLimit
  bounds: Bounds
  readonly shares = new KeyShares()
  private readonly heldByRank = [0, 0, 0, 0]
  /** Streams that have their first item, and responses that are being sent, tell nothing more of latency, so they count towards `max` alone. */
  private readonly flowing = new Set<Call>()
  private flowingUnits = 0

  constructor(bounds: Bounds) {
    this.bounds = bounds
    this.estimate = new AdaptiveLimit(bounds)
  }

  get limit(): number {
    return this.estimate.limit
  }

  get inUse(): number {
    return (this.heldFrom(0) + this.flowingUnits) / unit
  }

  get awaited(): number {
    return this.heldFrom(0) / unit
  }

  capacity(): number {
    return this.bounds.max
  }

  /**
   * A call competes only with its equals and betters. Lower ones that are running do not hold it up: the limit is an
   * estimate, and they soon make way, since none of them is admitted while the total is over it.
   */
  take(call: Call): number | undefined {
    const units = unitsOf(call)
    const rank = priorities.indexOf(call.priority)
    const rivals = this.heldFrom(rank)
    const limit = this.limit * (call.priority === "critical" ? 3 : this.shares.isLight(call.key, this.limit) ? 2 : 1)
    // With no rival a call always fits, also when the limit has shrunk below its cost.
    const hasRoom = rivals === 0 || rivals + units <= limit * unit || this.isTrial(call)
    const { max } = this.bounds
    const most = this.shares.isHeavy(call.key, call.cost, max) ? max - reserveOf(max) : max
    const fits = hasRoom && this.heldFrom(0) + this.flowingUnits + units <= most * unit
    if (units > 0 && !fits) return undefined
    this.heldByRank[rank]! += units
    return units
  }

  waitFor(): number {
    return Infinity
  }

  giveBack(units: number, call: Call): void {
    if (this.flowing.delete(call)) this.flowingUnits -= units
    else this.heldByRank[priorities.indexOf(call.priority)]! -= units
  }

  startFlowing(call: Call): void {
    this.giveBack(unitsOf(call), call)
    this.flowing.add(call)
    this.flowingUnits += unitsOf(call)
  }

  refresh(): Effect.Effect<void> {
    return Effect.void
  }

  setLimit(limit: number): void {
    this.estimate.reset(this.bounds, limit)
  }

  atRest(): boolean {
    return this.inUse === 0
  }

  private isTrial(call: Call): boolean {
    return this.estimate.isStalled && this.estimate.takeTrial(now(call.clock))
  }

  private heldFrom(rank: number): number {
    return this.heldByRank.reduce((sum, amount, other) => (other >= rank ? sum + amount : sum), 0)
  }
}

/** Newest first, so that if it is an overload after all, the calls that are served have hardly waited. */
const growthQueue: QueueSettings = { queueLimit: 10_000, queueOrder: "newestFirst", maxWait: tuning.wait.most }

/** Under congestion a queue lasts only while it can be worked off, and then no call waits longer than it must. */
const boundedQueue: QueueSettings = { ...growthQueue, queueOrder: "oldestFirst" }

export class AdaptiveBulkhead extends BulkheadCore {
  override readonly kind = "adaptiveBulkhead"
  declare protected readonly store: AdaptivePermits
  private waitsForGrowth: boolean
  private readonly standingQueue = new StandingQueue()

  constructor(name: string | undefined, { waitsForGrowth, ...options }: AdaptiveSettings) {
    super(name, options, new AdaptivePermits(options))
    this.shares = this.store.shares
    this.waitsForGrowth = waitsForGrowth
  }

  get interimQueue(): QueueSettings | undefined {
    if (!this.waitsForGrowth) return undefined
    return this.store.estimate.isCongested ? boundedQueue : growthQueue
  }

  maxWaitFor(call: Call, time: number): number {
    if (!this.waitsForGrowth) return this.options.maxWait
    const { mayGrow, roundTrip } = this.store.estimate
    // Until the first round has ended, the calls may be of any length.
    const longest = roundTrip === 0 ? tuning.wait.most : within(2 * roundTrip, tuning.wait)
    return mayGrow || !this.isOverloaded(time) ? Math.min(longest, (deadlineOf(call) - time) / 2) : 0
  }

  override link(next: Step, pipeline: string | undefined): Step {
    const source = sourceOf(this, pipeline)
    return super.link((call) => {
      const sample = this.store.estimate.begin(this.store.awaited, call.operation, now(call.clock))
      return whenDone(next(call), (exit) => {
        this.learn(call, source, sample, exit)
        if ((call.traits?.opening ?? call.traits?.delivery) === undefined || exit._tag === "Failure") return
        this.store.startFlowing(call)
        this.semaphore.drain(true)
      })
    }, pipeline)
  }

  override retune(fresh: this): Core {
    this.options = fresh.options
    this.waitsForGrowth = fresh.waitsForGrowth
    this.store.bounds = fresh.store.bounds
    this.setLimit(this.store.limit)
    return this
  }

  /** A user who asked for no queue hears of none. */
  override refuse(claim: Claim<unknown>, reason: Refusal): Effect.Effect<never, unknown> {
    const hidden = this.waitsForGrowth && reason !== "CostTooHigh" && reason !== "InvalidCost"
    if (hidden) this.standingQueue.refuse(now(claim.call.clock), this.store.estimate.roundTrip)
    return super.refuse(claim, hidden ? "LimitReached" : reason)
  }

  /** Here light keys may pass the limit instead, and the reserve is kept below `max`. */
  protected override isReservedFrom(): boolean {
    return false
  }

  private isOverloaded(time: number): boolean {
    return this.store.estimate.isStalled || this.standingQueue.isStanding(time)
  }

  /** Other failures and interruptions say nothing of latency: a dependency that refuses quickly is not a fast one. */
  private learn(call: Call, source: Source, sample: TimedCall, exit: Exit.Exit<unknown, unknown>): void {
    const { estimate } = this.store
    const time = now(call.clock)
    const timeout = timedOut(call, exit, time)
    // If callers left before every slow answer, the limit would see only the quick ones. A short deadline never lasts this long.
    const isOverdue = estimate.roundTrip > 0 && time - sample.start > tuning.overdue * estimate.roundTrip
    const isLeftLate = isOverdue && Exit.hasInterrupts(exit) && isServing(call)
    if (exit._tag === "Failure" && !timeout && !isLeftLate)
      return estimate.withdraw(sample, failureOf(exit.cause) !== undefined)
    const { queue } = this.semaphore
    const from = estimate.limit
    estimate.end(sample, timeout, queue !== undefined, time, call.clock.currentTimeMillisUnsafe())
    const to = estimate.limit
    if (to !== from) tell(call, source, { _tag: "LimitChanged", from, to, reason: estimate.reasonFor(from) })
    if (!this.waitsForGrowth) return
    this.standingQueue.serve(queue?.length ?? 0, estimate, time)
    if (queue === undefined || !estimate.isCongested || !this.isOverloaded(time)) return
    for (const waiter of Array.from(queue.inOrder("oldestFirst"))) this.semaphore.dismiss(waiter, "LimitReached")
    this.semaphore.drain(true)
  }
}
