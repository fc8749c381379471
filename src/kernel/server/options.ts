/** What a limit in front of a server's handlers is made of, for HTTP and RPC alike. */
import * as Effect from "effect/Effect"
import type { Priority } from "../call/ambient.ts"
import { runWork, type Step } from "../call/call.ts"
import type { Any, Part } from "../call/types.ts"
import * as Opt from "../options.ts"
import { build } from "../pipeline/pipeline.ts"
import { allParts, andItsParts, coreOf } from "../strategy/core.ts"
import { isKind } from "../strategy/facade.ts"

/** A function of the request. It may answer at once, with a promise, or with an Effect. */
export type FromRequest<Req, A, R = never> = (request: Req) => A | PromiseLike<A> | Effect.Effect<A, never, R>

export interface LimitOptions<R, Req> {
  /** Picks the instance of a `Keyed`. Over HTTP it is the client's address by default. Requests that it gives no key share one instance. */
  readonly key?: FromRequest<Req, string | undefined, R> | undefined
  /** The permits that a request takes. Default 1. */
  readonly cost?: FromRequest<Req, number, R> | undefined
  /** Where it gives none, the priority is what a trusted caller has sent, or else `"normal"`. */
  readonly priority?: FromRequest<Req, Priority | undefined, R> | undefined
  /** Whether the request passes unlimited. By default none does. */
  readonly skip?: FromRequest<Req, boolean, R> | undefined
  /** Whether to believe the request's deadline and priority, and to tell it when not to retry. By default none is trusted. */
  readonly trust?: FromRequest<Req, boolean, R> | undefined
}

export type Given = LimitOptions<unknown, unknown>

export const limitFields: Record<keyof Given, Opt.Leaf> = {
  key: Opt.callback,
  cost: Opt.callback,
  priority: Opt.callback,
  skip: Opt.callback,
  trust: Opt.callback
}

export interface Limit<Options extends Given = Given> {
  readonly strategy: Any
  /** The strategy around a call's work. */
  readonly step: Step
  readonly options: Options
}

/** The kinds of strategy that cannot stand in front of a handler, each with its name and the reason. */
export type Unfit = Readonly<Record<string, string>>

const unfitAnywhere: Unfit = {
  caching: "a cache, which would give one request another's response. Cache the decoded data instead"
}

export const isKeyed = (strategy: Any): boolean =>
  [strategy, ...allParts(strategy)].some(({ kind }) => kind === "keyed")

/** A fair bulkhead shares its limit out by key. */
const ignoresKeys = (strategy: Any): boolean =>
  isKind(strategy, "rateLimiter", "acquire") ||
  (["bulkhead", "adaptiveBulkhead"].some((kind) => isKind(strategy, kind, "update")) &&
    !Reflect.get(coreOf(strategy).options, "fair"))

export const buildLimit = <Options extends Given>(
  owner: string,
  part: Part,
  options: Options,
  unfitHere: Unfit = {}
): Effect.Effect<Limit<Options>, unknown> =>
  Effect.map(build(owner, "the first argument", part), (strategy) => {
    const unfit = { ...unfitAnywhere, ...unfitHere }
    const found = andItsParts(coreOf(strategy)).find(({ kind }) => Object.hasOwn(unfit, kind))
    if (found !== undefined)
      throw Opt.invalid(owner, "the first argument", strategy, `one without ${unfit[found.kind]}`)
    if (options.key !== undefined && ignoresKeys(strategy)) {
      const expected = "nothing, since all keys would share this one limit. Put the limiter in a `Keyed`"
      throw Opt.invalid(owner, "key", options.key, expected)
    }
    return { strategy, step: coreOf(strategy).link(runWork, undefined), options }
  })
