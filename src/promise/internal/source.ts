/** An async iterable that promise code opens, as a Stream. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import * as Stream from "effect/Stream"
import { CurrentCall, expiryOf } from "../../kernel/call/ambient.ts"
import { enclose } from "../../kernel/call/enclosing.ts"
import { invalid } from "../../kernel/options.ts"
import { type Attempt, LazyAttempt } from "./attempt.ts"

export type Source<A> = AsyncIterable<A> | PromiseLike<AsyncIterable<A>>

export const isAsyncIterable = (value: unknown): value is AsyncIterable<unknown> =>
  Predicate.hasProperty(value, Symbol.asyncIterator)

const tried = <A>(run: () => PromiseLike<A>): Effect.Effect<A, unknown> =>
  Effect.tryPromise({ try: run, catch: (error) => error })

/** Closing it aborts the attempt's signal and returns the iterator. It waits for neither, since a silent source would hang both. */
export const streamOf = (
  open: (attempt: Attempt) => Source<unknown>,
  caller: AbortSignal | undefined
): Stream.Stream<unknown, unknown> =>
  Stream.unwrap(
    Effect.gen(function* () {
      const fiber = yield* Effect.fiber
      const call = fiber.getRef(CurrentCall)
      const attempt = new LazyAttempt(call, caller)
      let hasEnded = false
      const opening = yield* Effect.acquireRelease(
        Effect.sync(async () => {
          const source: unknown = await enclose(fiber, () => open(attempt))
          return isAsyncIterable(source) ? source[Symbol.asyncIterator]() : undefined
        }),
        (opened) =>
          Effect.sync(() => {
            if (hasEnded) return
            LazyAttempt.abort(attempt, expiryOf(call) !== undefined)
            opened.then((iterator) => iterator?.return?.()).catch(() => {})
          })
      )
      const iterator = yield* tried(() => opening)
      if (iterator === undefined)
        throw invalid("guard.stream", "the result of the work", "something else", "an async iterable")
      const pull = Effect.flatMap(
        tried(async () => iterator.next()),
        ({ done = false, value }) => {
          hasEnded = done
          return done ? Cause.done() : Effect.succeed([value] as const)
        }
      )
      return Stream.fromPull(Effect.succeed(pull))
    })
  )
