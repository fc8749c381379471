/**
 * Carries a cache's load, a limiter's progress and a breaker's probe through promise code, to a Guard or a `ResilientFetch` that it calls. Without
 * that, the cache would keep what is made of a 503, and the limiter would miss a request.
 */
import * as Context from "effect/Context"
import * as Fiber from "effect/Fiber"
import { type AsyncStorage, asyncStorage } from "../runtime/asyncStorage.ts"
import { type Ambient, CurrentCall } from "./ambient.ts"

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
}

/** Made when it is first needed, since before Node 24 it slows every promise. */
let storage: AsyncStorage<Enclosing | undefined> | undefined

const enclosingOf = (fiber: Fiber.Fiber<unknown, unknown>): Enclosing | undefined => {
  const { cacheLoad, progress } = fiber.getRef(CurrentCall)
  const holdings = fiber.getRef(Holdings)
  return (cacheLoad ?? progress ?? holdings[0]) && { cacheLoad, progress, holdings }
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
  const { cacheLoad, holdings, progress } = outer
  const call = { ...CurrentCall.defaultValue(), cacheLoad, progress }
  return Context.add(Context.add(context, CurrentCall, call), Holdings, holdings)
}
