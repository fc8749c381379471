/** One listener for a signal, however many calls share it. Node warns of a leak from the eleventh on. */
const waiting = new WeakMap<AbortSignal, Set<() => void>>()

function ring(this: AbortSignal): void {
  for (const listener of waiting.get(this)!) listener()
}

/** Returns how to stop listening. */
export const onAbort = (signal: AbortSignal, listener: () => void): (() => void) => {
  const listeners = waiting.get(signal) ?? new Set()
  if (listeners.add(listener).size === 1) signal.addEventListener("abort", ring)
  waiting.set(signal, listeners)
  return () => {
    if (listeners.delete(listener) && listeners.size === 0) signal.removeEventListener("abort", ring)
  }
}
