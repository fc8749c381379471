import type * as Fiber from "effect/Fiber"

const Listeners = Symbol()

/** A signal has one listener of ours, however many calls share it. Node warns of a leak from the eleventh on. */
type Shared = AbortSignal & { [Listeners]?: Set<() => void> }

function ring(this: Shared): void {
  for (const listener of this[Listeners]!) listener()
}

/** Gives the signal's reason to `reject` and interrupts the fiber, when it aborts or if it has. Returns how to stop listening. */
export const interruptOnAbort = (
  signal: Shared,
  fiber: Fiber.Fiber<unknown, unknown>,
  reject: (reason: unknown) => void
): (() => void) => {
  const listener = (): void => {
    reject(signal.reason)
    fiber.interruptUnsafe()
  }
  if (signal.aborted) listener()
  const listeners = (signal[Listeners] ??= new Set()).add(listener)
  // Adding the same function again changes nothing.
  signal.addEventListener("abort", ring)
  return () => {
    if (listeners.delete(listener) && listeners.size === 0) signal.removeEventListener("abort", ring)
  }
}
