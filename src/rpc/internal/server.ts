/** A limit around the handler of one RPC. */
import * as Effect from "effect/Effect"
import type { AnyEffect } from "../../kernel/call/ambient.ts"
import { Delivery } from "../../kernel/call/delivery.ts"
import { rejection } from "../../kernel/call/report.ts"
import { isPermanent } from "../../kernel/errors/classification.ts"
import { causesOf } from "../../kernel/errors/fields.ts"
import { tagOf } from "../../kernel/errors/tags.ts"
import { Admission } from "../../kernel/server/admission.ts"
import { admitEffect } from "../../kernel/server/effectHandler.ts"
import type { Limit } from "../../kernel/server/options.ts"
import { termsOf } from "../../kernel/server/terms.ts"
import { ServerGaveUp } from "./errors.ts"

/**
 * An RPC's answer has no headers, so the advice must take the place of the handler's error. It does so only where that error
 * passes the call's failure on. Any other may be the answer that the caller needs.
 */
const isGivenUp = ({ inbound, terms }: Admission, error: unknown): boolean => {
  const setback = inbound?.setback
  if (!terms.isTrusted || setback === undefined || tagOf(error) === "ServerGaveUp" || isPermanent(error)) return false
  return [error, ...causesOf(error)].includes(setback.outcome)
}

export const limitRpc = (
  limit: Limit,
  handler: AnyEffect,
  request: { readonly headers: Readonly<Record<string, string>> }
): AnyEffect =>
  Effect.flatMap(
    termsOf(limit, { request, header: (name) => request.headers[name], defaultKey: () => undefined }),
    (terms) => {
      const admission = new Admission(limit, terms, new Delivery())
      const answer = admitEffect(admission, { run: handler, statusOf: () => Effect.undefined, refuse: Effect.fail })
      return Effect.catchIf(
        answer,
        (error) => isGivenUp(admission, error),
        (cause) => Effect.fail(rejection(ServerGaveUp, { cause }))
      )
    }
  )
