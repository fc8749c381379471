/** A limit around a handler of Effect's HTTP server. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as HttpApiEndpoint from "effect/http-api/HttpApiEndpoint"
import * as HttpEffect from "effect/http/HttpEffect"
import { HttpServerRequest } from "effect/http/HttpServerRequest"
import * as HttpServerResponse from "effect/http/HttpServerResponse"
import * as Option from "effect/Option"
import { type AnyEffect, erased } from "../../../kernel/call/ambient.ts"
import { Delivery } from "../../../kernel/call/delivery.ts"
import { Admission } from "../../../kernel/server/admission.ts"
import { admitEffect } from "../../../kernel/server/effectHandler.ts"
import { type Incoming, termsOf } from "../../../kernel/server/terms.ts"
import { keyOfClient } from "./address.ts"
import { handlerStatus } from "./handlerStatus.ts"
import type { HttpLimit } from "./options.ts"
import type { Refusal } from "./refusals.ts"
import { actualCostOf, Statements } from "./statements.ts"

type Response = HttpServerResponse.HttpServerResponse

const incomingOf = (limit: HttpLimit, request: HttpServerRequest): Incoming => ({
  request,
  header: (name) => request.headers[name],
  defaultKey: () => keyOfClient(limit, Option.getOrUndefined(request.remoteAddress), request.headers["x-forwarded-for"])
})

const responseOf = ({ body, headers, status }: Refusal): Response =>
  HttpServerResponse.text(body, { status, headers, contentType: headers["content-type"] })

const withHeaders = (statements: Statements, response: Response): Effect.Effect<Response> =>
  Effect.map(statements.quota(), (quota) => {
    const stated = quota.reduce((sent, [name, value]) => {
      const before = sent.headers[name]
      return HttpServerResponse.setHeader(sent, name, before === undefined ? value : `${before}, ${value}`)
    }, response)
    const advises = statements.forbidsRetry(response.status) && !("x-should-retry" in response.headers)
    return advises ? HttpServerResponse.setHeader(stated, "x-should-retry", "false") : stated
  })

export const limitApp = (limit: HttpLimit, app: AnyEffect, endpoint: HttpApiEndpoint.Top | undefined): AnyEffect =>
  Effect.withFiber(({ context }) => {
    const request = Context.getUnsafe(context, HttpServerRequest)
    return Effect.flatMap(termsOf(limit, incomingOf(limit, request)), (terms) => {
      const admission = new Admission(limit, terms, new Delivery())
      const statements = new Statements(limit, admission)
      const response = admitEffect(admission, {
        run: app,
        statusOf: (exit) => handlerStatus(exit, endpoint),
        actualCost: actualCostOf(limit, request),
        refuse: (rejection) => Effect.map(statements.refusal(rejection, request), responseOf)
      })
      return erased(HttpEffect.withPreResponseHandler(response, (_, sent) => withHeaders(statements, sent)))
    })
  })
