/** Resumes waiters. They run at once and may come straight back, so that waits until the state is whole again. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"

/** After this many in a chain, each freed by the last, other fibers get a turn. */
const longestChain = 32

export class WakeUps {
  private due: Array<() => void> | undefined = undefined
  private waking = false

  add(resume: () => void): void {
    ;(this.due ??= []).push(resume)
  }

  now(): void {
    if (this.waking) return
    this.waking = true
    for (let chain = 0; this.due !== undefined && chain < longestChain; chain++) {
      const batch = this.due
      this.due = undefined
      for (const resume of batch) resume()
    }
    this.waking = false
    this.soon()
  }

  soon(): void {
    if (this.due === undefined) return
    Effect.runForkWith(Fiber.getCurrent()?.context ?? Context.empty())(Effect.map(Effect.yieldNow, () => this.now()))
  }
}
