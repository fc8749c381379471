import type * as Fiber from "effect/Fiber"

/** One listener for a signal, however many calls share it. Node warns of a leak from the eleventh on. */
const waiting = new WeakMap<AbortSignal, Set<() => void>>()

function ring(this: AbortSignal): void {
  for (const listener of waiting.get(this)!) listener()
}

/** Gives the signal's reason to `reject` and interrupts the fiber, when it aborts or if it has. Returns how to stop listening. */
export const interruptOnAbort = (
  signal: AbortSignal,
  fiber: Fiber.Fiber<unknown, unknown>,
  reject: (reason: unknown) => void
): (() => void) => {
  const listener = (): void => {
    reject(signal.reason)
    fiber.interruptUnsafe()
  }
  if (signal.aborted) listener()
  const listeners = waiting.get(signal) ?? new Set()
  waiting.set(signal, listeners.add(listener))
  // Adding the same function again changes nothing.
  signal.addEventListener("abort", ring)
  return () => {
    if (listeners.delete(listener) && listeners.size === 0) signal.removeEventListener("abort", ring)
  }
}
