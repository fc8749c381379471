/** Joins a semaphore, whose decisions are synchronous, to permits that have to be asked for. */
import * as Effect from "effect/Effect"
import type { Call } from "../call/call.ts"
import { type Answer, type Claim, isUnavailable, type PermitStore, type Remote } from "./permits.ts"

/** The most waiters that are asked for together. */
const longestRun = 500

export class RemotePermits<Grant> {
  private readonly store: PermitStore<Grant>
  private readonly remote: Remote<Grant>
  /** The queue, in the order of its turns. */
  private readonly waiters: () => Iterable<{ readonly claim: Claim<Grant> }>
  private readonly answered: () => void
  private asking = false

  constructor(store: PermitStore<Grant>, waiters: RemotePermits<Grant>["waiters"], answered: () => void) {
    this.store = store
    this.remote = store.remote!
    this.waiters = waiters
    this.answered = answered
  }

  /** For a call that has nobody ahead of it. */
  askFor(claim: Claim<Grant>): Effect.Effect<void> {
    return Effect.callback((resume) => {
      let waiting = true
      this.remote.ask(claim.call, (answer) => {
        this.hand(answer, claim.call, waiting ? claim : undefined)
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
    // The semaphore is in the middle of a round, and an answer can come at once.
    queueMicrotask(() => {
      const run = this.leadingRun()
      let unanswered = run.length
      this.asking = unanswered > 0
      for (const call of run) {
        this.remote.ask(call, (answer) => {
          const [head] = this.waiters()
          this.asking = --unanswered > 0
          this.hand(answer, call, head?.claim.call.cost === call.cost ? head.claim : undefined)
          this.answered()
        })
      }
    })
  }

  /**
   * The head, and those behind it who are likely to fit too. One for each round trip could be slower than calls arrive,
   * and the queue would never end. They all cost the same, so none is granted what one before it was refused.
   */
  private leadingRun(): ReadonlyArray<Call> {
    const run: Array<Call> = []
    let length = 1
    for (const { claim } of this.waiters()) {
      const { call } = claim
      if (run.length === 0) length = Math.min(longestRun, this.remote.room(call) / call.cost)
      else if (call.cost !== run[0]!.cost || run.length + 1 > length) break
      run.push(call)
    }
    return run
  }

  private hand(answer: Answer<Grant>, call: Call, claim: Claim<Grant> | undefined): void {
    if (claim !== undefined) claim.answer = answer
    else if (answer !== undefined && !isUnavailable(answer)) this.store.giveBack(answer, call)
  }
}
