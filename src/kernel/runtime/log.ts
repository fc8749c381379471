/** The lines that the library logs without being asked to. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Logger from "effect/Logger"
import type * as LogLevel from "effect/LogLevel"
import * as References from "effect/References"

/** Effect's default logger writes to stdout, which may be the program's output. A logger that the program has set is left alone. */
export const log = (level: LogLevel.Severity, ...message: ReadonlyArray<unknown>): Effect.Effect<void> =>
  Effect.withFiber((fiber) => {
    const line = Effect.logWithLevel(level)(...message)
    const isDefault = fiber.getRef(References.CurrentLoggers).has(Logger.defaultLogger)
    return isDefault ? Effect.provideService(line, References.LogToStderr, true) : line
  })

/** What each set of loggers has been told. */
const Told = Context.Reference("effect-resilience/Told", { defaultValue: () => new WeakMap<object, Set<string>>() })

const mostWarnings = 100

/** Tells of a mistake that shows only during a call, without repeating it for every call. */
export const warnOnce = (message: string): void => {
  const fiber = Fiber.getCurrent()
  if (fiber === undefined) return
  const [all, loggers] = [fiber.getRef(Told), fiber.getRef(References.CurrentLoggers)]
  const told = all.get(loggers) ?? new Set()
  if (told.has(message) || told.size === mostWarnings) return
  all.set(loggers, told.add(message))
  Effect.runForkWith(fiber.context)(log("Warn", message))
}
