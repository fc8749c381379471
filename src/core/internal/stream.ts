/** Runs a stream through a strategy: each opening is one call, whose value is the first item. */
import type { NonEmptyReadonlyArray } from "effect/Array"
import * as Cause from "effect/Cause"
import * as Channel from "effect/Channel"
import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as Random from "effect/Random"
import * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import { type Backoff, delays } from "../../algorithms/backoff.ts"
import { type AnyEffect, CurrentCall, erased } from "../../kernel/call/ambient.ts"
import { outsideCall } from "../../kernel/call/call.ts"
import { asRequest } from "../../kernel/call/progress.ts"
import { rejection, tell } from "../../kernel/call/report.ts"
import type { Any, Strategy } from "../../kernel/call/types.ts"
import { type Opening, withTraits } from "../../kernel/call/work.ts"
import { TimeoutRejected } from "../../kernel/errors/errors.ts"
import { failureOf, isEnd } from "../../kernel/outcome/outcome.ts"
import { closingExit, OwnScope } from "../../kernel/outcome/scopes.ts"
import { now } from "../../kernel/runtime/time.ts"
import { pumped } from "./pump.ts"

type AnyStream = Stream.Stream<unknown, unknown>
type Items = NonEmptyReadonlyArray<unknown>
type Pull = Effect.Effect<Items, unknown>

export interface Protection {
  readonly strategy: Any
  /** The longest wait on the source, in milliseconds. */
  readonly idle?: number | undefined
  readonly resume?: ((lastItem: unknown) => AnyStream) | undefined
  /** The stream that a substitute stands for, if it is none itself. By default it is one item. */
  readonly itemsOf?: ((substitute: unknown) => AnyStream) | undefined
}

/** An attempt that has its first items, and that no strategy has closed. */
interface Opened {
  readonly first: Items
  readonly rest: Pull
  readonly scope: OwnScope
}

const silentFor = (millis: number): Effect.Effect<never, TimeoutRejected> =>
  outsideCall((call) => {
    const [source, timeout] = [{ strategy: "idle" }, Duration.millis(millis)]
    tell(call, source, { _tag: "Timeout", timeout })
    return Effect.fail(rejection(TimeoutRejected, { source, timeout }))
  })

/** A source that breaks off sooner than this has not recovered, whatever it has sent. It may only greet. */
const steadyAfter = 5000

/** After so many such breaks in a row, each reopening waits longer than the last. */
const freeBreaks = 3
const reopening: Backoff = { delay: 250, backoff: "exponential", factor: 2, maxDelay: 30_000, jitter: "proportional" }

/** One run of a protected stream. */
class Reader {
  private readonly self: AnyStream
  private readonly protection: Protection
  private readonly scope: Scope.Scope
  /** Whether the fiber that opens the stream may end before the stream does. */
  private readonly isHandedOn: boolean
  private last: { readonly item: unknown } | undefined = undefined
  private earlyBreaks = 0
  private nextPause = delays(reopening)
  /** What the next pull does. */
  private next: Pull = Effect.suspend(() => this.open(undefined))

  constructor(self: AnyStream, protection: Protection, scope: Scope.Scope, isHandedOn: boolean) {
    this.isHandedOn = isHandedOn
    this.self = self
    this.protection = protection
    this.scope = scope
  }

  readonly pull: Pull = Effect.suspend(() => this.next)

  private open(cut: Exit.Exit<unknown, unknown> | undefined): Pull {
    const opening: Opening = { resumed: cut !== undefined, cut, begun: false, latest: undefined, isRetried: undefined }
    const reader = Fiber.getCurrent()!
    const outer = reader.getRef(CurrentCall)
    const { deadline } = outer
    const sources = new Set<Opened>()
    const scope = Scope.forkUnsafe(this.scope)
    const work = withTraits(
      Effect.withFiber((fiber) =>
        this.attempt(opening, sources, fiber !== reader, fiber.getRef(CurrentCall).deadline !== deadline)
      ),
      { opening }
    )
    // Every strategy can be called; only its type arguments are unknown here.
    const called = Scope.provide((this.protection.strategy as Strategy)(work), scope)
    const opened = Effect.flatMap(
      asRequest(outer, called, () => opening.begun),
      (value): Pull => {
        const open = [...sources]
        const winner = open.find(({ first }) => Object.is(first[0], value)) ?? open[0]
        if (winner === undefined) return this.substitute(value, scope)
        // A strategy of the user's may have left others open.
        const others = Effect.forEach(open, (each) => (each === winner ? Effect.void : each.scope.close()))
        this.next = this.following(winner.rest, opening, scope, reader.getRef(Clock.Clock))
        return Effect.as(others, this.handOver(opening, [value, ...winner.first.slice(1)]))
      }
    )
    return Effect.onError(opened, (cause) => this.end(scope, cause))
  }

  private attempt(opening: Opening, sources: Set<Opened>, forked: boolean, timed: boolean): AnyEffect {
    const { resume } = this.protection
    const stream = opening.resumed ? resume!(this.last!.item) : this.self
    const scope = new OwnScope()
    opening.begun = true
    let rest: Pull
    const firstItems = Effect.flatMap(this.toPull(stream, forked), (pull) => {
      rest = this.watched(pull)
      // The wait for the first item is the strategy's to limit, if it has a timeout.
      return timed ? pull : rest
    })
    const opened = Effect.flatMap(firstItems, (first) => {
      const source = { first, rest, scope }
      sources.add(source)
      return Effect.as(
        Effect.addFinalizer(() => Effect.sync(() => sources.delete(source))),
        first[0]
      )
    })
    return scope.around(erased(opened))
  }

  private following(rest: Pull, opening: Opening, scope: Scope.Closeable, clock: Clock.Clock): Pull {
    const since = now(clock)
    return Effect.matchCauseEffect(rest, {
      onSuccess: (items) => Effect.succeed(this.handOver(opening, items)),
      onFailure: (cause) => {
        if (!isEnd(cause) && !Cause.hasInterruptsOnly(cause)) opening.latest = Exit.failCause(cause)
        const lasted = now(clock) - since
        const closed = this.end(scope, cause)
        if (this.protection.resume !== undefined && failureOf(cause) !== undefined)
          this.next = Effect.suspend(() => this.resume(opening, cause, lasted))
        return Effect.andThen(closed, this.pull)
      }
    })
  }

  /** A break that will not be retried must not start a call, which the strategies outside Retry would charge or reject. */
  private resume({ isRetried }: Opening, cause: Cause.Cause<unknown>, lasted: number): Pull {
    const cut = Exit.failCause(cause)
    if (isRetried?.(cut) === false) return cut
    if (lasted >= steadyAfter) [this.earlyBreaks, this.nextPause] = [0, delays(reopening)]
    if (++this.earlyBreaks <= freeBreaks) return this.open(cut)
    const pause = Effect.flatMap(Random.next, (random) => Effect.sleep(Duration.millis(this.nextPause(random))))
    return Effect.flatMap(pause, () => this.open(cut))
  }

  /** The source has given nothing, and a strategy has answered in its place. */
  private substitute(value: unknown, scope: Scope.Closeable): Pull {
    const stream = Stream.isStream(value) ? (value as AnyStream) : (this.protection.itemsOf ?? Stream.succeed)(value)
    return Effect.flatMap(Scope.provide(this.toPull(stream, false), scope), (pull) => {
      this.next = Effect.tapCause(this.watched(pull), (cause) => this.end(scope, cause))
      return this.next
    })
  }

  /** `forked` tells that this is not the reader's fiber. */
  private toPull(stream: AnyStream, forked: boolean): Effect.Effect<Pull, unknown, Scope.Scope> {
    const { idle = Infinity } = this.protection
    const open = Stream.toPull(stream)
    return forked || this.isHandedOn || idle !== Infinity ? pumped(open) : open
  }

  private watched(pull: Pull): Pull {
    const { idle = Infinity } = this.protection
    return idle === Infinity ? pull : Effect.timeoutOrElse(pull, { duration: idle, orElse: () => silentFor(idle) })
  }

  private handOver(opening: Opening, items: Items): Items {
    opening.latest = Exit.succeed(items.at(-1))
    this.last = { item: items.at(-1) }
    return items
  }

  /** What the opening holds is released at once, though the reader's own Scope may last much longer. */
  private end(scope: Scope.Closeable, cause: Cause.Cause<unknown>): Effect.Effect<void> {
    if (!Cause.hasInterruptsOnly(cause)) this.next = Effect.failCause(cause)
    return Scope.close(scope, closingExit(Exit.failCause(cause)))
  }
}

export const protectStream = (self: AnyStream, protection: Protection): AnyStream =>
  Stream.fromChannel(
    Channel.fromTransform((_, scope) => Effect.succeed(new Reader(self, protection, scope, false).pull))
  )

/** Takes the first items now. The result is read with the services that it was opened with, and only once. */
export const openStream = (self: AnyStream, protection: Protection): Effect.Effect<AnyStream, unknown, Scope.Scope> =>
  Effect.contextWith((context: Context.Context<Scope.Scope>) => {
    const scope = Scope.forkUnsafe(Context.get(context, Scope.Scope))
    const { pull } = new Reader(self, protection, scope, true)
    const rest = Stream.fromPull(Effect.succeed(Effect.provideContext(pull, context)))
    let isTaken = false
    const startingWith = (first: Items): AnyStream =>
      Stream.suspend(() => {
        if (isTaken) return Stream.die(new Error("A stream from Streams.open can be read only once"))
        isTaken = true
        return Stream.onExit(Stream.concat(Stream.fromArray(first), rest), (exit) => Scope.close(scope, exit))
      })
    return pull.pipe(
      Effect.map(startingWith),
      Effect.onError((cause) => Scope.close(scope, closingExit(Exit.failCause(cause)))),
      Effect.catchCause((cause) => (isEnd(cause) ? Effect.succeed(Stream.empty) : Effect.failCause(cause)))
    )
  })
