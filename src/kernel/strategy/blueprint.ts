/** An Effect that builds a strategy, from which a `Keyed` can take the core alone. The public face is most of a small strategy's size. */
import * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import type { Any } from "../call/types.ts"
import { Work } from "../call/work.ts"
import type { Core } from "./core.ts"

export class Blueprint extends Work {
  readonly traits = undefined
  readonly isProtected = false
  /** It acquires nothing, and so needs no Scope. */
  readonly core: (fiber: Fiber.Fiber<unknown, unknown>) => Core & Required<Pick<Core, "present">>

  constructor(core: Blueprint["core"]) {
    super()
    this.core = core
  }

  run(fiber: Fiber.Fiber<unknown, unknown>): Effect.Effect<Any> {
    return Effect.succeed(this.core(fiber).present())
  }
}

/** As with `toStrategy`, the caller states the public type. */
export const fromCore = <S extends Any>(core: Blueprint["core"]): Effect.Effect<S> =>
  new Blueprint(core) as Effect.Effect<unknown, unknown> as Effect.Effect<S>
