/** Keeps a target's own headers to that target, under one of Effect's clients. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as FetchHttpClient from "effect/http/FetchHttpClient"
import * as Headers from "effect/http/Headers"
import { wouldLeak } from "./redirects.ts"

/** Spans leave the headers out, and `fetch` follows no redirect that it would carry them along. */
export const keepingSecret = <A, E>(sent: Effect.Effect<A, E>, names: ReadonlyArray<string>): Effect.Effect<A, E> =>
  Effect.updateContext(sent, (outer: Context.Context<never>) => {
    const context = Context.add(outer, Headers.CurrentRedactedNames, [
      ...Context.get(outer, Headers.CurrentRedactedNames),
      ...names
    ])
    const init = Context.getOrUndefined(context, FetchHttpClient.RequestInit)
    if (!wouldLeak(names) || init?.redirect === "error") return context
    return Context.add(context, FetchHttpClient.RequestInit, { ...init, redirect: "manual" })
  })
