/** A log line for each event, until there are too many. */
import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Logger from "effect/Logger"
import * as LogLevel from "effect/LogLevel"
import type * as Scope from "effect/Scope"
import type { Event } from "../../kernel/call/events.ts"
import type { InUse, Observer } from "../../kernel/call/observer.ts"
import type { Source } from "../../kernel/errors/errors.ts"
import { type Alarm, setBackgroundAlarm } from "../../kernel/runtime/alarm.ts"
import { runAtOnce } from "../../kernel/runtime/fibers.ts"
import { warnOnce } from "../../kernel/runtime/log.ts"
import { now } from "../../kernel/runtime/time.ts"
import { endingOf, type Facts, factsOf, originOf, whereabouts } from "./facts.ts"

export type Level = LogLevel.Severity | "None"
type Tag = Event["_tag"]

export const defaultLevels: Record<Tag, Level> = {
  PipelineCompleted: "Trace",
  AttemptCompleted: "Trace",
  Retry: "Info",
  RetryExhausted: "Warn",
  Timeout: "Warn",
  CircuitOpened: "Error",
  CircuitHalfOpened: "Info",
  CircuitClosed: "Info",
  CircuitRejected: "Warn",
  Fallback: "Warn",
  RateLimited: "Warn",
  LimiterReset: "Info",
  BulkheadFull: "Warn",
  LimitChanged: "Debug",
  Throttled: "Warn",
  TargetRested: "Warn",
  TargetRecovered: "Info",
  Failover: "Info",
  Hedge: "Debug",
  BudgetSpent: "Warn",
  CacheHit: "Trace",
  CacheMiss: "Trace",
  CacheFailed: "Warn",
  ChaosInjected: "Info",
  QuotaLow: "Warn",
  StoreDown: "Error",
  StoreRecovered: "Info",
  ConfigReloaded: "Info",
  ConfigRejected: "Error",
  Custom: "Debug"
}

export interface LogSettings {
  readonly levels: Record<Tag, Level>
  readonly burst: number
  readonly window: number
  readonly origin: boolean
}

/** Events of one kind from one strategy, since the first of the current window. */
interface Run {
  readonly start: number
  readonly tag: Tag
  readonly level: LogLevel.Severity
  readonly source: Source
  count: number
  summary: Alarm | undefined
}

/** Beyond this many, the oldest run ends early. */
const maxRuns = 1000

const write = (context: Context.Context<never>, level: LogLevel.Severity, message: string, facts: Facts): void => {
  // Effect copies each line to the current span by default, where the event would then stand twice.
  const loggers = new Set(Context.get(context, Logger.CurrentLoggers))
  loggers.delete(Logger.tracerLogger)
  runAtOnce(
    Context.add(context, Logger.CurrentLoggers, loggers),
    Effect.annotateLogs(Effect.logWithLevel(level)(message), facts)
  )
}

export const logsObserver = (settings: LogSettings): Effect.Effect<Partial<Observer>, never, Scope.Scope> =>
  Effect.gen(function* () {
    const home = yield* Effect.context()
    const clock = Context.get(home, Clock.Clock)
    const runs = new Map<string, Run>()
    const defaultLoggers = Context.get(Context.empty(), Logger.CurrentLoggers)
    /** A store's upkeep and the status page run outside the program's fibers, but are to use its loggers. */
    const withLoggers = (fiber: Fiber.Fiber<unknown, unknown> | undefined): Context.Context<never> =>
      Context.add(fiber?.context ?? home, Logger.CurrentLoggers, Context.get(home, Logger.CurrentLoggers))
    const introduced = new WeakSet<InUse>()
    const origin = settings.origin ? originOf : (): Facts => ({})

    const end = (id: string, { count, level, source, summary, tag }: Run): void => {
      runs.delete(id)
      summary?.cancel()
      const more = count - settings.burst
      const within = Duration.format(Duration.millis(settings.window))
      if (more > 0) write(home, level, `${tag}: ${more} more within ${within}`, { ...source, suppressed: more })
    }
    yield* Effect.addFinalizer(() => Effect.sync(() => runs.forEach((run, id) => end(id, run))))

    const note = (tag: Tag, source: Source, facts: () => Facts): void => {
      const level = settings.levels[tag]
      const fiber = Fiber.getCurrent()
      if (level === "None" || LogLevel.isGreaterThan(fiber?.cache.minimumLogLevel ?? "All", level)) return
      const id = JSON.stringify([tag, source.pipeline, source.strategy])
      const time = now(clock)
      const old = runs.get(id)
      if (old !== undefined && time - old.start >= settings.window) end(id, old)
      const run = runs.get(id) ?? { start: time, tag, level, source, count: 0, summary: undefined }
      if (runs.set(id, run).size > maxRuns) end(...runs.entries().next().value!)
      if (++run.count <= settings.burst)
        write(
          fiber === undefined || fiber.getRef(Logger.CurrentLoggers) === defaultLoggers
            ? withLoggers(fiber)
            : fiber.context,
          level,
          tag,
          facts()
        )
      else run.summary ??= setBackgroundAlarm(home, clock, time, run.start + settings.window, () => end(id, run))
    }

    return {
      logs: true,
      inUse: (pipeline) => {
        // A registry logs the warnings of its own pipelines.
        if (pipeline.from !== "code" || introduced.has(pipeline)) return
        introduced.add(pipeline)
        for (const warning of pipeline.warnings()) warnOnce(`Pipeline "${pipeline.name}": ${warning}`)
      },
      event: (event, call) => note(event._tag, event.source, () => ({ ...factsOf(event), ...origin(call) })),
      completed: (unit, source, call, durationMs, exit) =>
        note(unit === "pipeline" ? "PipelineCompleted" : "AttemptCompleted", source, () => ({
          ...whereabouts(source, call.operation),
          ...origin(call),
          ...endingOf(exit, call),
          ...(unit === "attempt" ? { attempt: call.attempt } : {}),
          durationMs
        }))
    }
  })
