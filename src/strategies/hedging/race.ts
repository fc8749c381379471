/** The attempts of one hedged call. */
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import type { AnyEffect } from "../../kernel/call/ambient.ts"
import { type Call, markDegraded } from "../../kernel/call/call.ts"
import { type Outcome, valueOrCause } from "../../kernel/outcome/outcome.ts"
import { setDeadline } from "../../kernel/runtime/alarm.ts"
import { now } from "../../kernel/runtime/time.ts"

type AnyExit = Exit.Exit<unknown, unknown>

export interface Rules {
  readonly maxHedges: number
  attempt(attempt: number): AnyEffect
  /** From the start of the attempt before it. */
  delayBefore(hedge: number): number
  mayHedge(after: Outcome | undefined): boolean
  handled(exit: AnyExit): Outcome | undefined
  discard(exit: AnyExit, attempt: number): Effect.Effect<void>
}

export class Race {
  private readonly call: Call
  private readonly rules: Rules
  private readonly fibers: Array<Fiber.Fiber<unknown, unknown>> = []
  /** Those that have ended and were not looked at yet, in the order in which they ended. */
  private readonly ended: Array<Fiber.Fiber<unknown, unknown>> = []
  /** Those whose result was released. */
  private readonly settled = new Set<Fiber.Fiber<unknown, unknown>>()
  private running = 0
  private nextHedgeAt = Infinity
  private wake: (() => void) | undefined
  private winner: Fiber.Fiber<unknown, unknown> | undefined

  constructor(call: Call, rules: Rules) {
    this.call = call
    this.rules = rules
  }

  run(): AnyEffect {
    const race = Effect.suspend(() => {
      this.start()
      return this.decide()
    })
    // The winner is released too if the caller is interrupted while the losers are being cleared away.
    const cleared = Effect.onExitPrimitive(race, () =>
      this.fibers.length > 1 || !this.winner ? this.clear() : undefined
    )
    return Effect.onExitPrimitive(cleared, (exit) =>
      exit._tag === "Failure" && this.winner !== undefined
        ? this.rules.discard(this.winner.pollUnsafe()!, this.fibers.indexOf(this.winner))
        : undefined
    )
  }

  private start(): void {
    const attempt = this.fibers.length
    const time = now(this.call.clock)
    this.nextHedgeAt = attempt < this.rules.maxHedges ? time + this.rules.delayBefore(attempt + 1) : Infinity
    const fiber = Effect.runForkWith(Fiber.getCurrent()!.context)(this.rules.attempt(attempt))
    this.fibers.push(fiber)
    this.running++
    fiber.addObserver(() => {
      this.ended.push(fiber)
      this.wake?.()
    })
  }

  private hedge(after?: Outcome): void {
    if (this.fibers.length <= this.rules.maxHedges && this.rules.mayHedge(after)) this.start()
    else this.nextHedgeAt = Infinity
  }

  private decide(): AnyEffect {
    const fiber = this.ended.shift()
    if (fiber === undefined) return this.running === 0 ? this.giveUp() : this.waitOrHedge()
    this.running--
    const outcome = this.rules.handled(fiber.pollUnsafe()!)
    if (outcome === undefined) return this.win(fiber)
    // Another attempt that has ended may be the winner. If not, it starts the next one itself.
    if (this.ended.length === 0) this.hedge(outcome)
    // The primary's outcome is kept, in case no attempt does better.
    const released = fiber === this.fibers[0] ? Effect.void : Effect.uninterruptible(this.release(fiber))
    return Effect.flatMap(released, () => this.decide())
  }

  private giveUp(): AnyEffect {
    const first = this.fibers[0]!
    const exit = first.pollUnsafe()!
    if (exit._tag === "Success") markDegraded(this.call)
    this.call.inbound?.note({
      kind: "gaveUp",
      outcome: valueOrCause(exit)
    })
    return this.win(first)
  }

  private win(fiber: Fiber.Fiber<unknown, unknown>): AnyEffect {
    this.winner = fiber
    return fiber.pollUnsafe()!
  }

  private waitOrHedge(): AnyEffect {
    const { clock } = this.call
    const waited = Effect.callback<void>((resume) => {
      const time = now(clock)
      if (this.ended.length > 0 || this.nextHedgeAt <= time) return resume(Effect.void)
      const alarm =
        this.nextHedgeAt === Infinity
          ? undefined
          : setDeadline(Fiber.getCurrent()!.context, clock, time, this.nextHedgeAt, () => resume(Effect.void))
      this.wake = () => {
        alarm?.cancel()
        resume(Effect.void)
      }
      return Effect.sync(() => alarm?.cancel())
    })
    return Effect.flatMap(waited, () => {
      if (this.ended.length === 0) this.hedge()
      return this.decide()
    })
  }

  private release(fiber: Fiber.Fiber<unknown, unknown>): Effect.Effect<void> {
    return Effect.suspend(() => {
      if (fiber === this.winner || this.settled.has(fiber)) return Effect.void
      this.settled.add(fiber)
      return this.rules.discard(fiber.pollUnsafe()!, this.fibers.indexOf(fiber))
    })
  }

  private clear(): Effect.Effect<void> {
    const released = Effect.forEach(this.fibers, (fiber) => this.release(fiber), { discard: true })
    return Effect.andThen(Fiber.interruptAll(this.fibers), released)
  }
}
