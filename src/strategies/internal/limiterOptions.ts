/** A rate limiter's options, checked and with their defaults. */
import type * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import { type Algorithm, fixedWindow, type Limit, slidingWindow, tokenBucket } from "../../algorithms/rateLimits.ts"
import type { Call } from "../../core/internal/call.ts"
import type { Core } from "../../core/internal/core.ts"
import * as Options from "../../core/internal/options.ts"
import type { CommonOptions, LimitOptions, Stats, Update } from "../RateLimiter.ts"
import { queueFields, type QueueSettings, resolveQueue } from "./queueOptions.ts"
import { storeField } from "./store.ts"

export type Given = CommonOptions<unknown, unknown> &
  Partial<LimitOptions> & { readonly limits?: ReadonlyArray<LimitOptions> }

const builtIn: Record<AlgorithmName, Algorithm> = { slidingWindow, fixedWindow, tokenBucket }
export type AlgorithmName = "slidingWindow" | "fixedWindow" | "tokenBucket"

const isAlgorithm = (value: unknown): boolean =>
  ["initial", "capacity", "available", "waitFor", "take"].every(
    (method) => Predicate.hasProperty(value, method) && Predicate.isFunction(value[method])
  )

const amount = Options.number({ above: 0 })
const essentials = { limit: amount, window: Options.period }
const details = {
  algorithm: Options.orCode(Options.choice(...Object.keys(builtIn)), "an Algorithm", isAlgorithm),
  burst: amount,
  segments: Options.number({ min: 1, max: 1000, integer: true })
}

export const limiterSchema: Options.Options = Options.struct({
  name: Options.text,
  ...essentials,
  ...details,
  limits: Options.list(Options.struct(details, essentials)),
  ...queueFields,
  onRejected: Options.callback,
  store: storeField
})

const updateSchema = Options.struct({ limit: amount, burst: amount, index: Options.number({ min: 0, integer: true }) })

/** A symbol, so that it stays out of descriptions. */
const ownBurst = Symbol()

export interface Rule extends Limit {
  readonly [ownBurst]: boolean
  readonly algorithm: AlgorithmName | Algorithm
}

export const algorithmOf = ({ algorithm }: Rule): Algorithm =>
  typeof algorithm === "string" ? builtIn[algorithm] : algorithm

export interface LimiterSettings extends QueueSettings, Pick<Given, "onRejected" | "store"> {
  readonly limits: ReadonlyArray<Rule>
}

/** What the public limiter needs of its core, wherever the state is kept. */
export interface LimiterControl extends Core {
  readonly options: LimiterSettings
  stats(call: Call): Effect.Effect<Stats, unknown>
  configure(settings: LimiterSettings, call: Call): void
}

const resolveRule = (given: Partial<LimitOptions>, path: string): Rule => {
  const { algorithm = "slidingWindow", burst, limit, segments, window } = given
  const refuse = (option: string, value: unknown, expected: string): never => {
    throw Options.invalid("RateLimiter", path + option, value, expected)
  }
  if (limit === undefined) return refuse("limit", limit, Options.expectationOf(amount.ast))
  if (window === undefined) return refuse("window", window, Options.expectationOf(Options.period.ast))
  if (typeof algorithm === "string") {
    if (burst !== undefined && algorithm !== "tokenBucket") refuse("burst", burst, 'it only with "tokenBucket"')
    if (segments !== undefined && algorithm !== "slidingWindow")
      refuse("segments", segments, 'it only with "slidingWindow"')
  }
  return {
    algorithm,
    limit,
    window: Options.millisOf(window),
    [ownBurst]: burst !== undefined,
    burst: burst ?? limit,
    segments: segments ?? 10
  }
}

export const resolveLimiter = (given: Given): LimiterSettings => {
  const { limits, onRejected, store } = given
  const clash = limits && Object.keys({ ...essentials, ...details }).find((option) => option in given)
  if (clash) throw Options.invalid("RateLimiter", clash, given[clash as keyof Given], "it inside `limits`")
  if (limits?.length === 0) throw Options.invalid("RateLimiter", "limits", limits, "at least one limit")
  const rules = limits?.map((limit, index) => resolveRule(limit, `limits.${index}.`)) ?? [resolveRule(given, "")]
  const { maxWait, queueLimit, queueOrder } = resolveQueue(given)
  return { limits: rules, queueLimit, queueOrder, maxWait, onRejected, store }
}

/** A burst that was never given follows the limit. */
export const updated = (settings: LimiterSettings, update: Update): LimiterSettings => {
  const { burst, index = 0, limit } = Options.validate<Update>("RateLimiter.update", updateSchema, update)
  const old = settings.limits[index]
  if (old === undefined) throw Options.invalid("RateLimiter.update", "index", index, `below ${settings.limits.length}`)
  const next = limit ?? old.limit
  const rule = {
    ...old,
    limit: next,
    burst: burst ?? (old[ownBurst] ? old.burst : next),
    [ownBurst]: old[ownBurst] || burst !== undefined
  }
  return { ...settings, limits: settings.limits.with(index, rule) }
}

export const capacityOf = (rules: ReadonlyArray<Rule>): number => {
  let capacity = Infinity
  for (const rule of rules) capacity = Math.min(capacity, algorithmOf(rule).capacity(rule))
  return capacity
}
