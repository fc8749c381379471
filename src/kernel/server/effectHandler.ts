/** Runs a handler that is an Effect through its admission. */
import * as Cause from "effect/Cause"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as Scope from "effect/Scope"
import { type AnyEffect, CurrentCall } from "../call/ambient.ts"
import { whenDone } from "../call/call.ts"
import type { Delivery } from "../call/delivery.ts"
import { enclose } from "../call/enclosing.ts"
import type { Admission, Handler } from "./admission.ts"

/**
 * Runs the handler in a fiber of its own, whose promises know the request. That fiber lasts until the response has been sent,
 * since what it has forked may feed the body.
 */
const enclosed = (app: AnyEffect, delivery: Delivery): AnyEffect =>
  Effect.callback((resume) => {
    const parent = Fiber.getCurrent()!
    const lasting = Effect.andThen(
      whenDone(app, (exit) => {
        resume(exit)
      }),
      Effect.never
    )
    const fiber = enclose(parent, () => Effect.runForkWith(parent.context)(lasting))
    delivery.after(() => fiber.interruptUnsafe())
    return Fiber.interrupt(fiber)
  })

/** The server closes the request's Scope when the response has been sent, or the client has left. */
const untilSent = (delivery: Delivery, context: Context.Context<never>): Effect.Effect<void> => {
  const scope = Context.getOrUndefined(context, Scope.Scope)
  const end = Effect.sync(() => delivery.end())
  return scope === undefined || !delivery.isAwaited ? end : Scope.addFinalizer(scope, end)
}

/** The wait for a permit can always be interrupted. The handler can be as far as it could without us, or by a timeout of the strategy. */
export const admitEffect = (admission: Admission, handler: Handler): AnyEffect => {
  const { delivery } = admission
  let finished: Exit.Exit<unknown, unknown> | undefined
  const noted = whenDone(handler.run, (exit) => void (finished = exit))
  const admitted = Effect.interruptibleMask((restore) =>
    Effect.withFiber((entrant) => {
      const outer = entrant.getRef(CurrentCall).deadline
      return admission.through({
        ...handler,
        run: Effect.withFiber((fiber) => {
          const { deadline } = fiber.getRef(CurrentCall)
          const own = deadline === outer || deadline?.isCallers ? restore(noted) : noted
          return admission.inbound === undefined ? own : enclosed(own, delivery)
        }),
        refuse: (rejection) => (admission.isLate && finished?._tag === "Success" ? finished : handler.refuse(rejection))
      })
    })
  )
  // A handler that could not be interrupted has done its work, so its answer is sent.
  const answered = Effect.catchCause(admitted, (cause) =>
    Cause.hasInterruptsOnly(cause) && finished !== undefined ? finished : Effect.failCause(cause)
  )
  return Effect.withFiber(({ context }) => Effect.onExitPrimitive(answered, () => untilSent(delivery, context)))
}
