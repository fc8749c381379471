/** Letting go of a response that nobody will read, or keeping what it says without its connection. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { HttpClientError, isHttpClientError, StatusCodeError } from "effect/http/HttpClientError"
import * as HttpClientResponse from "effect/http/HttpClientResponse"
import * as Option from "effect/Option"
import * as Predicate from "effect/Predicate"
import * as Pull from "effect/Pull"
import * as Stream from "effect/Stream"
import { notesOn } from "../attempt/notes.ts"
import { outcomeOf, responseIn } from "../attempt/replies.ts"

type Incoming = HttpClientResponse.HttpClientResponse
type Ended = Exit.Exit<unknown, unknown>

/** Opening the stream and closing it frees the connection. Nobody waits for that, since closing a cloned body can hang. */
export const release = (response: Incoming): Effect.Effect<void> =>
  Effect.withFiber(({ context }) => {
    const notes = notesOn(response)
    if (notes.released) return Effect.void
    notes.released = true
    if (notes.abort !== undefined) return Effect.sync(notes.abort)
    Effect.runForkWith(context)(Effect.exit(Effect.scoped(Effect.suspend(() => Stream.toPull(response.stream)))))
    return Effect.void
  })

const largestCopy = 1024 * 1024
const longestCopying = 1000

/** node-fetch's bodies are Node streams. */
export const hasForeignBody = ({ body }: Response): boolean => Predicate.isObjectKeyword(body) && !("getReader" in body)

const copyOf = (response: Incoming, chunks: Array<Uint8Array<ArrayBuffer>>, whole: boolean): Incoming => {
  const web = Option.getOrUndefined(HttpClientResponse.toWeb(response))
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

const rewrapped = (wrapper: Ended | undefined, response: Incoming): Ended | undefined => {
  const error = wrapper && outcomeOf(wrapper)
  if (!isHttpClientError(error) || error.reason._tag !== "StatusCodeError") return wrapper
  const { description, request } = error.reason
  return Exit.fail(new HttpClientError({ reason: new StatusCodeError({ request, response, description }) }))
}

/** The same outcome, with its response read into memory and the connection freed, also if this is interrupted. */
export const detached = (exit: Ended): Effect.Effect<Ended> => {
  const response = responseIn(outcomeOf(exit))
  if (response === undefined) return Effect.succeed(exit)
  const web = Option.getOrUndefined(HttpClientResponse.toWeb(response))
  // There is nothing to read, or a hook has read it.
  if (web !== undefined && (!web.body || web.bodyUsed || web.body.locked)) return Effect.as(release(response), exit)
  const body: Stream.Stream<Uint8Array, unknown> =
    web !== undefined && hasForeignBody(web)
      ? Stream.fromAsyncIterable(web.body as object as AsyncIterable<Uint8Array>, (error) => error)
      : response.stream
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
    Effect.ensuring(release(response)),
    Effect.map((ended) => {
      const copy = copyOf(response, chunks, ended._tag === "Success")
      notesOn(copy).wrapper = rewrapped(notesOn(response).wrapper, copy)
      return Exit.succeed(copy)
    })
  )
}
