/** Where calls wait: for a break to end, for their turn to probe, or for room after an outage. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { instant } from "../../algorithms/instant.ts"
import { rules, waitersAt } from "../../algorithms/outage.ts"
import { type AnyEffect, deadlineOf, priorities } from "../../kernel/call/ambient.ts"
import { type Call, derive, type Step, whenDone } from "../../kernel/call/call.ts"
import type { Source } from "../../kernel/errors/source.ts"
import { now } from "../../kernel/runtime/time.ts"
import { Claim, type PermitStore } from "../../kernel/semaphore/permits.ts"
import type { QueueSettings } from "../../kernel/semaphore/queueOptions.ts"
import { type QueuePolicy, Semaphore } from "../../kernel/semaphore/semaphore.ts"
import type { LocalCircuit } from "./circuit.ts"

/** What a call that has had its turn gives if it found no slot for a probe. It waits on. */
export const noSlot: unique symbol = Symbol()

/** Another process, or the mere passing of time, can free a slot. So one waiter looks this often. */
const lookEvery = 50

/** With `maxWait`, as for a limiter. */
const mostWaiting = 10_000

/** A call as the gate sees it. Its `cost` is 1, so that the queue is counted in calls. */
interface Waiting extends Call {
  readonly waitsUntil: number
}

// Only `pass` puts calls into the queue.
const waitsUntil = (call: Call): number => (call as Waiting).waitsUntil

/** A turn at a closed circuit holds a place under the ramp, until its call ends. */
type Turn = "closed" | "other"

export class Gate implements QueuePolicy<Turn>, PermitStore<Turn> {
  readonly semaphore: Semaphore<Turn> = new Semaphore(this, this)
  options: QueueSettings = { queueLimit: mostWaiting, queueOrder: "oldestFirst", maxWait: Infinity }
  private readonly circuit: LocalCircuit
  private readonly reject: (call: Call, source: Source) => Effect.Effect<never, unknown>
  private running = 0
  private nextLookAt = -Infinity

  constructor(circuit: LocalCircuit, reject: Gate["reject"]) {
    this.circuit = circuit
    this.reject = reject
  }

  /** Runs `admit` each time that it is the call's turn, until that gives anything but `noSlot`. */
  pass(outer: Call, source: Source, admit: Step): AnyEffect {
    const { evidence, options, ramp } = this.circuit
    const time = now(outer.clock)
    const left = deadlineOf(outer) - time
    const byDefault = Math.max(rules.wait, ramp === undefined ? 0 : rules.waitsForRoom * evidence.usualMillis)
    // The wait ends before the timeout around it, and by default leaves half of the time for the work.
    const wait = options.maxWait === undefined ? Math.min(byDefault, left / 2) : Math.min(options.maxWait, left - 1)
    const call: Waiting = Object.assign(derive(outer), {
      cost: 1,
      waitsUntil: time + Math.min(wait, outer.elsewhereIn)
    })
    // Newest first: that call has the most time left, and is the least likely to be one of those that have failed.
    this.options =
      options.maxWait === undefined
        ? { queueLimit: waitersAt(this.circuit.ageAt(time), evidence), queueOrder: "newestFirst", maxWait: Infinity }
        : { queueLimit: mostWaiting, queueOrder: "oldestFirst", maxWait: Infinity }
    const stay = (): AnyEffect => {
      const claim = new Claim<Turn>(call, source, admit)
      const entered = Effect.suspend(() => this.semaphore.enter(claim))
      const ended = whenDone(entered, (exit) => {
        this.semaphore.release(claim, Exit.hasInterrupts(exit))
      })
      return Effect.flatMap(ended, (value) => (value === noSlot ? stay() : Effect.succeed(value)))
    }
    return stay()
  }

  capacity(): number {
    return 1
  }

  take(call: Call): Turn | undefined {
    const time = now(call.clock)
    const { phase } = this.circuit
    if (this.waitFor(call, time) >= instant) return undefined
    if (phase._tag !== "Closed") this.nextLookAt = time + lookEvery
    else this.running++
    return phase._tag === "Closed" ? "closed" : "other"
  }

  waitFor(_: Call, time: number): number {
    const { phase, ramp } = this.circuit
    if (phase._tag === "Isolated") return 0
    if (phase._tag !== "Closed") return Math.max(phase._tag === "Open" ? phase.until : 0, this.nextLookAt) - time
    return ramp === undefined || ramp.admits(this.running, time) ? 0 : lookEvery
  }

  giveBack(turn: Turn): void {
    if (turn === "closed") this.running--
  }

  /** A first attempt makes a better probe than a request that has just failed. */
  rankOf({ priority, retry }: Call): number {
    return 2 * priorities.indexOf(priority) + (retry === 0 ? 1 : 0)
  }

  maxWaitFor(call: Call, time: number): number {
    return Math.max(0, waitsUntil(call) - time)
  }

  leastWait(_: Call, time: number): number {
    return this.circuit.breakLeft(time)
  }

  refuse({ call, source }: Claim<Turn>): Effect.Effect<never, unknown> {
    return this.reject(call, source)
  }
}
