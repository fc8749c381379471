/** The gate of one key, which opens as its ledger allows. */
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type { Source } from "../../core/Errors.ts"
import type * as Event from "../../core/Event.ts"
import type { Call, Step } from "../../core/internal/call.ts"
import { type Core, sourceOf } from "../../core/internal/core.ts"
import type { Readings } from "../../core/internal/observer.ts"
import { type Hook, report } from "../../core/internal/report.ts"
import { instant, now } from "../../core/internal/time.ts"
import { Gate, Pass, type Refusal, type Waiter } from "../../strategies/internal/gate.ts"
import { refusal } from "../../strategies/internal/limiter.ts"
import type { QueueSettings } from "../../strategies/internal/queueOptions.ts"
import type { SharedPause } from "../../strategies/internal/store.ts"
import { type Ending, Ledger, type Ticket } from "./ledger.ts"
import type { Limits, Stated } from "./quotaHeaders.ts"
import { isQuotaRefusal, isServerFault, limitsOf, outcomeOf, replyIn, wasNeverSent } from "./replies.ts"

export interface PacerSettings extends QueueSettings {
  readonly lowQuota: number
  readonly maxPause: number
  readonly onQuotaLow: Hook<Event.QuotaLow, unknown> | undefined
  readonly onRejected: Hook<Event.RateLimited, unknown> | undefined
}

const silence: Limits = { retryAfter: undefined, quotas: [] }

const endingOf = (exit: Exit.Exit<unknown, unknown>, wallTime: number): Ending => {
  const outcome = outcomeOf(exit)
  const reply = replyIn(outcome)
  if (reply === undefined) return { limits: silence, verdict: wasNeverSent(outcome) ? "unsent" : "unsure" }
  const limits = limitsOf(reply, wallTime)
  // On a 202 or a redirect, `Retry-After` is about that one resource.
  if (!isQuotaRefusal(reply) && !isServerFault(reply))
    return { limits: { ...limits, retryAfter: undefined }, verdict: "served" }
  return { limits, verdict: reply.status >= 500 ? "unsure" : "refused" }
}

export class Pacer extends Gate implements Core {
  readonly kind = "pacing"
  readonly name: string
  readonly options: PacerSettings
  private readonly ledger: Ledger
  private readonly shared: SharedPause | undefined
  private readonly tickets = new Map<Pass, Ticket>()
  /** How long the queue was held when its waiters were last asked whether they can wait so long. */
  private reviewedUntil = -Infinity

  constructor(name: string, options: PacerSettings, shared: SharedPause | undefined) {
    super()
    this.name = name
    this.options = options
    this.ledger = new Ledger(options.lowQuota, options.maxPause)
    this.shared = shared
  }

  link(next: Step, pipeline: string | undefined): Step {
    const source = sourceOf(this, pipeline)
    return (call) => {
      const pass = new Pass(this, call, source, next)
      let low: ReadonlyArray<Stated> = []
      const paced = Effect.onExitPrimitive(pass, (exit) => {
        const settled = this.settle(pass, exit)
        low = settled.low
        return settled.pause > 0 ? this.shared?.extend(settled.pause) : undefined
      })
      // Unlike the settling, the hook can be interrupted.
      return Effect.onExitPrimitive(paced, () => (low.length === 0 ? undefined : this.warn(call, source, low)), true)
    }
  }

  limits(time: number): Limits {
    const paused = this.informed(time).pausedUntil - time
    return { retryAfter: paused < instant ? undefined : paused, quotas: this.ledger.quotas(time) }
  }

  readings(time: number): Readings {
    return { quotaRemaining: this.ledger.lowest(time), queued: this.queued }
  }

  atRest(time: number): boolean {
    return this.ledger.pausedUntil <= time && this.ledger.quotas(time).length === 0
  }

  protected capacity(): number {
    return Number.MAX_SAFE_INTEGER
  }

  protected tryTake(pass: Pass): boolean {
    const { clock, cost } = pass.call
    const time = now(clock)
    if (this.informed(time).sendAt(time, cost) - time >= instant) return false
    this.tickets.set(pass, this.ledger.send(time, cost))
    return true
  }

  protected refuse(pass: Pass, reason: Refusal): Effect.Effect<never, unknown> {
    const { call, source } = pass
    const { onRejected } = this.options
    if (reason === "InvalidCost" || reason === "CostTooHigh")
      return refusal(call, source, onRejected, reason, undefined)
    const wait = this.leastWait(pass, now(call.clock))
    return refusal(call, source, onRejected, reason === "QueueFull" ? reason : "ServerQuota", wait)
  }

  protected override leastWait({ call }: Pass, time: number): number {
    return this.informed(time).turnAt(time, this.queued, call.cost) - time
  }

  protected override onBlocked(next: Waiter | undefined): void {
    if (next === undefined) {
      this.reviewedUntil = -Infinity
      return
    }
    const { clock } = next.pass.call
    const time = now(clock)
    this.awaitTurn(next, time, this.ledger.sendAt(time, next.cost), () => this.review(now(clock)))
  }

  private get queued(): number {
    return this.queue?.permits ?? 0
  }

  /** The ledger, with the pause that other processes have met. */
  private informed(time: number): Ledger {
    if (this.shared !== undefined) this.ledger.pause(time, this.shared.remaining())
    return this.ledger
  }

  /** Serves the queue. If it is now held for longer, those who cannot wait so long are told at once. */
  private review(time: number, interrupted: boolean = false): void {
    if (this.queue === undefined) return
    const heldUntil = this.informed(time).turnAt(time, 0, 1)
    if (heldUntil > time && heldUntil - this.reviewedUntil >= instant) {
      this.reviewedUntil = heldUntil
      let ahead = 0
      for (const waiter of Array.from(this.queue.inOrder("oldestFirst"))) {
        if (this.ledger.turnAt(time, ahead, waiter.cost) - waiter.leavesAt < instant) ahead += waiter.cost
        else this.dismiss(waiter, "WaitTooLong")
      }
    }
    if (interrupted) this.drainAfterInterruption()
    else this.drain()
  }

  private settle(pass: Pass, exit: Exit.Exit<unknown, unknown>): { low: ReadonlyArray<Stated>; pause: number } {
    const ticket = this.tickets.get(pass)
    if (ticket === undefined) return { low: [], pause: 0 }
    this.tickets.delete(pass)
    const { call } = pass
    const time = now(call.clock)
    let ending: Ending = { limits: silence, verdict: "unsure" }
    let low: ReadonlyArray<Stated>
    // The response is the user's object. If reading it throws, the request has still ended.
    try {
      ending = endingOf(exit, call.clock.currentTimeMillisUnsafe())
    } finally {
      low = this.ledger.settle(ticket, ending, time, this.queued)
      this.review(time, Exit.hasInterrupts(exit))
    }
    return { low, pause: Math.min(ending.limits.retryAfter ?? 0, this.options.maxPause) }
  }

  private warn(call: Call, source: Source, low: ReadonlyArray<Stated>): Effect.Effect<void> {
    const warnOf = ({ limit, remaining, reset: millis }: Stated): Effect.Effect<void> => {
      const reset = millis === undefined ? undefined : Duration.millis(millis)
      const fields = { _tag: "QuotaLow", remaining, limit, reset } as const
      return report(call, source, this.options.onQuotaLow, () => fields, Effect.void)
    }
    return Effect.forEach(low, warnOf, { discard: true })
  }
}
