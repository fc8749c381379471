/** Keeps a target's own headers to that target, under one of Effect's clients. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import * as FetchHttpClient from "effect/http/FetchHttpClient"
import * as Headers from "effect/http/Headers"
import { type HttpClientRequest, isHttpClientRequest } from "effect/http/HttpClientRequest"
import * as Predicate from "effect/Predicate"
import * as Redactable from "effect/Redactable"
import { outcomeOf } from "../../../kernel/outcome/outcome.ts"
import { wouldLeak } from "./redirects.ts"

const redactedWith = (
  context: Context.Context<never>,
  names: ReadonlyArray<string>
): ReadonlyArray<string | RegExp> => [...Context.get(context, Headers.CurrentRedactedNames), ...names]

/** Spans leave the headers out, and `fetch` follows no redirect that it would carry them along. */
const guarded = (outer: Context.Context<never>, names: ReadonlyArray<string>): Context.Context<never> => {
  const context = Context.add(outer, Headers.CurrentRedactedNames, redactedWith(outer, names))
  const init = Context.getOrUndefined(context, FetchHttpClient.RequestInit)
  if (!wouldLeak(names) || init?.redirect === "error") return context
  return Context.add(context, FetchHttpClient.RequestInit, { ...init, redirect: "manual" })
}

/** A response or an error keeps its request, and is printed by a fiber that does not know which headers are secret. */
const redactIn = (exit: Exit.Exit<unknown, unknown>, names: ReadonlyArray<string>): void => {
  const outcome = outcomeOf(exit)
  if (!Predicate.hasProperty(outcome, "request") || !isHttpClientRequest(outcome.request)) return
  const { headers } = outcome.request
  const value = (printer: Context.Context<never>): unknown => Headers.redact(headers, redactedWith(printer, names))
  if (names.some((name) => name in headers))
    Object.defineProperty(headers, Redactable.symbolRedactable, { value, configurable: true })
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
    return Effect.onExit(send(asked), (exit) =>
      Effect.sync(() => {
        caller.setContext(context)
        redactIn(exit, names)
      })
    )
  })
