/**
 * `Retry-After` for a rejection that an HttpApi endpoint declares. Effect's own way to give an error a header allows one
 * such error for each status, and most of ours are 503s. So the header is added just before the response is sent, through
 * the state that Effect's server keeps for a request. That is found by its key, since `effect/http` is not stable.
 */
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"

interface Response {
  readonly status: number
  readonly headers: object
}

type Handler = (request: unknown, response: Response) => Effect.Effect<Response, unknown>

const requestState = "effect/http/HttpEffect/CurrentRequestState"

const copy = <A extends object>(original: A, changes: object): A =>
  Object.assign(Object.create(Object.getPrototypeOf(original)), original, changes)

/** Outside a request it does nothing, and nor does it to a response of another status, such as that of an RPC. */
export const announceWait = (status: number, millis: number): Effect.Effect<void> =>
  Effect.withFiber(({ context }) => {
    const state: unknown = context.mapUnsafe.get(requestState)
    if (!Predicate.hasProperty(state, "preResponseHandler") || !Number.isFinite(millis)) return Effect.void
    const earlier = state.preResponseHandler as (Handler & { announces?: true }) | undefined
    const seconds = String(Math.max(1, Math.ceil(millis / 1000)))
    const add = (response: Response): Response =>
      response.status !== status || "retry-after" in response.headers
        ? response
        : copy(response, { headers: copy(response.headers, { "retry-after": seconds }) })
    const handler: Handler = (request, response) =>
      Effect.map(earlier?.(request, response) ?? Effect.succeed(response), add)
    // One request can carry any number of RPCs.
    if (!earlier?.announces) state.preResponseHandler = Object.assign(handler, { announces: true })
    return Effect.void
  })
