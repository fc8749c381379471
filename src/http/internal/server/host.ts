/** Builds a limit once, and runs requests through it for a server that knows nothing of Effect. */
import * as Cause from "effect/Cause"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Scope from "effect/Scope"
import type { AnyEffect } from "../../../kernel/call/ambient.ts"
import { enclosing, within } from "../../../kernel/call/enclosing.ts"
import type { Part } from "../../../kernel/call/types.ts"
import * as Opt from "../../../kernel/options.ts"
import { buildLimit, type Unfit } from "../../../kernel/server/options.ts"
import { fields, type Given, type HttpLimit } from "./options.ts"

export type Host = (serve: (limit: HttpLimit) => AnyEffect) => Fiber.Fiber<unknown, unknown>

const schema = Opt.struct({ ...fields, context: Opt.code("a Context", Context.isContext) })

export const hostOf = (owner: string, part: Part, given: object, unfit: Unfit): Host => {
  const { context = Context.empty(), ...options } = Opt.validate<Given & { context?: Context.Context<never> }>(
    owner,
    schema,
    given
  )
  const limit = buildLimit(owner, part, options, unfit)
  // Middleware lasts as long as its process, so nothing closes this Scope.
  const building = Effect.runForkWith(Context.merge(Context.make(Scope.Scope, Scope.makeUnsafe()), context))(limit)
  const early = building.pollUnsafe()
  if (early?._tag === "Failure") throw Cause.squash(early.cause)
  return (serve) => {
    const built = building.pollUnsafe() ?? Fiber.join(building)
    return Effect.runForkWith(within(context, enclosing()))(Effect.flatMap(built, serve))
  }
}

export const runsOnce: Unfit = {
  retry: "a retry, since the handler can run only once",
  hedging: "hedging, since the handler can run only once"
}
