/** The calls that draw on the same quotas: one estimator, and the queue that it serves. */
import * as Effect from "effect/Effect"
import { instant } from "../../../algorithms/instant.ts"
import { Estimator } from "../../../algorithms/quota/estimator.ts"
import { type Flight, type Load, noLoad, plus } from "../../../algorithms/quota/traffic.ts"
import { deadlineOf, priorities } from "../../../kernel/call/ambient.ts"
import type { Call } from "../../../kernel/call/call.ts"
import { rejection } from "../../../kernel/call/report.ts"
import { RateLimiterRejected } from "../../../kernel/errors/errors.ts"
import { now } from "../../../kernel/runtime/time.ts"
import { Claim, type PermitStore } from "../../../kernel/semaphore/permits.ts"
import { rateLimited } from "../../../kernel/semaphore/refusals.ts"
import { type QueuePolicy, type Refusal, Semaphore, type Waiter } from "../../../kernel/semaphore/semaphore.ts"
import type { PacingSettings } from "./options.ts"
import { QuotaScope } from "./quotaScope.ts"
import type { Subject } from "./subject.ts"

/** A call as pacing sees it. Its `cost` is 1, so that the queue is counted in calls. */
export interface PacedCall extends Call {
  readonly load: Load
  readonly arrivedAt: number
  /** Until when it may be held back on a guess. */
  readonly heldUntil: number
  readonly subject: () => Subject
  /** Whether an earlier call had its credential. */
  readonly isRegular: () => boolean
  /** Its stay in a lane has ended in a refusal that is not the last word, so it is to queue again. */
  isSentBack: boolean
}

// Only a pacer puts calls into a lane.
export const paced = (call: Call): PacedCall => call as PacedCall

const ranksPerPriority = 4

const lowestRankOf = ({ priority }: Call): number => ranksPerPriority * priorities.indexOf(priority)

/** So short a hold only spreads the calls, and is no reason for a balancer to leave its target. */
const worthStaying = 250

export class Lane implements QueuePolicy<Flight>, PermitStore<Flight> {
  readonly options: PacingSettings
  readonly estimator: Estimator
  readonly semaphore: Semaphore<Flight>
  readonly scope = new QuotaScope()
  private waiting = noLoad
  /** How long the queue was held when its waiters were last asked whether they can wait so long. */
  private reviewedUntil = -Infinity

  constructor(options: PacingSettings, firstBurst: number) {
    this.options = options
    this.estimator = new Estimator(options, firstBurst)
    this.semaphore = new Semaphore(this, this)
  }

  capacity(): number {
    return 1
  }

  take(call: Call): Flight | undefined {
    const time = now(call.clock)
    const isProbe = this.turnAt(call, time) - time >= instant
    if (isProbe && this.probeAt(call, time) - time >= instant) return undefined
    return this.estimator.send(time, paced(call).load, call.attempt > 0, isProbe)
  }

  waitFor(call: Call, time: number): number {
    return Math.min(this.turnAt(call, time), this.probeAt(call, time)) - time
  }

  giveBack(): void {}

  refuse({ call, source }: Claim<Flight>, reason: Refusal): Effect.Effect<never, unknown> {
    // A call that has lost its place, or that `reroute` has moved, finds out anew whether there is room.
    if (reason === "Evicted") {
      paced(call).isSentBack = true
      return Effect.fail(rejection(RateLimiterRejected, { source, reason }))
    }
    const wait = this.waitBehindAll(call, now(call.clock))
    return rateLimited(call, source, this.options.onRejected, reason === "QueueFull" ? reason : "ServerQuota", wait)
  }

  /** Within a priority a retry goes first, since it has fewer tries left. */
  rankOf(call: Call): number {
    return lowestRankOf(call) + Math.min(call.attempt, ranksPerPriority - 1)
  }

  /** A call that would be sent too late to be answered in time only wastes quota. */
  maxWaitFor(call: Call, time: number): number {
    const { arrivedAt, heldUntil } = paced(call)
    const leaving = (roundTrips: number): number => deadlineOf(call) - roundTrips * this.estimator.latency - 5
    // The latency is a guess too, so it stops only a call that would take the place of another.
    const hasRivals = (this.semaphore.queue?.permitsFrom(lowestRankOf(call)) ?? 0) > call.cost
    const lastChance = Math.min(hasRivals ? leaving(1.5) : Infinity, Math.max(heldUntil, leaving(3)))
    const elsewhere = call.elsewhereIn + (this.estimator.pausedUntil > time ? 0 : worthStaying)
    return Math.max(0, Math.min(arrivedAt + Math.min(this.options.maxWait, elsewhere), lastChance) - time)
  }

  /** A call is not refused while another is finding out whether the limit holds for the likes of it. */
  leastWait(call: Call, time: number): number {
    return this.scope.isInDoubt(paced(call)) ? 0 : this.waitBehindAll(call, time)
  }

  onQueueChange(waiter: Waiter<Flight> | undefined): void {
    if (waiter === undefined) return
    if (waiter.previous === undefined) this.reviewedUntil = -Infinity
    this.waiting = paced(waiter.claim.call).load
  }

  /** Behind all but those of a lower priority. */
  waitBehindAll(call: Call, time: number): number {
    const { load } = paced(call)
    const ahead = this.semaphore.queue?.permitsFrom(lowestRankOf(call)) ?? 0
    // Those who wait are taken to be like the last of them.
    return this.estimator.allowedAt(time, plus(noLoad, this.waiting, ahead), load) - time
  }

  /** Sends back the waiters that belong elsewhere. */
  reroute(moves: (call: PacedCall) => boolean): void {
    for (const waiter of this.waiters()) if (moves(paced(waiter.claim.call))) this.semaphore.dismiss(waiter, "Evicted")
  }

  /** Whether the queue is held for longer than when this was last asked. */
  isHeldLonger(time: number): boolean {
    if (this.semaphore.queue === undefined) return false
    const heldUntil = this.estimator.allowedAt(time, noLoad, this.waiting)
    const longer = heldUntil - time > 1000 && heldUntil - this.reviewedUntil >= 1000
    if (longer) this.reviewedUntil = heldUntil
    return longer
  }

  /** Those who cannot wait so long are told at once. */
  dismissHopeless(time: number): void {
    let ahead = noLoad
    for (const waiter of this.waiters()) {
      const call = paced(waiter.claim.call)
      if (this.estimator.allowedAt(time, ahead, call.load) - waiter.leavesAt < instant) ahead = plus(ahead, call.load)
      else if (!this.scope.isInDoubt(call)) this.semaphore.dismiss(waiter, "WaitTooLong")
    }
  }

  atRest(time: number): boolean {
    return this.semaphore.queue === undefined && this.estimator.atRest(time)
  }

  private turnAt(call: Call, time: number): number {
    const { estimator } = this
    const { arrivedAt, heldUntil, load } = paced(call)
    const spread = Math.min(estimator.spreadAt(time, load), arrivedAt + this.options.maxSpread)
    const advised = Math.max(estimator.advisedAt(time, load), spread)
    const latest = advised > heldUntil ? Math.max(heldUntil, estimator.overdueAt(time, load)) : Infinity
    return Math.max(estimator.allowedAt(time, noLoad, load), Math.min(advised, latest))
  }

  private probeAt(call: Call, time: number): number {
    const { load, subject } = paced(call)
    const skew = call.clock.currentTimeMillisUnsafe() - time
    return this.estimator.probeAt(time, skew, load, this.scope.isLikeRefused(subject()))
  }

  private waiters(): ReadonlyArray<Waiter<Flight>> {
    return Array.from(this.semaphore.queue?.inOrder("oldestFirst") ?? [])
  }
}
