/**
 * Carries a cache's load, a limiter's progress and a breaker's probe through promise code, to a Guard or a `ResilientFetch` that it calls. Without
 * that, the cache would keep what is made of a 503, and the limiter would miss a request. Within a server's handler it also carries the request's deadline and priority.
 */
import * as Context from "effect/Context"
import type * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Supervisor from "effect/Supervisor"
import { type AsyncStorage, asyncStorage } from "../runtime/asyncStorage.ts"
import { type Ambient, ambientOf, CurrentCall, deadlineOf, timeable } from "./ambient.ts"

/** A load of a cache, or a turn at a breaker. It is emptied when that is over. */
export type Holding = ReadonlyArray<unknown>

/** What the work of a fiber holds, so that it does not wait for itself when it asks for the same again. */
export const Holdings: Context.Reference<ReadonlyArray<Holding>> = Context.Reference<ReadonlyArray<Holding>>(
  "effect-resilience/Holdings",
  { defaultValue: () => [] }
)

export const holding = (context: Context.Context<never>, held: Holding): Context.Context<never> =>
  Context.add(context, Holdings, [...Context.get(context, Holdings).filter(({ length }) => length > 0), held])

export interface Enclosing extends Pick<Ambient, "cacheLoad" | "progress"> {
  readonly holdings: ReadonlyArray<Holding>
  readonly request: Pick<Ambient, "deadline" | "inbound" | "priority"> | undefined
}

/** Made when it is first needed, since before Node 24 it slows every promise. */
let storage: AsyncStorage<Enclosing | undefined> | undefined

const enclosingOf = (fiber: Fiber.Fiber<unknown, unknown>): Enclosing | undefined => {
  const { cacheLoad, deadline, inbound, priority, progress } = ambientOf(fiber)
  const holdings = fiber.getRef(Holdings)
  const request = inbound && { deadline, inbound, priority }
  return (cacheLoad ?? progress ?? holdings[0] ?? request) && { cacheLoad, progress, holdings, request }
}

/** Starts the promise code that is the work of the fiber's call. */
export const enclose = <A>(fiber: Fiber.Fiber<unknown, unknown>, work: () => A): A => {
  const own = enclosingOf(fiber)
  if (own !== undefined) storage ??= asyncStorage()
  // Also with nothing to carry, since another caller's promise may have woken this fiber.
  return storage === undefined || storage.getStore() === own ? work() : storage.run(own, work)
}

/** For promise code: what the work that it is a part of runs within. */
export const enclosing = (): Enclosing | undefined => {
  const fiber = Fiber.getCurrent()
  return fiber === undefined ? storage?.getStore() : enclosingOf(fiber)
}

/** The services of a call that promise code makes. */
export const within = (context: Context.Context<never>, outer: Enclosing | undefined): Context.Context<never> => {
  if (outer === undefined) return context
  const { cacheLoad, holdings, progress, request } = outer
  const call = { ...CurrentCall.defaultValue(), cacheLoad, progress, ...request }
  const own =
    call.deadline === undefined ? context : timeable(context, Context.getOrUndefined(context, Supervisor.Supervisor))
  return Context.add(Context.add(own, CurrentCall, call), Holdings, holdings)
}

/** Ends a call that promise code makes when the time of the request that it is made for is up. */
export const untilExpiry = <A>(
  outer: Enclosing | undefined,
  call: Effect.Effect<A, unknown>
): Effect.Effect<A, unknown> => {
  const request = outer?.request
  return request?.inbound === undefined || deadlineOf(request) === Infinity ? call : request.inbound.bound(call)
}
