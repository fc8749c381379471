/** Joins a gate, whose decisions are synchronous, to permits that have to be asked for. */
import * as Effect from "effect/Effect"
import type { AnyEffect } from "../../core/internal/ambient.ts"
import type { Call } from "../../core/internal/call.ts"
import type { Pass, Waiter } from "../../strategies/internal/gate.ts"

/** Permits, the word that Redis is down, or `undefined` for a refusal. */
export type Answer<Grant> = Grant | "down" | undefined

export interface Remote<Grant> {
  ask(call: Call, done: (answer: Answer<Grant>) => void): void
  giveBack(grant: Grant): void
  /** The queue, in the order of its turns. */
  waiters(): Iterable<Waiter>
  /** The permits that were free when Redis was last heard. */
  room(call: Call): number
  /** Called after each answer for the queue. */
  answered(refused: boolean): void
}

/** The most waiters that are asked for together. */
const longestRun = 500

export class Admission<Grant> {
  private readonly remote: Remote<Grant>
  private asking = false

  constructor(remote: Remote<Grant>) {
    this.remote = remote
  }

  answerFor(pass: Pass): Answer<Grant> {
    // Only `hand` sets it.
    return pass.answer as Answer<Grant>
  }

  /** For a call that has nobody ahead of it: asks for its permits, and takes a refusal to the gate. */
  askThenEnter(pass: Pass): AnyEffect {
    return Effect.flatMap(this.ask(pass), () =>
      this.answerFor(pass) === undefined ? pass.run() : pass.next(pass.call)
    )
  }

  private ask(pass: Pass): Effect.Effect<void> {
    return Effect.callback((resume) => {
      let waiting = true
      this.remote.ask(pass.call, (answer) => {
        this.hand(answer, waiting ? pass : undefined)
        resume(Effect.void)
      })
      return Effect.sync(() => {
        waiting = false
      })
    })
  }

  /** One run at a time keeps the queue's order. An answer goes to whoever is at the head by then, if it suits. */
  askForQueue(): void {
    if (this.asking) return
    this.asking = true
    // The gate is in the middle of a round, and an answer can come at once.
    queueMicrotask(() => {
      const run = this.leadingRun()
      let unanswered = run.length
      this.asking = unanswered > 0
      for (const { cost, pass } of run) {
        this.remote.ask(pass.call, (answer) => {
          const [head] = this.remote.waiters()
          this.asking = --unanswered > 0
          this.hand(answer, head?.cost === cost ? head.pass : undefined)
          this.remote.answered(answer === undefined)
        })
      }
    })
  }

  /**
   * The head, and those behind it who are likely to fit too. One for each round trip could be slower than calls arrive,
   * and the queue would never end. They all cost the same, so none is granted what one before it was refused.
   */
  private leadingRun(): ReadonlyArray<Waiter> {
    const [head] = this.remote.waiters()
    if (head === undefined) return []
    const length = Math.min(longestRun, this.remote.room(head.pass.call) / head.cost)
    const run: Array<Waiter> = []
    for (const waiter of this.remote.waiters()) {
      if (waiter.cost !== head.cost || (waiter !== head && run.length + 1 > length)) break
      run.push(waiter)
    }
    return run
  }

  private hand(answer: Answer<Grant>, pass: Pass | undefined): void {
    if (answer === undefined) return
    if (pass !== undefined) pass.answer = answer
    else if (answer !== "down") this.remote.giveBack(answer)
  }
}
