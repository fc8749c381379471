/** Runs a breaker's hooks one at a time, in the order of the transitions. */
import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import { forkDetached } from "../../kernel/runtime/fibers.ts"
import { log } from "../../kernel/runtime/log.ts"

type Entry = readonly [context: Context.Context<never>, hook: Effect.Effect<void>, done: () => void]

/** Behind a hook that hangs, no more than this many wait. */
const mostWaiting = 1024

export class HookQueue {
  isIdle = true
  private readonly waiting: Array<Entry> = []

  add(context: Context.Context<never>, hook: Effect.Effect<void>, done: () => void): void {
    if (this.waiting.push([context, hook, done]) > mostWaiting) {
      this.waiting.shift()
      Effect.runForkWith(context)(log("Warn", "A circuit breaker's hook was dropped, since an earlier one hangs"))
    }
    if (this.isIdle) this.run()
  }

  private run(): void {
    const next = this.waiting.shift()
    this.isIdle = next === undefined
    if (next === undefined) return
    const [context, hook, done] = next
    forkDetached(context, hook).addObserver(() => {
      this.run()
      done()
    })
  }
}
