/**
 * A timeout or a hedge pulls from a stream in a fiber that ends with that pull, and takes its children with it. A source that
 * has forked a producer would fall silent. So all its pulls run in one fiber, which lasts as long as the Scope.
 */
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Latch from "effect/Latch"
import * as Scope from "effect/Scope"

/** The source is pulled only on demand. If the one who asked is interrupted, the answer is kept for the next. */
export const pumped = <A, E>(
  open: Effect.Effect<Effect.Effect<A, E>, E, Scope.Scope>
): Effect.Effect<Effect.Effect<A, E>, never, Scope.Scope> =>
  Effect.flatMap(Effect.scope, (scope) => {
    // Made before the fiber is, so that a pull is interrupted before the source is closed.
    const own = Scope.forkUnsafe(scope)
    const wanted = Latch.makeUnsafe()
    let answer = Deferred.makeUnsafe<A, E>()
    let ending: Effect.Effect<never, E> | undefined

    const serve = (pull: Effect.Effect<A, E>): Effect.Effect<void, E> =>
      Effect.map(Effect.andThen(wanted.await, pull), (items) => {
        wanted.closeUnsafe()
        Deferred.doneUnsafe(answer, Effect.succeed(items))
      })
    const pump = Scope.provide(open, own).pipe(
      Effect.flatMap((pull) => Effect.forever(serve(pull), { disableYield: true })),
      Effect.onError((cause) => Effect.sync(() => Deferred.doneUnsafe(answer, (ending = Effect.failCause(cause)))))
    )
    const ask = Effect.suspend(() => {
      if (ending !== undefined) Deferred.doneUnsafe(answer, ending)
      else if (!Deferred.isDoneUnsafe(answer)) wanted.openUnsafe()
      return Effect.map(Deferred.await(answer), (items) => {
        answer = Deferred.makeUnsafe()
        return items
      })
    })
    return Effect.as(Effect.forkIn(pump, scope, { startImmediately: true }), ask)
  })
