/** The attempts of one request: which may be sent, and the responses that they leave behind. */
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import { HttpClientError, TransportError } from "effect/http/HttpClientError"
import type { HttpClientRequest } from "effect/http/HttpClientRequest"
import type { HttpClientResponse } from "effect/http/HttpClientResponse"
import type { AnyEffect, Deadline } from "../../../kernel/call/ambient.ts"
import { failureOf } from "../../../kernel/outcome/outcome.ts"
import type { Spending } from "../../../strategies/budget/store.ts"
import { notesIn, notesOn } from "../attempt/notes.ts"
import { outcomeOf, responseIn, wasNeverSent, wasTurnedAway } from "../attempt/replies.ts"
import type { Target } from "../attempt/targets.ts"
import { detached, release } from "./responses.ts"

export type Send = (request: HttpClientRequest) => Effect.Effect<HttpClientResponse, unknown>

type Ended = Exit.Exit<unknown, unknown>

interface Attempt {
  readonly target: Target
  exit: Ended | undefined
  /** For an attempt that must know how this one ended. */
  ended: Deferred.Deferred<void> | undefined
}

export class Exchange {
  /** Whether the request may be sent again whatever became of it. */
  readonly repeatable: boolean
  /** The budget of its origin. */
  budget: Spending | undefined = undefined
  /** That of the total timeout. */
  deadline: Deadline | undefined = undefined
  inFlight = 0
  /** Waiting for quota has been given up, and a retry must not start it again. */
  hopeless = false
  private readonly replayable: boolean
  private readonly send: Send
  private responses: Array<HttpClientResponse> = []
  private latest: Attempt | undefined = undefined
  /** The last outcome, in case the attempt after it is refused before it is sent. */
  private aside: Fiber.Fiber<Ended> | undefined = undefined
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
    let mine: Attempt | undefined
    const sent = Effect.suspend((): AnyEffect => {
      if (!this.maySend) return this.withheld(target)
      this.dropAside()
      mine = this.latest = { target, exit: undefined, ended: undefined }
      this.inFlight++
      return this.send(target.request)
    })
    const tracked = Effect.onExitPrimitive(sent, (exit) => {
      if (mine === undefined) return undefined
      this.inFlight--
      mine.exit = exit
      const late = this.keep(exit)
      if (mine.ended !== undefined) Deferred.doneUnsafe(mine.ended, Effect.void)
      return late
    })
    return Effect.catchCause(tracked, (cause) => {
      const response = responseIn(failureOf(cause)?.error)
      return response === undefined ? Effect.failCause(cause) : Effect.succeed(response)
    })
  }

  /** For an outcome that is to be followed by another attempt. */
  setAside(exit: Ended): Effect.Effect<void> {
    return Effect.withFiber(({ context }) => {
      if (this.over || wasNeverSent(outcomeOf(exit))) return Effect.void
      this.dropAside()
      this.aside = Effect.runForkWith(context)(detached(exit))
      return Effect.void
    })
  }

  /** Runs the whole call, and releases every response but the one that the caller gets. */
  around(call: AnyEffect): AnyEffect {
    const restored = (value: unknown): AnyEffect => {
      const response = responseIn(value)
      return (response && notesIn(response).wrapper) ?? Effect.succeed(value)
    }
    const answered = Effect.matchCauseEffect(call, {
      onSuccess: restored,
      onFailure: (cause) =>
        this.aside !== undefined && wasNeverSent(failureOf(cause)?.error)
          ? Effect.flatMap(Effect.flatten(Fiber.join(this.aside)), restored)
          : Effect.failCause(cause)
    })
    return Effect.onExitPrimitive(answered, (exit) => {
      this.over = true
      this.dropAside()
      const returned = responseIn(outcomeOf(exit))
      const others = this.responses.filter((response) => response !== returned)
      return others.length === 0 ? undefined : Effect.forEach(others, release, { discard: true })
    })
  }

  private dropAside(): void {
    this.aside?.interruptUnsafe()
    this.aside = undefined
  }

  private keep(exit: Ended): Effect.Effect<void> | undefined {
    const response = responseIn(outcomeOf(exit))
    if (response === undefined) return undefined
    if (exit._tag === "Failure" || notesIn(response).wrapper)
      notesOn(response).wrapper = exit._tag === "Failure" ? exit : undefined
    if (this.over) return release(response)
    // Endless retries must not pile up what they have discarded.
    this.responses = [...this.responses.filter((kept) => !notesOn(kept).released), response]
    return undefined
  }

  private withheld(target: Target): AnyEffect {
    const latest = this.latest!
    const { exit } = latest
    if (exit === undefined) {
      return Effect.flatMap(Deferred.await((latest.ended ??= Deferred.makeUnsafe())), () => this.attempt(target))
    }
    const response = responseIn(outcomeOf(exit))
    const usable = response === undefined ? outcomeOf(exit) !== undefined : !notesOn(response).released
    if (usable) return exit
    const description = "the request may have been acted on, and is not safe to send again"
    return Effect.fail(new HttpClientError({ reason: new TransportError({ request: target.request, description }) }))
  }
}
