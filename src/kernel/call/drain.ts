/** Winds a pipeline down: from its start nobody waits, and it ends when no call is inside. */
import * as Effect from "effect/Effect"
import * as Latch from "effect/Latch"

export class Drain {
  hasStarted = false
  /** What a call that no other drain covers is given. */
  readonly alone: ReadonlyArray<Drain> = [this]
  inside = 0
  private waiting: Set<() => void> | undefined = undefined
  private empty: Latch.Latch | undefined = undefined

  enter(): void {
    this.inside++
  }

  leave(): undefined {
    if (--this.inside > 0) return
    const { empty } = this
    this.empty = undefined
    empty?.openUnsafe()
  }

  listen(listener: () => void): void {
    ;(this.waiting ??= new Set()).add(listener)
  }

  unlisten(listener: () => void): void {
    this.waiting?.delete(listener)
  }

  run(): Effect.Effect<void> {
    return Effect.suspend(() => {
      this.hasStarted = true
      for (const listener of this.waiting ?? []) listener()
      return this.inside === 0 ? Effect.void : (this.empty ??= Latch.makeUnsafe()).await
    })
  }
}

export const noDrains: ReadonlyArray<Drain> = []

interface Drained {
  readonly drains: ReadonlyArray<Drain>
}

export const isDraining = ({ drains }: Drained): boolean => drains.some(({ hasStarted }) => hasStarted)

/** Calls `listener` when one of the call's drains starts. Returns how to stop listening. */
export const onDraining = ({ drains }: Drained, listener: () => void): (() => void) => {
  for (const drain of drains) drain.listen(listener)
  return () => drains.forEach((drain) => drain.unlisten(listener))
}

/** Cuts a wait short. */
export const untilDraining = (call: Drained, wait: Effect.Effect<void>): Effect.Effect<void> => {
  if (call.drains.length === 0) return wait
  const started = Effect.acquireUseRelease(
    Effect.sync(() => {
      const latch = Latch.makeUnsafe(isDraining(call))
      return { latch, stop: onDraining(call, () => latch.openUnsafe()) }
    }),
    ({ latch }) => latch.await,
    ({ stop }) => Effect.sync(stop)
  )
  return Effect.raceFirst(wait, started)
}
