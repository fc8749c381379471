/** Layers that watch the strategies. Any number can be provided together; with none, no event is even built. */
import * as Context from "effect/Context"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import type * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import { executionOf } from "../kernel/call/ambient.ts"
import type { Event } from "../kernel/call/events.ts"
import { type Observer, observerLayer } from "../kernel/call/observer.ts"
import { type Hook, isAwaitable, shielded } from "../kernel/call/report.ts"
import * as Opt from "../kernel/options.ts"
import { defaultLevels, type Level, logsObserver } from "./internal/logs.ts"
import { metricsObserver } from "./internal/metrics.ts"
import { spansObserver } from "./internal/spans.ts"

export type { Event }

/** The event with that tag. */
export type EventOf<Tag extends Event["_tag"]> = Extract<Event, { readonly _tag: Tag }>

/**
 * Calls `listener` with every event. An Effect that it returns starts at once, but no call waits for it.
 *
 * ```ts
 * import { Effect } from "effect"
 * import { Retry, Telemetry } from "effect-resilience"
 *
 * const listener = Telemetry.listen((event) => console.log(event._tag)) // AttemptCompleted
 * await Effect.runPromise(Effect.void.pipe(Retry.make(), Effect.provide(listener)))
 * ```
 */
export const listen = <R = never>(listener: Hook<Event, R>): Layer.Layer<never, never, Exclude<R, Scope.Scope>> =>
  observerLayer(
    Effect.map(Effect.context<R>(), (services): Array<Partial<Observer>> => {
      const event = (event: Event): void => {
        let result: unknown
        try {
          result = listener(event)
        } catch (defect) {
          result = Effect.die(defect)
        }
        if (!isAwaitable(result)) return
        const context = Context.merge(Fiber.getCurrent()?.context ?? Context.empty(), services)
        Effect.runForkWith(context)(shielded("A telemetry listener", event.source, () => result))
      }
      const completed: Observer["completed"] = (unit, source, call, millis, exit) => {
        const _tag = unit === "pipeline" ? "PipelineCompleted" : "AttemptCompleted"
        event({ _tag, source, execution: executionOf(call), duration: Duration.millis(millis), exit })
      }
      return [{ event, completed }]
    })
  )

export interface MetricsOptions {
  /** The most label sets, all metrics together. Further ones are counted under `overflow="true"`. Default 2000. */
  readonly maxSeries?: number | undefined
}

export interface LogsOptions {
  /** `"None"` silences a kind of event. */
  readonly levels?: { readonly [Tag in Event["_tag"]]?: Level | undefined } | undefined
  /** The lines for one kind of event from one strategy in a `window`. The rest becomes one summary. Default 5. */
  readonly burst?: number | undefined
  /** Default 10 s. */
  readonly window?: Duration.Input | undefined
}

/** Each of the three is on unless it is `false`. */
export interface Options {
  readonly metrics?: boolean | MetricsOptions | undefined
  readonly logs?: boolean | LogsOptions | undefined
  readonly spans?: boolean | undefined
  /** Adds the origin of each HTTP request to logs and spans, never to metrics. Default `false`. */
  readonly origin?: boolean | undefined
}

const level = Opt.choice("Fatal", "Error", "Warn", "Info", "Debug", "Trace", "None")

const schema = Opt.struct({
  metrics: Opt.struct({ maxSeries: Opt.number({ min: 10, integer: true }) }),
  logs: Opt.struct({
    levels: Opt.struct(Object.fromEntries(Object.keys(defaultLevels).map((tag) => [tag, level]))),
    burst: Opt.number({ min: 1, integer: true, infinite: true }),
    window: Opt.period
  }),
  spans: Opt.boolean,
  origin: Opt.boolean
})

const detailsOf = <O>(option: boolean | O): O | undefined => (typeof option === "boolean" ? undefined : option)

/**
 * Reports to Effect's own Metric, Logger and Tracer. Keys, results and the text of errors stay out of all three. By default
 * all are on, with at most 2000 label sets, and 5 log lines in 10 s for one kind of event from one strategy.
 *
 * ```ts
 * import { Effect } from "effect"
 * import { Retry, Telemetry } from "effect-resilience"
 *
 * const program = Effect.succeed("found").pipe(Retry.make(), Effect.provide(Telemetry.layer({ spans: false })))
 * console.log(await Effect.runPromise(program)) // found
 * ```
 */
export const layer = (options: Options = {}): Layer.Layer<never> =>
  observerLayer(
    Effect.gen(function* () {
      const {
        logs,
        metrics,
        origin = false,
        spans
      } = Opt.validate<{ metrics?: MetricsOptions; logs?: LogsOptions; spans?: boolean; origin?: boolean }>(
        "Telemetry",
        schema,
        { ...options, metrics: detailsOf(options.metrics), logs: detailsOf(options.logs) }
      )
      const observers: Array<Partial<Observer>> = spans === false ? [] : [spansObserver(origin)]
      if (options.metrics !== false) observers.push(yield* metricsObserver(metrics?.maxSeries ?? 2000))
      if (options.logs === false) return observers
      const levels = Object.assign({}, defaultLevels, logs?.levels)
      const window = Opt.millisOf(logs?.window ?? 10_000)
      return [...observers, yield* logsObserver({ levels, burst: logs?.burst ?? 5, window, origin })]
    })
  )
