/** Joins a gate, whose decisions are synchronous, to permits that have to be asked for. */
import * as Effect from "effect/Effect"
import type { Call } from "../../core/internal/call.ts"
import type { Pass, Waiter } from "../../strategies/internal/gate.ts"

/** Permits, the word that Redis is down, or `undefined` for a refusal. */
export type Answer<Grant> = Grant | "down" | undefined

export interface Remote<Grant> {
  ask(call: Call, done: (answer: Answer<Grant>) => void): void
  giveBack(grant: Grant): void
  /** Whose turn it is in the queue. */
  head(): Waiter | undefined
  /** Called after each answer for the queue. */
  answered(refused: boolean): void
}

export class Admission<Grant> {
  private readonly remote: Remote<Grant>
  private readonly answers = new WeakMap<Pass, Grant | "down">()
  private asking = false

  constructor(remote: Remote<Grant>) {
    this.remote = remote
  }

  answerFor(pass: Pass): Answer<Grant> {
    return this.answers.get(pass)
  }

  /** For a call that has nobody ahead of it. */
  ask(pass: Pass): Effect.Effect<void> {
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

  /** One request at a time keeps the queue's order. The answer goes to whoever is at the head by then, if it suits. */
  askForHead({ cost, pass }: Waiter): void {
    if (this.asking) return
    this.asking = true
    // The gate is in the middle of a round, and an answer can come at once.
    queueMicrotask(() =>
      this.remote.ask(pass.call, (answer) => {
        const head = this.remote.head()
        this.asking = false
        this.hand(answer, head?.cost === cost ? head.pass : undefined)
        this.remote.answered(answer === undefined)
      })
    )
  }

  private hand(answer: Answer<Grant>, pass: Pass | undefined): void {
    if (answer === undefined) return
    if (pass !== undefined) this.answers.set(pass, answer)
    else if (answer !== "down") this.remote.giveBack(answer)
  }
}
