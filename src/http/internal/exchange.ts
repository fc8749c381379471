/** The attempts of one request: which may be sent, and the responses that they leave behind. */
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import type * as HttpBody from "effect/http/HttpBody"
import { HttpClientError, TransportError } from "effect/http/HttpClientError"
import type { HttpClientRequest } from "effect/http/HttpClientRequest"
import type { HttpClientResponse } from "effect/http/HttpClientResponse"
import * as Predicate from "effect/Predicate"
import * as Stream from "effect/Stream"
import type { AnyEffect } from "../../core/internal/ambient.ts"
import { failureOf } from "../../core/internal/outcome.ts"
import { outcomeOf, responseIn, wasTurnedAway } from "./replies.ts"
import type { Target } from "./routes.ts"

export type Send = (request: HttpClientRequest) => Effect.Effect<HttpClientResponse, unknown>

type Ended = Exit.Exit<unknown, unknown>

const idempotentMethods = ["GET", "HEAD", "OPTIONS", "TRACE", "PUT", "DELETE", "QUERY"]

export const isIdempotent = ({ headers, method }: HttpClientRequest): boolean =>
  idempotentMethods.includes(method.toUpperCase()) || Boolean(headers["idempotency-key"]?.trim())

const reusable = ["ArrayBuffer", "Blob", "File", "FormData", "URLSearchParams"].map((tag) => `[object ${tag}]`)

/** A raw body of a kind that is not known to be reusable is taken for a stream. */
export const isReplayable = (body: HttpBody.HttpBody): boolean => {
  if (body._tag !== "Raw") return body._tag !== "Stream"
  const raw = body.body
  return !Predicate.isObjectKeyword(raw) || ArrayBuffer.isView(raw) || reusable.includes({}.toString.call(raw))
}

const released = new WeakSet<HttpClientResponse>()

/** Opening the stream and closing it frees the connection. Nobody waits for that, since closing a cloned body can hang. */
export const release = (response: HttpClientResponse): Effect.Effect<void> =>
  Effect.withFiber(({ context }) => {
    if (released.has(response)) return Effect.void
    released.add(response)
    Effect.runForkWith(context)(Effect.exit(Effect.scoped(Effect.suspend(() => Stream.toPull(response.stream)))))
    return Effect.void
  })

/** The error that a response came in, as with `filterStatusOk`. Inside the pipeline every response is a value. */
const wrappers = new WeakMap<object, Ended>()

export class Exchange {
  /** Whether the request may be sent again whatever became of it. */
  readonly repeatable: boolean
  private readonly replayable: boolean
  private readonly send: Send
  private readonly responses: Array<HttpClientResponse> = []
  private latest: { readonly target: Target; readonly ended: Deferred.Deferred<Ended>; exit?: Ended } | undefined
  private over = false

  constructor(send: Send, idempotent: boolean, replayable: boolean) {
    this.send = send
    this.repeatable = idempotent && replayable
    this.replayable = replayable
  }

  /** Whether another attempt would be sent now. */
  get maySend(): boolean {
    if (this.repeatable || this.latest === undefined) return true
    const { exit, target } = this.latest
    return this.replayable && exit !== undefined && wasTurnedAway(outcomeOf(exit), target)
  }

  /** Holds also against a user's own pipeline: an attempt that is not safe gets the outcome of the one before it. */
  attempt(target: Target): AnyEffect {
    let mine: Exchange["latest"]
    const sent = Effect.suspend((): AnyEffect => {
      if (!this.maySend) return this.withheld(target)
      mine = this.latest = { target, ended: Deferred.makeUnsafe() }
      return this.send(target.request)
    })
    const tracked = Effect.onExitPrimitive(sent, (exit) => {
      if (mine === undefined) return undefined
      mine.exit = exit
      const late = this.keep(exit)
      Deferred.doneUnsafe(mine.ended, Effect.succeed(exit))
      return late
    })
    return Effect.catchCause(tracked, (cause) => {
      const response = responseIn(failureOf(cause)?.error)
      return response === undefined ? Effect.failCause(cause) : Effect.succeed(response)
    })
  }

  /** Runs the whole call, and releases every response but the one that the caller gets. */
  around(call: AnyEffect): AnyEffect {
    const restored = Effect.flatMap(
      call,
      (value) => (Predicate.isObject(value) && wrappers.get(value)) || Effect.succeed(value)
    )
    return Effect.onExitPrimitive(restored, (exit) => {
      this.over = true
      const returned = responseIn(outcomeOf(exit))
      const others = this.responses.filter((response) => response !== returned)
      return others.length === 0 ? undefined : Effect.forEach(others, release, { discard: true })
    })
  }

  private keep(exit: Ended): Effect.Effect<void> | undefined {
    const response = responseIn(outcomeOf(exit))
    if (response === undefined) return undefined
    if (exit._tag === "Failure") wrappers.set(response, exit)
    else wrappers.delete(response)
    if (this.over) return release(response)
    // Endless retries must not pile up what they have discarded.
    this.responses.splice(0, Infinity, ...this.responses.filter((kept) => !released.has(kept)), response)
    return undefined
  }

  private withheld(target: Target): AnyEffect {
    const { ended, exit } = this.latest!
    if (exit === undefined) return Effect.flatMap(Deferred.await(ended), () => this.attempt(target))
    const response = responseIn(outcomeOf(exit))
    const usable = response === undefined ? outcomeOf(exit) !== undefined : !released.has(response)
    if (usable) return exit
    const description = "the request may have been acted on, and is not safe to send again"
    return Effect.fail(new HttpClientError({ reason: new TransportError({ request: target.request, description }) }))
  }
}
