/**
 * Carries a cache's load and a limiter's progress through promise code, to a Guard or a `ResilientFetch` that it calls. Without
 * that, the cache would keep what is made of a 503, and the limiter would miss a request.
 */
import * as Context from "effect/Context"
import * as Fiber from "effect/Fiber"
import { type AsyncStorage, asyncStorage } from "../runtime/asyncStorage.ts"
import { type Ambient, CurrentCall } from "./ambient.ts"

/** For each key of a cache that a fiber is helping to load, the loads of that key that are under way. */
export const EnclosingLoads: Context.Reference<ReadonlyArray<ReadonlyArray<unknown>>> = Context.Reference<
  ReadonlyArray<ReadonlyArray<unknown>>
>("effect-resilience/EnclosingLoads", { defaultValue: () => [] })

export interface Enclosing extends Pick<Ambient, "cacheLoad" | "progress"> {
  readonly loads: ReadonlyArray<ReadonlyArray<unknown>>
}

/** Made when it is first needed, since before Node 24 it slows every promise. */
let storage: AsyncStorage<Enclosing | undefined> | undefined

const enclosingOf = (fiber: Fiber.Fiber<unknown, unknown>): Enclosing | undefined => {
  const { cacheLoad, progress } = fiber.getRef(CurrentCall)
  return (cacheLoad ?? progress) && { cacheLoad, progress, loads: fiber.getRef(EnclosingLoads) }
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
  const { cacheLoad, loads, progress } = outer
  const call = { ...CurrentCall.defaultValue(), cacheLoad, progress }
  return Context.add(Context.add(context, CurrentCall, call), EnclosingLoads, loads)
}
