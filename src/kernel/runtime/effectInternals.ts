/** Everything that leans on what Effect does not promise. Each point has a test that fails if Effect changes it. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Metric from "effect/Metric"
import * as Predicate from "effect/Predicate"
import * as Scheduler from "effect/Scheduler"
import * as Supervisor from "effect/Supervisor"

/** By their keys, since the main entry point imports no SQL module. Each client has keys of its own, and `BeginTransaction` is only a setting. */
const transactionKey = /^@?effect\/sql.*(?<!Begin)Transaction/

/** The keys under which a context holds SQL transactions that are under way. */
export const transactionKeys = (context: Context.Context<never>): Array<string> =>
  [...context.mapUnsafe].flatMap(([key, value]) => (value !== undefined && transactionKey.test(key) ? key : []))

// A `RequestResolver` runs a batch for many callers in the context of the first. All that marks the batch's fiber is that Effect
// starts it with no parent, and sets its scheduler anew.

const hasScheduler = (context: Context.Context<never>): boolean =>
  Context.getOrUndefined(context, Scheduler.Scheduler) !== undefined

/** Where there was no scheduler before, having one is the mark. */
export const isUnwatchedBatch = ({ cache, context }: Fiber.Fiber<unknown, unknown>): boolean =>
  cache.supervisor === undefined && hasScheduler(context)

const nothing = (): void => {}

/** `supervisor` is the one that the context has. */
export type Watching = (
  context: Context.Context<never>,
  supervisor: Supervisor.Supervisor | undefined
) => Context.Context<never>

/**
 * Where there is one, as under `TestClock`, the mark shows only when the fiber starts: its cached settings are not those of the
 * fiber that asked. The result gives such a context a Supervisor, which passes each batch's context through `forBatch`.
 */
export const watchingBatches = (forBatch: (context: Context.Context<never>) => Context.Context<never>): Watching => {
  const watcher: Supervisor.Supervisor = {
    onStart: (fiber, parent) => {
      const asking = parent === undefined ? Fiber.getCurrent()?.cache : undefined
      if (asking?.supervisor === fiber.cache.supervisor && asking !== fiber.cache)
        fiber.setContext(forBatch(fiber.context))
    },
    onEnd: nothing,
    onBlock: nothing,
    onUnblock: nothing
  }
  return (context, supervisor) => {
    if (supervisor === undefined && !hasScheduler(context)) return context
    const all = supervisor === undefined || supervisor === watcher ? watcher : Supervisor.combine(supervisor, watcher)
    return all === supervisor ? context : Context.addUnsafe(context, Supervisor.Supervisor.key, all)
  }
}

interface Response {
  readonly status: number
  readonly headers: object
}

type Handler = (request: unknown, response: Response) => Effect.Effect<Response, unknown>

const requestState = "effect/http/HttpEffect/CurrentRequestState"

const copy = <A extends object>(original: A, changes: object): A =>
  Object.assign(Object.create(Object.getPrototypeOf(original)), original, changes)

/**
 * Adds `Retry-After` for a rejection that an HttpApi endpoint declares. Effect's own way to give an error a header allows one
 * such error for each status, and most of ours are 503s. So the header is added just before the response is sent, through the
 * state that Effect's server keeps for a request. A response of another status, such as that of an RPC, is left alone.
 */
export const announceWait = (status: number, millis: number): Effect.Effect<void> =>
  Effect.withFiber(({ context }) => {
    const state: unknown = context.mapUnsafe.get(requestState)
    if (!Predicate.hasProperty(state, "preResponseHandler") || !Number.isFinite(millis)) return Effect.void
    const earlier = state.preResponseHandler as (Handler & { announces?: true }) | undefined
    const seconds = String(Math.max(1, Math.ceil(millis / 1000)))
    const add = (response: Response): Response =>
      response.status !== status || "retry-after" in response.headers
        ? response
        : copy(response, { headers: copy(response.headers, { "retry-after": seconds }) })
    const handler: Handler = (request, response) =>
      Effect.map(earlier?.(request, response) ?? Effect.succeed(response), add)
    // One request can carry any number of RPCs.
    if (!earlier?.announces) state.preResponseHandler = Object.assign(handler, { announces: true })
    return Effect.void
  })

/**
 * Lists a gauge that is read when the metrics are, where Effect's own must be written with each change. Returns the one that is
 * listed under `key`, which `make` is asked for only if there is none, and how to take it off the list.
 */
export const listGauge = <Hooks extends Metric.Metric.Hooks<number, Metric.GaugeState<number>>>(
  context: Context.Context<never>,
  key: string,
  gauge: { readonly id: string; readonly description: string; readonly attributes: Record<string, string> },
  make: () => Hooks
): readonly [Hooks, () => void] => {
  const registry = Context.get(context, Metric.MetricRegistry)
  // Only `make` has given hooks for that key.
  const hooks = (registry.get(key)?.hooks as Hooks | undefined) ?? make()
  registry.set(key, { ...gauge, type: "Gauge", hooks })
  return [hooks, () => void registry.delete(key)]
}
