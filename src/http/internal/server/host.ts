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
import { andItsParts, coreOf } from "../../../kernel/strategy/core.ts"
import { buildLimit, fields, type Given, type Limit } from "./options.ts"

export type Host = (serve: (limit: Limit) => AnyEffect) => Fiber.Fiber<unknown, unknown>

const schema = Opt.struct({ ...fields, context: Opt.code("a Context", Context.isContext) })

/** `unfit` has the kinds of strategy that cannot work on this server, each with the reason. */
export const hostOf = (owner: string, part: Part, given: object, unfit: Readonly<Record<string, string>>): Host => {
  const { context = Context.empty(), ...options } = Opt.validate<Given & { context?: Context.Context<never> }>(
    owner,
    schema,
    given
  )
  const checked = Effect.map(buildLimit(owner, part, options), (limit) => {
    const found = andItsParts(coreOf(limit.strategy)).find(({ kind }) => Object.hasOwn(unfit, kind))
    if (found === undefined) return limit
    throw Opt.invalid(
      owner,
      "the first argument",
      limit.strategy,
      `one without ${found.kind}, since ${unfit[found.kind]}`
    )
  })
  // Middleware lasts as long as its process, so nothing closes this Scope.
  const building = Effect.runForkWith(Context.merge(Context.make(Scope.Scope, Scope.makeUnsafe()), context))(checked)
  const early = building.pollUnsafe()
  if (early?._tag === "Failure") throw Cause.squash(early.cause)
  return (serve) => {
    const built = building.pollUnsafe() ?? Fiber.join(building)
    return Effect.runForkWith(within(context, enclosing()))(Effect.flatMap(built, serve))
  }
}

export const runsOnce: Readonly<Record<string, string>> = {
  retry: "the handler can run only once",
  hedging: "the handler can run only once"
}
