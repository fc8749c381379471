/** Letting go of a response that nobody will read, and putting another in its place. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { HttpClientError, isHttpClientError, StatusCodeError } from "effect/http/HttpClientError"
import * as HttpClientResponse from "effect/http/HttpClientResponse"
import * as Option from "effect/Option"
import * as Predicate from "effect/Predicate"
import * as Stream from "effect/Stream"
import { outcomeOf } from "../../../kernel/outcome/outcome.ts"

type Incoming = HttpClientResponse.HttpClientResponse
type Ended = Exit.Exit<unknown, unknown>

/** node-fetch's bodies are Node streams. */
export const foreignBodyOf = ({ body }: Response): (AsyncIterable<Uint8Array> & ForeignBody) | undefined =>
  Predicate.isObjectKeyword(body) && !("getReader" in body) ? body : undefined

interface ForeignBody {
  destroy?(): void
  once?(event: "close", listener: () => void): void
}

export const webOf = (response: Incoming): Response | undefined =>
  Option.getOrUndefined(HttpClientResponse.toWeb(response))

/** Opening the stream and closing it frees the connection. Nobody waits for that, since closing a cloned body can hang. */
export const close = (response: Incoming): Effect.Effect<void> =>
  Effect.withFiber(({ context }) => {
    const web = webOf(response)
    const foreign = web && foreignBodyOf(web)
    if (foreign !== undefined) foreign.destroy?.()
    else Effect.runForkWith(context)(Effect.exit(Effect.scoped(Effect.suspend(() => Stream.toPull(response.stream)))))
    return Effect.void
  })

/** Gives a Response, and its clones, the members that only `fetch` can set. */
export const dressedAs = (response: Response, members: Partial<Response>): Response => {
  const cloneOf = response.clone.bind(response)
  const all = { ...members, clone: () => dressedAs(cloneOf(), members) }
  for (const [name, value] of Object.entries(all)) Object.defineProperty(response, name, { value, configurable: true })
  return response
}

/** The same exit with a copy of its response. */
export const rewrapped = (exit: Ended, response: Incoming): Ended => {
  if (exit._tag === "Success") return Exit.succeed(response)
  const error = outcomeOf(exit)
  if (!isHttpClientError(error) || error.reason._tag !== "StatusCodeError") return exit
  const { description, request } = error.reason
  return Exit.fail(new HttpClientError({ reason: new StatusCodeError({ request, response, description }) }))
}
