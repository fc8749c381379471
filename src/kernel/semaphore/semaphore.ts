/** The counting semaphore with a bounded queue that rate limiters, bulkheads and pacing share. */
import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import { instant } from "../../algorithms/instant.ts"
import { type Queued, WaitQueue } from "../../algorithms/waitQueue.ts"
import { type AnyEffect, deadlineOf } from "../call/ambient.ts"
import type { Call } from "../call/call.ts"
import { isDraining, onDraining } from "../call/drain.ts"
import { BulkheadRejected } from "../errors/errors.ts"
import { type Alarm, setAlarm, setDeadline, untilRung } from "../runtime/alarm.ts"
import { now } from "../runtime/time.ts"
import { isolatesRequests, waitingForOthers } from "../runtime/workerd.ts"
import { Claim, mustAsk, type PermitStore } from "./permits.ts"
import type { QueueSettings } from "./queueOptions.ts"
import { RemotePermits } from "./remotePermits.ts"
import { WakeUps } from "./wakeUps.ts"

export type Refusal = BulkheadRejected["reason"]

export interface Waiter<Grant> extends Queued<Waiter<Grant>> {
  readonly claim: Claim<Grant>
  readonly context: Context.Context<never>
  /** When it will have left the queue unserved, by `maxWait` or by a timeout around it. */
  readonly leavesAt: number
  readonly resume: (effect: Effect.Effect<void, unknown>) => void
  waiting: boolean
  alarm: Alarm | undefined
  /** Stops listening for a drain. */
  unlisten: (() => void) | undefined
}

/** What the strategy that owns a semaphore decides. */
export interface QueuePolicy<Grant> {
  readonly options: QueueSettings
  /** While it is set, it holds in place of `options`. */
  readonly interimQueue?: QueueSettings | undefined
  refuse(claim: Claim<Grant>, reason: Refusal): Effect.Effect<never, unknown>
  /** Higher ranks are served first. */
  rankOf?(call: Call): number
  /** In place of `maxWait`. */
  maxWaitFor?(call: Call, time: number): number
  /** A wait that the call cannot undercut unless others give up theirs. */
  leastWait?(call: Call, time: number): number
  /** Called when `waiter` joins the queue, and with `undefined` when the queue changes in any way not foreseen. */
  onQueueChange?(waiter: Waiter<Grant> | undefined): void
}

export class Semaphore<Grant> {
  /** Exists only while somebody waits. */
  queue: WaitQueue<Waiter<Grant>> | undefined = undefined
  private readonly policy: QueuePolicy<Grant>
  private readonly store: PermitStore<Grant>
  private readonly remote: RemotePermits<Grant> | undefined
  private readonly wakeUps = new WakeUps()
  private turnAlarm: Alarm | undefined = undefined

  constructor(policy: QueuePolicy<Grant>, store: PermitStore<Grant>) {
    this.policy = policy
    this.store = store
    const waiters = (): Iterable<Waiter<Grant>> => this.queue?.inOrder(this.settings.queueOrder) ?? []
    this.remote = store.remote && new RemotePermits(store, waiters, () => this.reconsider())
  }

  get queued(): number {
    return this.queue?.permits ?? 0
  }

  /** It may take the permits before it returns, so whatever gives them back must be in place. */
  enter(claim: Claim<Grant>): AnyEffect {
    const { call } = claim
    if (!(call.cost >= 0)) return this.policy.refuse(claim, "InvalidCost")
    if (call.cost > this.store.capacity()) return this.policy.refuse(claim, "CostTooHigh")
    if (this.queue !== undefined) return this.wait(claim)
    const answer = this.store.take(call, false)
    if (answer === mustAsk) return Effect.flatMap(this.remote!.askFor(claim), () => this.answered(claim))
    claim.answer = answer
    return this.answered(claim)
  }

  /** Gives the claim's permits back, if it has any, and serves the queue. */
  release({ call, grant }: Claim<Grant>, interrupted: boolean): void {
    if (grant === undefined) return
    this.store.giveBack(grant, call)
    if (this.queue === undefined) return
    this.policy.onQueueChange?.(undefined)
    this.drain(interrupted || call.hedge > 0)
  }

  /**
   * Serves the queue as far as the permits go. Callers are often `interrupted` together, one after another, and then the
   * next in line must not start work in between. Nor must the rival of a hedge that has won.
   */
  drain(interrupted: boolean = false): void {
    this.serve()
    if (interrupted) this.wakeUps.soon()
    else this.wakeUps.now()
  }

  /** For when the permits have changed in a way that nobody foresaw. */
  reconsider(): void {
    this.policy.onQueueChange?.(undefined)
    this.drain()
  }

  /** Takes a waiter out of the queue. It hears of that at the next `drain`. */
  dismiss(waiter: Waiter<Grant>, reason: Refusal): void {
    this.letGo(
      waiter,
      Effect.suspend(() => this.policy.refuse(waiter.claim, reason))
    )
    this.policy.onQueueChange?.(undefined)
  }

  private get settings(): QueueSettings {
    return this.policy.interimQueue ?? this.policy.options
  }

  private answered(claim: Claim<Grant>): AnyEffect {
    if (claim.answer !== undefined) return claim.proceed()
    const mayWait = this.queue !== undefined || this.settings.queueLimit > 0
    return mayWait ? this.wait(claim) : this.policy.refuse(claim, "LimitReached")
  }

  private wait(claim: Claim<Grant>): AnyEffect {
    const waited = Effect.callback<void, unknown>((resume) => {
      // A timer can be late, and the newcomer must not be judged by a queue that is overdue.
      this.serve()
      const verdict = this.verdict(claim)
      const waiter = verdict === "Wait" ? this.enqueue(claim, resume) : undefined
      if (verdict !== "Wait") resume(verdict === "Go" ? Effect.void : this.policy.refuse(claim, verdict))
      this.wakeUps.now()
      return waiter && Effect.sync(() => this.withdraw(waiter))
    })
    return Effect.flatMap(waited, () => {
      const { call } = claim
      // Work would start only to be interrupted if it is overdue, or a hedge whose permit comes from the attempt that has won.
      const pause = untilRung(call.clock, deadlineOf(call)) ?? (call.hedge > 0 ? Effect.yieldNow : undefined)
      return pause === undefined ? claim.proceed() : Effect.flatMap(pause, () => claim.proceed())
    })
  }

  /** With `"Go"` the claim has its answer. */
  private verdict(claim: Claim<Grant>): "Go" | "Wait" | Refusal {
    const { call } = claim
    const { cost } = call
    const { queueLimit, queueOrder } = this.settings
    const rank = this.policy.rankOf?.(call) ?? 0
    if (cost === 0 || (this.queue?.wouldLead(rank, queueOrder) ?? true)) {
      const answer = this.store.take(call, true)
      if (answer !== undefined && answer !== mustAsk) {
        claim.answer = answer
        if (this.queue !== undefined) this.policy.onQueueChange?.(undefined)
        return "Go"
      }
    }
    if (isDraining(call)) return "WaitTooLong"
    if (!(this.queue?.hasRoom(cost, rank, queueOrder, queueLimit) ?? cost <= queueLimit)) return "QueueFull"
    const isCrowded = this.queue !== undefined && this.queue.length === this.settings.maxWaiters
    if (isCrowded && this.queue!.last(queueOrder)!.rank >= rank) return "QueueFull"
    const time = now(call.clock)
    const deadline = deadlineOf(call)
    const maxWait = this.maxWaitFor(call, time)
    const wait = Math.min(maxWait, deadline) === Infinity ? 0 : (this.policy.leastWait?.(call, time) ?? 0)
    return maxWait === 0 || wait - maxWait >= instant || time + wait >= deadline ? "WaitTooLong" : "Wait"
  }

  private enqueue(claim: Claim<Grant>, resume: Waiter<Grant>["resume"]): Waiter<Grant> {
    const { call } = claim
    const { queueLimit, queueOrder } = this.settings
    const time = now(call.clock)
    const maxWait = this.maxWaitFor(call, time)
    const { context } = Fiber.getCurrent()!
    const waiter: Waiter<Grant> = {
      claim,
      context,
      resume: waitingForOthers(resume, () => this.drain()),
      cost: call.cost,
      rank: this.policy.rankOf?.(call) ?? 0,
      leavesAt: Math.min(time + maxWait, deadlineOf(call)),
      waiting: true,
      alarm: undefined,
      unlisten: undefined,
      previous: undefined,
      next: undefined
    }
    const queue = (this.queue ??= new WaitQueue())
    if (queue.length === this.settings.maxWaiters) this.dismiss(queue.last(queueOrder)!, "Evicted")
    queue.add(waiter)
    this.policy.onQueueChange?.(waiter)
    if (call.drains.length > 0) waiter.unlisten = onDraining(call, () => this.turnAway())
    if (maxWait !== Infinity) {
      waiter.alarm = setDeadline(context, call.clock, time, time + maxWait, () => {
        // Permits that come at the very last moment are in time.
        this.serve()
        if (waiter.waiting) this.dismiss(waiter, "WaitTooLong")
        this.drain()
      })
    }
    // `hasRoom` has made sure that all who must go would have been served after the newcomer.
    for (let last; (last = queue.excess(queueOrder, queueLimit)) && last !== waiter;) this.dismiss(last, "Evicted")
    this.serve()
    return waiter
  }

  /** All who are drained go together, or the place that one leaves could let the next one start. */
  private turnAway(): void {
    const waiters = [...(this.queue?.inOrder(this.settings.queueOrder) ?? [])]
    for (const waiter of waiters) if (isDraining(waiter.claim.call)) this.dismiss(waiter, "WaitTooLong")
    this.drain(true)
  }

  private maxWaitFor(call: Call, time: number): number {
    return this.policy.maxWaitFor?.(call, time) ?? this.settings.maxWait
  }

  private withdraw(waiter: Waiter<Grant>): void {
    if (waiter.waiting) {
      this.unlink(waiter)
      this.policy.onQueueChange?.(undefined)
    }
    waiter.resume(Effect.void)
    this.drain(true)
  }

  private serve(): void {
    while (this.queue !== undefined) {
      const waiter = this.queue.next(this.settings.queueOrder)!
      try {
        if (!this.tryToServe(waiter)) return
      } catch (defect) {
        // A user's algorithm threw. That is the defect of the call whose turn it was, not of whoever is serving.
        this.letGo(waiter, Effect.die(defect))
      }
    }
    this.awaitTurn(undefined)
  }

  /** Whether the waiter has left the queue. */
  private tryToServe(waiter: Waiter<Grant>): boolean {
    const { claim } = waiter
    if (waiter.cost > this.store.capacity()) {
      this.dismiss(waiter, "CostTooHigh")
      return true
    }
    const answer = claim.answer ?? this.store.take(claim.call, true)
    if (answer === mustAsk) this.remote!.askForQueue()
    else if (answer === undefined) this.awaitTurn(waiter)
    else {
      claim.answer = answer
      this.letGo(waiter, Effect.void)
    }
    return !waiter.waiting
  }

  /** Sets the alarm for the turn of `next`, in place of any earlier one. */
  private awaitTurn(next: Waiter<Grant> | undefined): void {
    const call = next?.claim.call
    const time = call === undefined ? 0 : now(call.clock)
    const at =
      call === undefined
        ? Infinity
        : time + Math.min(this.store.waitFor(call, time), this.store.trustedFor?.(time) ?? Infinity)
    if (this.turnAlarm !== undefined && Math.abs(this.turnAlarm.at - at) < instant) return
    this.turnAlarm?.cancel()
    this.turnAlarm = undefined
    // Where requests are isolated, the alarm would belong to whichever is serving. There the waiters poll.
    if (next === undefined || at === Infinity || isolatesRequests) return
    const { clock } = next.claim.call
    this.turnAlarm = setAlarm(next.context, clock, time, at, () => {
      this.turnAlarm = undefined
      // A timer that was late has put off everyone behind.
      if (now(clock) - at >= instant) this.reconsider()
      else this.drain()
    })
  }

  private letGo(waiter: Waiter<Grant>, outcome: Effect.Effect<void, unknown>): void {
    this.unlink(waiter)
    this.wakeUps.add(() => waiter.resume(outcome))
  }

  private unlink(waiter: Waiter<Grant>): void {
    waiter.waiting = false
    waiter.alarm?.cancel()
    waiter.unlisten?.()
    this.queue!.remove(waiter)
    if (this.queue!.length === 0) this.queue = undefined
  }
}
