/** Keeps a target's own headers to that target, under one of Effect's clients. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as FetchHttpClient from "effect/http/FetchHttpClient"
import * as Headers from "effect/http/Headers"
import type { HttpClientRequest } from "effect/http/HttpClientRequest"
import { wouldLeak } from "./redirects.ts"

/** Spans leave the headers out, and `fetch` follows no redirect that it would carry them along. */
const guarded = (outer: Context.Context<never>, names: ReadonlyArray<string>): Context.Context<never> => {
  const context = Context.add(outer, Headers.CurrentRedactedNames, [
    ...Context.get(outer, Headers.CurrentRedactedNames),
    ...names
  ])
  const init = Context.getOrUndefined(context, FetchHttpClient.RequestInit)
  if (!wouldLeak(names) || init?.redirect === "error") return context
  return Context.add(context, FetchHttpClient.RequestInit, { ...init, redirect: "manual" })
}

/**
 * The settings are changed when the client asks for the request. Only then are those of its Layer in the context, and
 * any provided from outside would replace them, a proxy or a client certificate included.
 */
export const sendKeepingSecret = <A, E>(
  send: (request: Effect.Effect<HttpClientRequest>) => Effect.Effect<A, E>,
  request: HttpClientRequest,
  names: ReadonlyArray<string>
): Effect.Effect<A, E> =>
  Effect.withFiber((caller) => {
    const { context } = caller
    const asked = Effect.withFiber((fiber) => {
      fiber.setContext(guarded(fiber.context, names))
      return Effect.succeed(request)
    })
    return Effect.ensuring(
      send(asked),
      Effect.sync(() => caller.setContext(context))
    )
  })
