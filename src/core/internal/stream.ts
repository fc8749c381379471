/** Runs a stream through a strategy: each opening is one call, whose value is the first item. */
import type { NonEmptyReadonlyArray } from "effect/Array"
import * as Cause from "effect/Cause"
import * as Channel from "effect/Channel"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import { type AnyEffect, erased } from "../../kernel/call/ambient.ts"
import { outsideCall } from "../../kernel/call/call.ts"
import { rejection, tell } from "../../kernel/call/report.ts"
import type { Any, Strategy } from "../../kernel/call/types.ts"
import { type Opening, withTraits } from "../../kernel/call/work.ts"
import { TimeoutRejected } from "../../kernel/errors/errors.ts"
import { failureOf, isEnd } from "../../kernel/outcome/outcome.ts"
import { closingExit, OwnScope } from "../../kernel/outcome/scopes.ts"
import { pumped } from "./pump.ts"

type AnyStream = Stream.Stream<unknown, unknown>
type Items = NonEmptyReadonlyArray<unknown>
type Pull = Effect.Effect<Items, unknown>

export interface Protection {
  readonly strategy: Any
  /** The longest wait on the source, in milliseconds. */
  readonly idle?: number | undefined
  readonly resume?: ((lastItem: unknown) => AnyStream) | undefined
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

/** One run of a protected stream. */
class Reader {
  private readonly self: AnyStream
  private readonly protection: Protection
  private readonly scope: Scope.Scope
  private last: { readonly item: unknown } | undefined = undefined
  /** What the next pull does. */
  private next: Pull = Effect.suspend(() => this.open(undefined))

  constructor(self: AnyStream, protection: Protection, scope: Scope.Scope) {
    this.self = self
    this.protection = protection
    this.scope = scope
  }

  readonly pull: Pull = Effect.suspend(() => this.next)

  private open(cut: Exit.Exit<unknown, unknown> | undefined): Pull {
    const opening: Opening = { resumed: cut !== undefined, cut, begun: false, ending: undefined, isRetried: undefined }
    const reader = Fiber.getCurrent()!.id
    const sources = new Set<Opened>()
    const scope = Scope.forkUnsafe(this.scope)
    const work = withTraits(
      Effect.withFiber(({ id }) => this.attempt(opening, sources, id !== reader)),
      { opening }
    )
    // Every strategy can be called; only its type arguments are unknown here.
    const called = Scope.provide((this.protection.strategy as Strategy)(work), scope)
    const opened = Effect.flatMap(called, (value): Pull => {
      const open = [...sources]
      const winner = open.find(({ first }) => Object.is(first[0], value)) ?? open[0]
      if (winner === undefined) return this.substitute(value, scope)
      // A strategy of the user's may have left others open.
      const others = Effect.forEach(open, (each) => (each === winner ? Effect.void : each.scope.close()))
      this.next = this.following(winner.rest, opening, scope)
      return Effect.as(others, this.handOver([value, ...winner.first.slice(1)]))
    })
    return Effect.onError(opened, (cause) => this.end(scope, cause))
  }

  private attempt(opening: Opening, sources: Set<Opened>, forked: boolean): AnyEffect {
    const { resume } = this.protection
    const stream = opening.resumed ? resume!(this.last!.item) : this.self
    const scope = new OwnScope()
    opening.begun = true
    let rest: Pull
    const firstItems = Effect.flatMap(this.toPull(stream, forked), (pull) => (rest = pull))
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

  private following(rest: Pull, opening: Opening, scope: Scope.Closeable): Pull {
    return Effect.matchCauseEffect(rest, {
      onSuccess: (items) => Effect.succeed(this.handOver(items)),
      onFailure: (cause) => {
        opening.ending = isEnd(cause) ? Exit.succeed(this.last!.item) : Exit.failCause(cause)
        const closed = this.end(scope, cause)
        if (this.protection.resume !== undefined && failureOf(cause) !== undefined)
          this.next = Effect.suspend(() => this.resume(opening, cause))
        return Effect.andThen(closed, this.pull)
      }
    })
  }

  /** A break that will not be retried must not start a call, which the strategies outside Retry would charge or reject. */
  private resume({ isRetried }: Opening, cause: Cause.Cause<unknown>): Pull {
    const cut = Exit.failCause(cause)
    return (isRetried?.(cut) ?? true) ? this.open(cut) : cut
  }

  /** The source has given nothing, and a strategy has answered in its place. */
  private substitute(value: unknown, scope: Scope.Closeable): Pull {
    const stream = Stream.isStream(value) ? (value as AnyStream) : Stream.succeed(value)
    return Effect.flatMap(Scope.provide(this.toPull(stream, false), scope), (pull) => {
      this.next = Effect.tapCause(pull, (cause) => this.end(scope, cause))
      return this.next
    })
  }

  /** `forked` tells that this is not the reader's fiber. */
  private toPull(stream: AnyStream, forked: boolean): Effect.Effect<Pull, unknown, Scope.Scope> {
    const { idle = Infinity } = this.protection
    const open = Stream.toPull(stream)
    if (idle === Infinity) return forked ? pumped(open) : open
    return Effect.map(pumped(open), Effect.timeoutOrElse({ duration: idle, orElse: () => silentFor(idle) }))
  }

  private handOver(items: Items): Items {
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
  Stream.fromChannel(Channel.fromTransform((_, scope) => Effect.succeed(new Reader(self, protection, scope).pull)))
