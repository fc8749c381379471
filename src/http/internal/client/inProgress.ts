/** Waits out the 409 with which a server answers a repeat while it is still at work on the same `Idempotency-Key`. */
import * as Effect from "effect/Effect"
import { type AnyEffect, deadlineOf } from "../../../kernel/call/ambient.ts"
import type { Call, Step } from "../../../kernel/call/call.ts"
import { outcomeOf } from "../../../kernel/outcome/outcome.ts"
import { now } from "../../../kernel/runtime/time.ts"
import type { Core } from "../../../kernel/strategy/core.ts"
import { exchangeOf, outgoingOf } from "../attempt/outgoing.ts"
import { adviceIn } from "../headers/vendors.ts"
import { hasKey } from "../attempt/requests.ts"

/** A pause is a quarter of the wait so far. The 409 may also be a real conflict, so the wait ends. */
const pauses = { share: 0.25, least: 250, most: 5000, inAll: 120_000 }

export const inProgress: Core = {
  kind: "inProgress",
  name: "inProgress",
  options: {},
  link: (next: Step): Step => {
    const ask = (call: Call, since: number | undefined): AnyEffect =>
      Effect.flatMap(Effect.exit(Effect.suspend(() => next(call))), (exit) => {
        const exchange = exchangeOf(call)
        const { fields, reply, wait } = exchange.recordOf(outcomeOf(exit))
        if (reply?.status !== 409 || !exchange.followsActed || !exchange.maySend || adviceIn(fields) === false)
          return exit
        const time = now(call.clock)
        const start = since ?? time
        const pause = Math.max(wait, pauses.least, Math.min(pauses.most, pauses.share * (time - start)))
        if (time + pause + pauses.least >= Math.min(deadlineOf(call), start + pauses.inAll)) return exit
        return Effect.andThen(exchange.setAside(exit), Effect.delay(ask(call, start), pause))
      })
    return (call) => (hasKey(outgoingOf(call)!.target.request) ? ask(call, undefined) : next(call))
  }
}
