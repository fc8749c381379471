/** Finds the series for an event without building its labels again. */
import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { Observer, Readable } from "../../kernel/call/observer.ts"
import type { Source } from "../../kernel/errors/errors.ts"
import { warnOnce } from "../../kernel/runtime/log.ts"
import { endingOf, outcomeFacts, success, whereabouts } from "./facts.ts"
import { Gauges } from "./gauges.ts"
import { type Family, type Labels, type Series, SeriesCap } from "./series.ts"

/** One strategy in one pipeline: its series by operation, and then by what else tells them apart. */
interface Site {
  readonly series: Map<string | undefined, Map<string, Series>>
  readonly gauges: Gauges
}

const observe = (context: Context.Context<never>, maxSeries: number): Partial<Observer> & { close(): void } => {
  const cap = new SeriesCap(context, maxSeries)
  const sites = new Map<string | undefined, Map<string, Site>>()
  let siteCount = 0
  let closed = false
  const full = `The metrics have reached ${maxSeries} label sets, so new ones count as overflow="true". Keep ids out of \`operation\` and out of the names of strategies, or raise maxSeries.`

  const known = (source: Source): Site | undefined => sites.get(source.pipeline)?.get(source.strategy)

  const siteOf = (source: Source): Site | undefined => {
    let site = known(source)
    if (site !== undefined || closed || siteCount >= maxSeries) return site
    siteCount++
    site = { series: new Map(), gauges: new Gauges(context, cap, source) }
    sites.set(source.pipeline, (sites.get(source.pipeline) ?? new Map()).set(source.strategy, site))
    return site
  }

  const add = (family: Family, source: Source, operation: string | undefined, id: string, labels: Labels): Series => {
    if (!cap.take("count")) {
      warnOnce(full)
      return cap.overflow[family]
    }
    const site = siteOf(source)
    if (site === undefined) {
      cap.giveBack()
      return cap.overflow[family]
    }
    const all = { ...whereabouts(source, operation), ...labels }
    if (family === "pipeline") delete all["strategy"]
    const series = cap.series(family, all)
    site.series.set(operation, (site.series.get(operation) ?? new Map()).set(id, series))
    return series
  }

  const find = (source: Source, operation: string | undefined, id: string): Series | undefined =>
    known(source)?.series.get(operation)?.get(id)

  /** Counts stay, since a counter must not start again. A site without any makes room for another. */
  const forget = (source: Source, strategy: Readable): void => {
    const site = known(source)
    site?.gauges.forget(strategy)
    if (site?.series.size !== 0 || !site.gauges.isEmpty) return
    const strategies = sites.get(source.pipeline)
    strategies?.delete(source.strategy)
    if (strategies?.size === 0) sites.delete(source.pipeline)
    siteCount--
  }

  return {
    event: (event) => {
      const { _tag, execution, source } = event
      // No status for an opening: its counter must exist before the first, whatever causes that.
      const status = _tag === "Retry" || _tag === "RetryExhausted" ? outcomeFacts(event.outcome).status : undefined
      const target = _tag === "Failover" ? event.from : "target" in event ? event.target : undefined
      const labels = _tag === "Custom" ? { name: event.name } : status ? { status } : target ? { target } : undefined
      const id = labels === undefined ? _tag : `${_tag} ${Object.values(labels)[0]}`
      ;(
        find(source, execution.operation, id) ??
        add("events", source, execution.operation, id, { event: _tag, ...labels })
      )(1)
    },
    expect: (source, operation, events) => {
      if (closed || find(source, operation, events[0]!) !== undefined) return
      for (const event of events) {
        // An operator's action has no operation.
        for (const each of event === "CircuitOpened" ? [undefined, operation] : [operation]) {
          if (find(source, each, event) === undefined && cap.hasRoom) add("events", source, each, event, { event })(0)
        }
      }
    },
    completed: (unit, source, call, millis, exit) => {
      const ending = endingOf(exit, call)
      const id = ending === success ? unit : `${unit} ${ending.outcome} ${ending.status} ${ending.error}`
      ;(find(source, call.operation, id) ?? add(unit, source, call.operation, id, { ...ending }))(millis / 1000)
    },
    watch: (source, strategy, _, removed) =>
      removed || closed ? forget(source, strategy) : siteOf(source)?.gauges.watch(strategy),
    close: () => {
      closed = true
      for (const strategies of sites.values()) for (const { gauges } of strategies.values()) gauges.clear()
    }
  }
}

export const metricsObserver = (maxSeries: number): Effect.Effect<Partial<Observer>, never, Scope.Scope> =>
  Effect.acquireRelease(
    Effect.map(Effect.context(), (context) => observe(context, maxSeries)),
    (observer) => Effect.sync(() => observer.close())
  )
