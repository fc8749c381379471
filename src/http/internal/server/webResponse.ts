/** Changes to a handler's web `Response`. */
import type { Delivery } from "../../../kernel/call/delivery.ts"
import type { HeaderList } from "./policies.ts"

/** The headers are added to any of the same name. */
export const withHeaders = (response: Response, headers: HeaderList): Response => {
  const added = (to: Response): Response => {
    for (const [name, value] of headers) to.headers.append(name, value)
    return to
  }
  // No other response can take the place of an upgrade or a network error.
  if (headers.length === 0 || response.status < 200) return response
  // A response without a body may be given to many requests.
  if (response.status === 204 || response.status === 304) return added(new Response(null, response))
  try {
    return added(response)
  } catch {
    // The headers of a fetched response or a redirect cannot be changed, and nothing else tells that.
    return added(new Response(response.body, response))
  }
}

/** A body that is in memory is one chunk and its end. Reading so far ahead ends its delivery even if other middleware drops it. */
const readAhead = { highWaterMark: 2 }

/** Ends the delivery when the body has been read, has failed or is cancelled. */
export const untilRead = (response: Response, delivery: Delivery): Response => {
  const { body } = response
  if (body === null || body.locked) {
    delivery.end()
    return response
  }
  const reader = body.getReader()
  const end = (): void => delivery.end()
  reader.closed.then(end, end)
  const source: UnderlyingDefaultSource<Uint8Array> = {
    pull: async (controller) => {
      const { done, value } = await reader.read()
      if (done) controller.close()
      else controller.enqueue(value)
    },
    cancel: (reason) => reader.cancel(reason)
  }
  return new Response(new ReadableStream(source, readAhead), response)
}
