/** Letting go of a response that nobody will read, or keeping what it says without its connection. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { HttpClientError, isHttpClientError, StatusCodeError } from "effect/http/HttpClientError"
import * as HttpClientResponse from "effect/http/HttpClientResponse"
import * as Option from "effect/Option"
import * as Predicate from "effect/Predicate"
import * as Pull from "effect/Pull"
import * as Stream from "effect/Stream"
import { outcomeOf } from "../attempt/replies.ts"

type Incoming = HttpClientResponse.HttpClientResponse
type Ended = Exit.Exit<unknown, unknown>

/** node-fetch's bodies are Node streams. */
export const foreignBodyOf = ({ body }: Response): (AsyncIterable<Uint8Array> & ForeignBody) | undefined =>
  Predicate.isObjectKeyword(body) && !("getReader" in body) ? body : undefined

interface ForeignBody {
  destroy?(): void
  once?(event: "close", listener: () => void): void
}

const webOf = (response: Incoming): Response | undefined => Option.getOrUndefined(HttpClientResponse.toWeb(response))

/** Opening the stream and closing it frees the connection. Nobody waits for that, since closing a cloned body can hang. */
export const close = (response: Incoming): Effect.Effect<void> =>
  Effect.withFiber(({ context }) => {
    const web = webOf(response)
    const foreign = web && foreignBodyOf(web)
    if (foreign !== undefined) foreign.destroy?.()
    else Effect.runForkWith(context)(Effect.exit(Effect.scoped(Effect.suspend(() => Stream.toPull(response.stream)))))
    return Effect.void
  })

const largestCopy = 1024 * 1024
const longestCopying = 1000

const copyOf = (response: Incoming, chunks: Array<Uint8Array<ArrayBuffer>>, whole: boolean): Incoming => {
  const web = webOf(response)
  const init = { status: response.status, statusText: web?.statusText ?? "", headers: web?.headers ?? response.headers }
  const cut = (): ReadableStream =>
    new ReadableStream({
      pull: (controller) => {
        const chunk = chunks.shift()
        if (chunk !== undefined) controller.enqueue(chunk)
        else controller.error(new TypeError("The rest of this body was dropped, for a retry that was then refused"))
      }
    })
  const copy = new Response(whole ? new Blob(chunks) : cut(), init)
  Object.defineProperties(copy, { url: { value: response.url }, redirected: { value: web?.redirected ?? false } })
  return HttpClientResponse.fromWeb(response.request, copy)
}

/** The same exit with a copy of its response. */
export const rewrapped = (exit: Ended, response: Incoming): Ended => {
  if (exit._tag === "Success") return Exit.succeed(response)
  const error = outcomeOf(exit)
  if (!isHttpClientError(error) || error.reason._tag !== "StatusCodeError") return exit
  const { description, request } = error.reason
  return Exit.fail(new HttpClientError({ reason: new StatusCodeError({ request, response, description }) }))
}

/** The response as read into memory. Its connection is freed, also if this is interrupted. */
export const copied = (response: Incoming): Effect.Effect<Incoming> => {
  const web = webOf(response)
  // There is nothing to read, or a hook has read it.
  if (web !== undefined && (!web.body || web.bodyUsed || web.body.locked)) return Effect.as(close(response), response)
  const foreign = web && foreignBodyOf(web)
  const body: Stream.Stream<Uint8Array, unknown> =
    foreign === undefined ? response.stream : Stream.fromAsyncIterable(foreign, (error) => error)
  const chunks: Array<Uint8Array<ArrayBuffer>> = []
  let size = 0
  const keep = (more: ReadonlyArray<Uint8Array>): Effect.Effect<void, "too long"> => {
    for (const chunk of more) chunks.push(new Uint8Array(chunk))
    size += more.reduce((sum, { length }) => sum + length, 0)
    return size > largestCopy ? Effect.fail("too long") : Effect.void
  }
  // Interrupted while it opens, a stream would stay locked, and nobody could close it.
  const read = Effect.uninterruptible(Stream.toPull(body)).pipe(
    Effect.flatMap((pull) => Effect.forever(Effect.flatMap(pull, keep))),
    Pull.catchDone(() => Effect.void),
    Effect.scoped
  )
  return Effect.exit(Effect.timeout(read, longestCopying)).pipe(
    Effect.ensuring(close(response)),
    Effect.map((ended) => copyOf(response, chunks, ended._tag === "Success"))
  )
}
