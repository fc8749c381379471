/** The counting semaphore with a bounded queue that rate limiters and bulkheads share. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import { type Queued, WaitQueue } from "../../algorithms/waitQueue.ts"
import type { BulkheadRejected, Source } from "../../core/Errors.ts"
import { type Alarm, setAlarm } from "../../core/internal/alarm.ts"
import { type AnyEffect, deadlineOf } from "../../core/internal/ambient.ts"
import type { Call, Step } from "../../core/internal/call.ts"
import { OnFiber } from "../../core/internal/onFiber.ts"
import { instant, now } from "../../core/internal/time.ts"
import type { QueueSettings } from "./queueOptions.ts"

export type Refusal = BulkheadRejected["reason"]

/** One call's claim, and as an Effect its way through the gate. `held` turns true in the very step that takes its permits. */
export class Pass extends OnFiber {
  readonly call: Call
  readonly source: Source
  readonly next: Step
  held = false
  /** What a shared store said to it. */
  answer: unknown = undefined
  private readonly gate: Gate

  constructor(gate: Gate, call: Call, source: Source, next: Step) {
    super()
    this.gate = gate
    this.call = call
    this.source = source
    this.next = next
  }

  run(): AnyEffect {
    return this.gate.enter(this)
  }
}

export interface Waiter extends Queued<Waiter> {
  readonly pass: Pass
  readonly context: Context.Context<never>
  /** When it will have left the queue unserved, by `maxWait` or by a timeout around it. */
  readonly leavesAt: number
  readonly resume: (effect: Effect.Effect<void, unknown>) => void
  waiting: boolean
  alarm: Alarm | undefined
}

/** Resuming a waiter runs it on the spot. After this many in a chain, each freed by the last, others get a turn. */
const longestChain = 32

export abstract class Gate {
  abstract options: QueueSettings
  /** Exists only while somebody waits. */
  protected queue: WaitQueue<Waiter> | undefined = undefined
  private waking: Array<() => void> | undefined = undefined
  private wakingNow = false
  private turnAlarm: Alarm | undefined = undefined

  /** The highest cost that can ever be granted. */
  protected abstract capacity(): number
  protected abstract tryTake(pass: Pass): boolean
  protected abstract refuse(pass: Pass, reason: Refusal): Effect.Effect<never, unknown>

  protected rankOf(_call: Call): number {
    return 0
  }

  /** A wait that the call cannot undercut unless others give up theirs. */
  protected leastWait(_pass: Pass, _time: number): number {
    return 0
  }

  /** Called when `waiter` joins the queue, and with `undefined` when the queue changes in any way not foreseen. */
  protected onQueueChange(_waiter: Waiter | undefined): void {}

  /** Called after each round of serving, with the waiter whose turn is next. */
  protected onBlocked(_next: Waiter | undefined): void {}

  /** Calls `ring` at `at`, when the turn of `next` comes, in place of any earlier such call. */
  protected awaitTurn(next: Waiter, time: number, at: number, ring: () => void): void {
    if (this.turnAlarm !== undefined && Math.abs(this.turnAlarm.at - at) < instant) return
    this.awaitNoTurn()
    if (at === Infinity) return
    this.turnAlarm = setAlarm(next.context, next.pass.call.clock, time, at, () => {
      this.turnAlarm = undefined
      ring()
    })
  }

  private awaitNoTurn(): void {
    this.turnAlarm?.cancel()
    this.turnAlarm = undefined
  }

  enter(pass: Pass): AnyEffect {
    const { call, next } = pass
    if (!(call.cost >= 0)) return this.refuse(pass, "InvalidCost")
    if (call.cost > this.capacity()) return this.refuse(pass, "CostTooHigh")
    if (this.queue === undefined) {
      if ((pass.held = this.tryTake(pass))) return next(call)
      if (this.options.queueLimit === 0) return this.refuse(pass, "LimitReached")
    }
    return Effect.flatMap(this.wait(pass), () => next(call))
  }

  /** Serves the queue as far as the permits go. */
  protected drain(): void {
    this.serve()
    this.wake()
  }

  /** Callers are often interrupted together, one after another. The next in line must not start work in between. */
  protected drainAfterInterruption(): void {
    this.serve()
    this.wakeSoon()
  }

  private wait(pass: Pass): Effect.Effect<void, unknown> {
    return Effect.callback((resume) => {
      // A timer can be late, and the newcomer must not be judged by a queue that is overdue.
      this.serve()
      const verdict = this.verdict(pass)
      const waiter = verdict === "Wait" ? this.enqueue(pass, resume) : undefined
      if (verdict !== "Wait") resume(verdict === "Go" ? Effect.void : this.refuse(pass, verdict))
      this.wake()
      return waiter && Effect.sync(() => this.withdraw(waiter))
    })
  }

  /** With `"Go"` the permits are taken. */
  private verdict(pass: Pass): "Go" | "Wait" | Refusal {
    const { call } = pass
    const { cost } = call
    const { maxWait, queueLimit, queueOrder } = this.options
    const rank = this.rankOf(call)
    if (cost === 0 || (this.queue?.wouldLead(rank, queueOrder) ?? true)) {
      if ((pass.held = this.tryTake(pass))) {
        if (this.queue !== undefined) this.onQueueChange(undefined)
        return "Go"
      }
    }
    if (!(this.queue?.hasRoom(cost, rank, queueOrder, queueLimit) ?? cost <= queueLimit)) return "QueueFull"
    const time = now(call.clock)
    const deadline = deadlineOf(call)
    const wait = Math.min(maxWait, deadline) === Infinity ? 0 : this.leastWait(pass, time)
    return maxWait === 0 || wait - maxWait >= instant || time + wait >= deadline ? "WaitTooLong" : "Wait"
  }

  private enqueue(pass: Pass, resume: Waiter["resume"]): Waiter {
    const { call } = pass
    const { maxWait, queueLimit, queueOrder } = this.options
    const time = now(call.clock)
    const { context } = Fiber.getCurrent()!
    const waiter: Waiter = {
      pass,
      context,
      resume,
      cost: call.cost,
      rank: this.rankOf(call),
      leavesAt: Math.min(time + maxWait, deadlineOf(call)),
      waiting: true,
      alarm: undefined,
      previous: undefined,
      next: undefined
    }
    const queue = (this.queue ??= new WaitQueue())
    queue.add(waiter)
    this.onQueueChange(waiter)
    if (maxWait !== Infinity) {
      waiter.alarm = setAlarm(context, call.clock, time, time + maxWait, () => {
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

  private withdraw(waiter: Waiter): void {
    if (waiter.waiting) this.dismiss(waiter, undefined)
    this.drainAfterInterruption()
  }

  /** Takes a waiter out of the queue. It hears of that at the next `drain`. */
  protected dismiss(waiter: Waiter, reason: Refusal | undefined): void {
    this.unlink(waiter)
    this.onQueueChange(undefined)
    if (reason === undefined) return
    this.later(() => waiter.resume(Effect.suspend(() => this.refuse(waiter.pass, reason))))
  }

  private unlink(waiter: Waiter): void {
    waiter.waiting = false
    waiter.alarm?.cancel()
    this.queue!.remove(waiter)
    if (this.queue!.length === 0) this.queue = undefined
  }

  private serve(): void {
    while (this.queue !== undefined) {
      const waiter = this.queue.next(this.options.queueOrder)!
      try {
        if (waiter.cost > this.capacity()) this.dismiss(waiter, "CostTooHigh")
        else if ((waiter.pass.held = this.tryTake(waiter.pass))) this.letGo(waiter, Effect.void)
        else return this.onBlocked(waiter)
      } catch (defect) {
        // A user's algorithm threw. That is the defect of the call whose turn it was, not of whoever is serving.
        this.letGo(waiter, Effect.die(defect))
      }
    }
    this.awaitNoTurn()
    this.onBlocked(undefined)
  }

  private letGo(waiter: Waiter, outcome: Effect.Effect<void>): void {
    this.unlink(waiter)
    this.later(() => waiter.resume(outcome))
  }

  // Waiters are resumed only once the state is whole again, since they run at once and may come straight back.
  private later(resume: () => void): void {
    ;(this.waking ??= []).push(resume)
  }

  private wake(): void {
    if (this.wakingNow) return
    this.wakingNow = true
    for (let chain = 0; this.waking !== undefined && chain < longestChain; chain++) {
      const batch = this.waking
      this.waking = undefined
      for (const resume of batch) resume()
    }
    this.wakingNow = false
    this.wakeSoon()
  }

  private wakeSoon(): void {
    if (this.waking === undefined) return
    const later = Effect.andThen(
      Effect.yieldNow,
      Effect.sync(() => this.wake())
    )
    Effect.runForkWith(Fiber.getCurrent()?.context ?? Context.empty())(later)
  }
}
