/** How a strategy tells its hook and the observers what it did. */
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import type { Source } from "../errors/errors.ts"
import { log } from "../runtime/log.ts"
import { erased, executionOf, within } from "./ambient.ts"
import type { Call } from "./call.ts"
import type { Event } from "./events.ts"

/** Returns nothing of interest, or an Effect or a promise to wait for. If it fails, that is logged and no more. */
export type Hook<Event, R = never> = (
  event: Event
) => Effect.Effect<unknown, unknown, R> | PromiseLike<unknown> | void | boolean | number | string

export const isAwaitable = (result: unknown): boolean => Effect.isEffect(result) || Predicate.isPromiseLike(result)

/** Calls a user's callback for its effects alone: it changes no outcome, whatever it does. */
export const shielded = (what: string, source: Source, run: () => unknown): Effect.Effect<void> =>
  Effect.catchCause(
    Effect.suspend(() => {
      const result = run()
      if (Effect.isEffect(result)) return Effect.asVoid(erased(result))
      return Predicate.isPromiseLike(result) ? Effect.asVoid(Effect.promise(() => result)) : Effect.void
    }),
    (cause) => Effect.annotateLogs(log("Error", `${what} failed`, cause), { ...source })
  )

export const runHook = <Ev extends Event>(call: Call, hook: Hook<Ev, unknown>, event: Ev): Effect.Effect<void> =>
  within(
    call,
    shielded(`The hook for ${event._tag}`, event.source, () => hook(event))
  )

/** An event as a strategy states it: the source and the execution are added. */
export type Fields<Ev> = Ev extends unknown ? Omit<Ev, "source" | "execution"> : never

// The cast puts back the two fields that `Fields` took out.
export const eventOf = <Ev extends Event>(call: Call, source: Source, fields: Fields<Ev>): Ev =>
  ({ ...fields, source, execution: executionOf(call) }) as Event as Ev

/** Reports an event and then goes on with `then`. With nobody listening, the event is not built. */
export const report = <Ev extends Event, A, E>(
  call: Call,
  source: Source,
  hook: Hook<Ev, unknown> | undefined,
  fields: () => Fields<NoInfer<Ev>>,
  then: Effect.Effect<A, E>
): Effect.Effect<A, E> =>
  hook === undefined && call.observer === undefined
    ? then
    : Effect.suspend(() => {
        const event = eventOf<Ev>(call, source, fields())
        call.observer?.event(event, call)
        return hook === undefined ? then : Effect.andThen(runHook(call, hook, event), then)
      })

/** Reports an event that has no hook, at once. */
export const tell = (call: Call, source: Source, fields: Fields<Event>): void =>
  call.observer?.event(eventOf<Event>(call, source, fields), call)

/**
 * Builds an expected error cheaply. It is a real Error of the class, but captures no stack and skips the Schema
 * constructor, which would only check our own fields, and make a rejection take seven times as long.
 */
export const rejection = <Props, Rejection extends Error>(
  Class: { new (props: Props): Rejection; readonly identifier: string },
  props: NoInfer<Props>
): Rejection => {
  // `Reflect.set` does not throw where the intrinsics are frozen.
  const limit: unknown = Reflect.get(Error, "stackTraceLimit")
  Reflect.set(Error, "stackTraceLimit", 0)
  const error: Rejection & { _tag: string } = Reflect.construct(Error, [], Class) as never
  Reflect.set(Error, "stackTraceLimit", limit)
  error._tag = Class.identifier
  return Object.assign(error, props)
}
