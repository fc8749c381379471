/** What the protected work and the hooks can know about the call they are part of. */
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import { ambientOf, type Execution, executionOf } from "../kernel/call/ambient.ts"

export type { Execution }

/** The call that this fiber is working for. Outside any strategy it is attempt 0 with nothing set. */
export const current: Effect.Effect<Execution> = Effect.withFiber((fiber) =>
  Effect.succeed(executionOf({ ...ambientOf(fiber), clock: fiber.getRef(Clock.Clock) }))
)
