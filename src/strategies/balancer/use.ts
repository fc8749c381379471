/** Work that is given its target's value. */
import * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import { type AnyEffect, CurrentCall } from "../../kernel/call/ambient.ts"
import { markBegun } from "../../kernel/call/progress.ts"
import { isWork, Work } from "../../kernel/call/work.ts"
import { invalid } from "../../kernel/options.ts"
import { visitIn } from "./visit.ts"

export interface Placing {
  readonly pool: object
  place(work: AnyEffect): AnyEffect
}

/** It has done nothing until the work that it makes has, so a rejection by a strategy around that work lets the call move on. */
export class Use extends Work {
  readonly isProtected = true
  readonly traits = undefined
  private readonly balancer: Placing
  private readonly work: (value: unknown) => AnyEffect

  constructor(balancer: Placing, work: (value: unknown) => AnyEffect) {
    super()
    this.balancer = balancer
    this.work = work
  }

  run(fiber: Fiber.Fiber<unknown, unknown>): AnyEffect {
    const { choice, progress } = fiber.getRef(CurrentCall)
    const visit = visitIn(choice, this.balancer.pool)
    if (visit === undefined) return this.balancer.place(this)
    const work = this.work(visit.value)
    if (!Effect.isEffect(work)) throw invalid("Balancer.use", "the result of the work", "something else", "an Effect")
    if (!(isWork(work) && work.isProtected)) markBegun(progress)
    return work
  }
}
