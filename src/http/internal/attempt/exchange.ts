/** The attempts of one request: which may be sent, how each ended, and the responses that they leave behind. */
import type * as Clock from "effect/Clock"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import { HttpClientError, TransportError } from "effect/http/HttpClientError"
import type { HttpClientRequest } from "effect/http/HttpClientRequest"
import type { HttpClientResponse } from "effect/http/HttpClientResponse"
import { ambientOf, type AnyEffect, CurrentCall, deadlineOf } from "../../../kernel/call/ambient.ts"
import { type Call, markDegraded } from "../../../kernel/call/call.ts"
import { Progress } from "../../../kernel/call/progress.ts"
import { isLocalRejection } from "../../../kernel/errors/wire.ts"
import { failureOf, outcomeOf } from "../../../kernel/outcome/outcome.ts"
import { now } from "../../../kernel/runtime/time.ts"
import type { Spending } from "../../../strategies/budget/store.ts"
import { type Attempt, attemptOf } from "./attempt.ts"
import { copied, readAhead } from "./bodies.ts"
import type { BodyFollower } from "./followedBodies.ts"
import { isClientResponse, replyIn } from "./replies.ts"
import { type Repetition, withCallerHeaders } from "./requests.ts"
import { close, rewrapped } from "./responses.ts"
import type { Target } from "./targets.ts"

/** The client underneath. */
export interface Transport {
  /** `secret` names headers that must be in no log or span, and follow no redirect to another origin. */
  readonly send: (
    request: HttpClientRequest,
    secret?: ReadonlyArray<string>
  ) => Effect.Effect<HttpClientResponse, unknown>
  /** Whether its latest request is known to have followed no redirect. */
  readonly isUnredirected: boolean
}

/** An attempt that is about to be sent. */
export interface Sending {
  readonly target: Target
  readonly key: string | undefined
  readonly permit: { readonly limitsBy503: () => boolean } | undefined
}

type AnyExit = Exit.Exit<unknown, unknown>

/** An attempt that has ended, as the client underneath gave it. With `filterStatusOk` its response is inside an error. */
interface Ended {
  readonly attempt: Attempt
  readonly exit: AnyExit
}

/** One attempt, from when it is sent. */
interface Sent {
  ended: Ended | undefined
  /** For an attempt that must know how this one ended. */
  done: Deferred.Deferred<void> | undefined
}

export class Exchange {
  readonly repetition: Repetition
  /** The most bytes of a body that are received within the attempt. */
  readAhead = 0
  /** Set by a balancer. */
  follower: BodyFollower | undefined = undefined
  /** The origins that are told its deadline and priority, or `true` for whichever it is sent to. */
  propagatesTo: ReadonlySet<string> | true | undefined = undefined
  /** Whether a server may have acted on an attempt before the latest. */
  followsActed = false
  /** That of the limiters around the client. */
  outerProgress: Progress | undefined = undefined
  /** The budget of its origin. */
  budget: Spending | undefined = undefined
  /** The same budget, if it goes by how retries end. */
  retries: { note(time: number, helped: boolean): void } | undefined = undefined
  /** The target with a credential of its own that may have acted on a keyed write, and the name of its quota. */
  boundTo: readonly [Target, string | undefined] | undefined = undefined
  /** An attempt that the total timeout ends after this long has hung. It goes by the client's timeout, and not by one request's own. */
  hangsAfter = Infinity
  /** The preset's total timeout in a batch, which counts from when a call was last served. */
  stallsAfter = Infinity
  /** Before any wait in the backlog. */
  arrivedAt = 0
  inFlight = 0
  private readonly transport: Transport
  private readonly clock: Clock.Clock
  private latest: Sent | undefined = undefined
  /** The attempts whose response is still open. */
  private open: ReadonlyArray<Ended> = []
  /** The record of the latest outcome that no request gave, such as a timeout. */
  private other: Attempt | undefined = undefined
  /** The last outcome, in case the attempt after it is refused before it is sent. */
  private aside: Fiber.Fiber<AnyExit> | undefined = undefined
  private over = false

  constructor(transport: Transport, clock: Clock.Clock, repetition: Repetition) {
    this.transport = transport
    this.clock = clock
    this.repetition = repetition
  }

  get hasSent(): boolean {
    return this.latest !== undefined
  }

  /** Whether another attempt would be sent now. */
  get maySend(): boolean {
    const { latest, repetition } = this
    if (repetition === "safe" || latest === undefined) return true
    const last = latest.ended?.attempt
    if (last === undefined || repetition === "never") return false
    if (repetition === "unseen") return !last.acted && last.reply === undefined
    return !last.acted || repetition === "keyed" || (repetition === "idempotent" && !last.mayLandLater && !last.isDone)
  }

  /** The record of an outcome of any part. */
  recordOf(outcome: unknown): Attempt {
    const known = this.endedWith(outcome)?.attempt ?? this.other
    if (known !== undefined && (known.outcome === outcome || (known.reply !== undefined && known.reply === outcome)))
      return known
    return (this.other = attemptOf(outcome, { wallTime: this.clock.currentTimeMillisUnsafe() }))
  }

  /**
   * Gives every response as a value. It holds also against a user's own pipeline: an attempt that is not safe gets the outcome
   * of the one before it.
   */
  attempt(sending: Sending): AnyEffect {
    const { key, permit, target } = sending
    let mine: Sent | undefined
    const sent = Effect.suspend((): AnyEffect => {
      if (!this.maySend) return this.withheld(sending)
      this.dropAside()
      this.followsActed ||= this.latest?.ended?.attempt.acted === true
      mine = this.latest = { ended: undefined, done: undefined }
      this.inFlight++
      return this.send(target)
    })
    const tracked = Effect.onExitPrimitive(sent, (exit) => {
      if (mine === undefined) return undefined
      this.inFlight--
      const attempt = attemptOf(outcomeOf(exit), {
        wallTime: this.clock.currentTimeMillisUnsafe(),
        target,
        isUnredirected: this.transport.isUnredirected,
        limitsBy503: permit?.limitsBy503
      })
      if (attempt.acted && target.ownHeaders && this.repetition === "keyed") this.boundTo = [target, key]
      mine.ended = { attempt, exit }
      if (isClientResponse(attempt.reply)) this.open = [...this.open, mine.ended]
      if (mine.done !== undefined) Deferred.doneUnsafe(mine.done, Effect.void)
      return this.over ? this.release(attempt.reply) : undefined
    })
    return Effect.catchCause(tracked, (cause) => {
      const reply = replyIn(failureOf(cause)?.error)
      return isClientResponse(reply) ? Effect.succeed(reply) : Effect.failCause(cause)
    })
  }

  /** Frees the connection of a response that nobody will read. */
  release(response: unknown): Effect.Effect<void> {
    return this.forget(response) ? close(response) : Effect.void
  }

  /** Keeps a response that no other attempt can replace, since the caller will get it. */
  discard(response: unknown): Effect.Effect<void> {
    return this.maySend ? this.release(response) : Effect.void
  }

  /** For an outcome that is to be followed by another attempt. */
  setAside(exit: AnyExit): Effect.Effect<void> {
    return Effect.withFiber(({ context }) => {
      const { refusal, reply } = this.recordOf(outcomeOf(exit))
      if (this.over || refusal === "local") return Effect.void
      const given = this.endedWith(reply)?.exit ?? exit
      this.dropAside()
      const kept = this.forget(reply)
        ? Effect.map(copied(reply), (copy) => rewrapped(given, copy))
        : Effect.succeed(given)
      this.aside = Effect.runForkWith(context)(kept)
      return Effect.void
    })
  }

  /** Runs the whole call, and releases every response but the one that the caller gets. */
  around(attempts: AnyEffect, call: Call): AnyEffect {
    const answered = Effect.matchCauseEffect(attempts, {
      onSuccess: (value) => this.endedWith(value)?.exit ?? Exit.succeed(value),
      onFailure: (cause) =>
        this.aside !== undefined && isLocalRejection(failureOf(cause)?.error)
          ? Effect.flatten(Fiber.join(this.aside))
          : Effect.failCause(cause)
    })
    return Effect.onExitPrimitive(answered, (exit) => {
      this.over = true
      this.dropAside()
      const returned = replyIn(outcomeOf(exit))
      if (call.cacheLoad !== undefined && returned !== undefined && this.recordOf(returned).transient)
        markDegraded(call)
      const others = this.open.filter(({ attempt }) => attempt.reply !== returned)
      return others.length === 0
        ? undefined
        : Effect.forEach(others, ({ attempt }) => this.release(attempt.reply), { discard: true })
    })
  }

  private send({ origin, ownHeaders, request }: Target): AnyEffect {
    const { propagatesTo, transport } = this
    const sent =
      propagatesTo === true || propagatesTo?.has(origin)
        ? Effect.withFiber((fiber) =>
            transport.send(withCallerHeaders(request, ambientOf(fiber), now(this.clock)), ownHeaders)
          )
        : transport.send(request, ownHeaders)
    const { follower } = this
    const received = this.readAhead === 0 ? sent : this.readingAhead(sent)
    return follower === undefined
      ? received
      : Effect.map(received, (response) => (isClientResponse(response) ? follower.follow(response) : response))
  }

  private readingAhead(sent: AnyEffect): AnyEffect {
    return Effect.uninterruptibleMask((restore) =>
      Effect.flatMap(Effect.exit(restore(sent)), (exit) => {
        const reply = replyIn(outcomeOf(exit))
        if (!isClientResponse(reply)) return exit
        const reading = Effect.withFiber((fiber) => {
          // The answer to a write must not be lost to a timeout, so its body is handed on in time.
          const left = this.repetition === "safe" ? Infinity : deadlineOf(fiber.getRef(CurrentCall)) - now(this.clock)
          return readAhead(reply, this.readAhead, 0.8 * left)
        })
        const read = Effect.onInterrupt(restore(reading), () => close(reply))
        return Effect.flatMap(read, (received) => (received === reply ? exit : rewrapped(exit, received)))
      })
    )
  }

  private endedWith(outcome: unknown): Ended | undefined {
    if (outcome === undefined) return undefined
    const latest = this.latest?.ended
    if (latest?.attempt.outcome === outcome || latest?.attempt.reply === outcome) return latest
    return this.open.find(({ attempt }) => attempt.reply === outcome)
  }

  /** Whether it was an open response. */
  private forget(response: unknown): response is HttpClientResponse {
    const { length } = this.open
    this.open = this.open.filter(({ attempt }) => attempt.reply !== response)
    return this.open.length < length
  }

  private dropAside(): void {
    this.aside?.interruptUnsafe()
    this.aside = undefined
  }

  private withheld(sending: Sending): AnyEffect {
    const latest = this.latest!
    const { ended } = latest
    if (ended === undefined)
      return Effect.flatMap(Deferred.await((latest.done ??= Deferred.makeUnsafe())), () => this.attempt(sending))
    const { outcome, reply } = ended.attempt
    if (isClientResponse(reply) ? this.open.includes(ended) : outcome !== undefined) return ended.exit
    const description = "the request may have been acted on, and is not safe to send again"
    return Effect.fail(
      new HttpClientError({ reason: new TransportError({ request: sending.target.request, description }) })
    )
  }
}
