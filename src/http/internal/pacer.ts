/** The gate of one key, which opens as its ledger allows. */
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type { Call, Step } from "../../kernel/call.ts"
import { Claim } from "../../kernel/claim.ts"
import { type Core, sourceOf } from "../../kernel/core.ts"
import type { Source } from "../../kernel/errors.ts"
import type * as Event from "../../kernel/events.ts"
import type { Readings } from "../../kernel/observer.ts"
import type { PermitStore } from "../../kernel/permits.ts"
import type { QueueSettings } from "../../kernel/queueOptions.ts"
import { rateLimited } from "../../kernel/refusals.ts"
import { type Hook, report } from "../../kernel/report.ts"
import { type QueuePolicy, type Refusal, Semaphore } from "../../kernel/semaphore.ts"
import type { SharedPause } from "../../kernel/store.ts"
import { instant, now } from "../../kernel/time.ts"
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

export class Pacer implements Core, QueuePolicy<Ticket>, PermitStore<Ticket> {
  readonly kind = "pacing"
  readonly name: string
  readonly options: PacerSettings
  private readonly ledger: Ledger
  private readonly shared: SharedPause | undefined
  private readonly semaphore: Semaphore<Ticket>
  /** How long the queue was held when its waiters were last asked whether they can wait so long. */
  private reviewedUntil = -Infinity

  constructor(name: string, options: PacerSettings, shared: SharedPause | undefined) {
    this.name = name
    this.options = options
    this.ledger = new Ledger(options.lowQuota, options.maxPause)
    this.shared = shared
    this.semaphore = new Semaphore(this, this)
  }

  link(next: Step, pipeline: string | undefined): Step {
    const source = sourceOf(this, pipeline)
    return (call) => {
      const claim = new Claim<Ticket>(call, source, next)
      let low: ReadonlyArray<Stated> = []
      const paced = Effect.onExitPrimitive(
        Effect.suspend(() => this.semaphore.enter(claim)),
        (exit) => {
          const settled = this.settle(claim, exit)
          low = settled.low
          return settled.pause > 0 ? this.shared?.extend(settled.pause) : undefined
        }
      )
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

  capacity(): number {
    return Number.MAX_SAFE_INTEGER
  }

  take(call: Call): Ticket | undefined {
    const time = now(call.clock)
    return this.waitFor(call, time) >= instant ? undefined : this.ledger.send(time, call.cost)
  }

  waitFor(call: Call, time: number): number {
    return this.informed(time).sendAt(time, call.cost) - time
  }

  giveBack(): void {}

  refuse({ call, source }: Claim<Ticket>, reason: Refusal): Effect.Effect<never, unknown> {
    const { onRejected } = this.options
    if (reason === "InvalidCost" || reason === "CostTooHigh")
      return rateLimited(call, source, onRejected, reason, undefined)
    const wait = this.leastWait(call, now(call.clock))
    return rateLimited(call, source, onRejected, reason === "QueueFull" ? reason : "ServerQuota", wait)
  }

  leastWait(call: Call, time: number): number {
    return this.informed(time).turnAt(time, this.queued, call.cost) - time
  }

  private get queued(): number {
    return this.semaphore.queue?.permits ?? 0
  }

  /** The ledger, with the pause that other processes have met. */
  private informed(time: number): Ledger {
    if (this.shared !== undefined) this.ledger.pause(time, this.shared.remaining())
    return this.ledger
  }

  /** Serves the queue. If it is now held for longer, those who cannot wait so long are told at once. */
  private review(time: number, interrupted: boolean = false): void {
    if (this.semaphore.queue === undefined) return
    const heldUntil = this.informed(time).turnAt(time, 0, 1)
    if (heldUntil > time && heldUntil - this.reviewedUntil >= instant) {
      this.reviewedUntil = heldUntil
      let ahead = 0
      for (const waiter of Array.from(this.semaphore.queue.inOrder("oldestFirst"))) {
        if (this.ledger.turnAt(time, ahead, waiter.cost) - waiter.leavesAt < instant) ahead += waiter.cost
        else this.semaphore.dismiss(waiter, "WaitTooLong")
      }
    }
    this.semaphore.drain(interrupted)
  }

  private settle(
    claim: Claim<Ticket>,
    exit: Exit.Exit<unknown, unknown>
  ): { low: ReadonlyArray<Stated>; pause: number } {
    const ticket = claim.grant
    if (ticket === undefined) return { low: [], pause: 0 }
    const { call } = claim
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
