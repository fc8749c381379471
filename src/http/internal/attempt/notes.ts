/** What the client remembers about a response. */
import type * as Exit from "effect/Exit"
import type { HttpClientResponse } from "effect/http/HttpClientResponse"

interface Notes {
  released?: boolean
  /** The error that it came in, as with `filterStatusOk`. Inside the pipeline every response is a value. */
  wrapper?: Exit.Exit<unknown, unknown> | undefined
  /** Frees the connection, where closing the body's stream cannot. */
  abort?: () => void
  /** It is a 503 that limits the rate. */
  shed?: boolean
  /** Another host gave it, after a redirect. */
  foreign?: boolean
  /** Pacing has seen it, and will hold the next call for at least this long. */
  heldFor?: number
  /** Pacing knows enough of the limit to keep the retries inside it. */
  paced?: boolean
}

const NotesKey = Symbol()

/** Kept on the response itself, since a cache can hand it from one call to another. */
export const notesOn = (response: HttpClientResponse & { [NotesKey]?: Notes }): Notes => {
  if (response[NotesKey] === undefined) Object.defineProperty(response, NotesKey, { value: {} })
  return response[NotesKey]!
}

const none: Notes = {}

/** For reading alone, which most responses need no notes for. */
export const notesIn = (response: HttpClientResponse & { [NotesKey]?: Notes }): Readonly<Notes> =>
  response[NotesKey] ?? none
