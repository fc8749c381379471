/** Tells of a mistake that shows only during a call, without repeating it for every call. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as References from "effect/References"

/** What each set of loggers has been told. */
const Told = Context.Reference("effect-resilience/Told", { defaultValue: () => new WeakMap<object, Set<string>>() })

const mostWarnings = 100

export const warnOnce = (message: string): void => {
  const fiber = Fiber.getCurrent()
  if (fiber === undefined) return
  const [all, loggers] = [fiber.getRef(Told), fiber.getRef(References.CurrentLoggers)]
  const told = all.get(loggers) ?? new Set()
  if (told.has(message) || told.size === mostWarnings) return
  all.set(loggers, told.add(message))
  Effect.runForkWith(fiber.context)(Effect.logWarning(message))
}
