/**
 * An async generator puts `return` and `throw` behind a pending `next`. A Node or web stream always has one pending, so
 * over a silent source its reader could never leave.
 */
import * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"

export class Reader {
  hasLeft = false
  private reading: Fiber.Fiber<unknown, unknown> | undefined = undefined

  /** For a read in a fiber of its own, which is interrupted when the reader leaves. */
  untilLeft<A, E>(read: Effect.Effect<A, E>): Effect.Effect<A, E> {
    return Effect.withFiber((fiber) => {
      this.reading = fiber
      return this.hasLeft ? Effect.interrupt : read
    })
  }

  leave(): void {
    this.hasLeft = true
    this.reading?.interruptUnsafe()
  }
}

export const leavable = <A>(make: (reader: Reader) => AsyncGenerator<A, void>): AsyncGenerator<A, void> => {
  const reader = new Reader()
  const items = make(reader)
  const leaving =
    <Value, Result>(end: (value: Value) => Result) =>
    (value: Value): Result => {
      reader.leave()
      return end(value)
    }
  return Object.assign(items, { return: leaving(items.return.bind(items)), throw: leaving(items.throw.bind(items)) })
}
