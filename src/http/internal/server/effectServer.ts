/** A limit around a handler of Effect's server. */
import * as Cause from "effect/Cause"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import type * as HttpApiEndpoint from "effect/http-api/HttpApiEndpoint"
import * as HttpEffect from "effect/http/HttpEffect"
import { HttpServerRequest } from "effect/http/HttpServerRequest"
import * as HttpServerResponse from "effect/http/HttpServerResponse"
import * as Option from "effect/Option"
import * as Scope from "effect/Scope"
import { type AnyEffect, CurrentCall, erased } from "../../../kernel/call/ambient.ts"
import { whenDone } from "../../../kernel/call/call.ts"
import { Delivery } from "../../../kernel/call/delivery.ts"
import { enclose } from "../../../kernel/call/enclosing.ts"
import { handlerStatus } from "./handlerStatus.ts"
import type { Limit } from "./options.ts"
import { type Incoming, warnOfNoAddress } from "./terms.ts"
import { type Admission, admissionOf } from "./admission.ts"

type Response = HttpServerResponse.HttpServerResponse

const incomingOf = (request: HttpServerRequest): Incoming => ({
  request,
  header: (name) => request.headers[name],
  address: () => Option.getOrUndefined(request.remoteAddress),
  onNoAddress: warnOfNoAddress
})

const withHeaders = (admission: Admission, response: Response): Effect.Effect<Response> =>
  Effect.map(admission.quotaHeaders(), (quota) => {
    const stated = quota.reduce((sent, [name, value]) => {
      const before = sent.headers[name]
      return HttpServerResponse.setHeader(sent, name, before === undefined ? value : `${before}, ${value}`)
    }, response)
    const advises = admission.forbidsRetry(response.status) && !("x-should-retry" in response.headers)
    return advises ? HttpServerResponse.setHeader(stated, "x-should-retry", "false") : stated
  })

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
const served = (
  admission: Admission,
  delivery: Delivery,
  app: AnyEffect,
  endpoint: HttpApiEndpoint.Top | undefined
): AnyEffect => {
  let finished: Exit.Exit<unknown, unknown> | undefined
  const noted = whenDone(app, (exit) => void (finished = exit))
  const admitted = Effect.interruptibleMask((restore) =>
    Effect.withFiber((entrant) => {
      const outer = entrant.getRef(CurrentCall).deadline
      return admission.through({
        run: Effect.withFiber((fiber) => {
          const { deadline } = fiber.getRef(CurrentCall)
          const own = deadline === outer || deadline?.isCallers ? restore(noted) : noted
          return admission.inbound === undefined ? own : enclosed(own, delivery)
        }),
        statusOf: (exit) => handlerStatus(exit, endpoint),
        refuse: ({ body, headers, status }) =>
          admission.isLate && finished?._tag === "Success"
            ? finished
            : Effect.succeed(HttpServerResponse.text(body, { status, headers, contentType: headers["content-type"] }))
      })
    })
  )
  // A handler that could not be interrupted has done its work, so its answer is sent.
  return Effect.catchCause(admitted, (cause) =>
    Cause.hasInterruptsOnly(cause) && finished !== undefined ? finished : Effect.failCause(cause)
  )
}

export const limitApp = (limit: Limit, app: AnyEffect, endpoint: HttpApiEndpoint.Top | undefined): AnyEffect =>
  Effect.withFiber(({ context }) => {
    const delivery = new Delivery()
    const incoming = incomingOf(Context.getUnsafe(context, HttpServerRequest))
    return Effect.flatMap(admissionOf(limit, incoming, delivery), (admission) => {
      const response = Effect.onExitPrimitive(served(admission, delivery, app, endpoint), () =>
        untilSent(delivery, context)
      )
      return erased(HttpEffect.withPreResponseHandler(response, (_, sent) => withHeaders(admission, sent)))
    })
  })
