/** A rate limiter's options, checked and with their defaults. */
import type * as Duration from "effect/Duration"
import * as Predicate from "effect/Predicate"
import { type AlgorithmName, builtIn, type Rule } from "../../algorithms/limitStates.ts"
import type { Algorithm } from "../../algorithms/rateLimits.ts"
import type * as Event from "../../kernel/call/events.ts"
import type { Hook } from "../../kernel/call/report.ts"
import * as Opt from "../../kernel/options.ts"
import {
  queueFields,
  type QueueOptions,
  type QueueSettings,
  resolveQueue
} from "../../kernel/semaphore/queueOptions.ts"
import { type Store, storeField } from "../../kernel/strategy/store.ts"

export interface LimitOptions {
  /** Default `"slidingWindow"`. */
  readonly algorithm?: AlgorithmName | Algorithm | undefined
  /** Permits for each `window`, above 0. */
  readonly limit: number
  readonly window: Duration.Input
  /** The size of a token bucket. Default `limit`; 1 spaces calls evenly. */
  readonly burst?: number | undefined
  /** A sliding window gives a permit back at most `window / segments` late. Default 10, at most 1000. */
  readonly segments?: number | undefined
}

export interface CommonOptions<StoreError = never, R = never> extends QueueOptions {
  readonly name?: string | undefined
  readonly onRejected?: Hook<Event.RateLimited, R> | undefined
  /** Shares the limit with every process that uses the same `name`. */
  readonly store?: Store<StoreError> | undefined
}

/** One limit, or several as `limits`. A call that one of them refuses is charged to none. */
export type Options<StoreError = never, R = never> = CommonOptions<StoreError, R> &
  (LimitOptions | { readonly limits: ReadonlyArray<LimitOptions> })

export interface LimitStats {
  readonly limit: number
  readonly window: Duration.Duration
  readonly available: number
  /** The time until all its permits are back. */
  readonly resetAfter: Duration.Duration
}

export interface Stats {
  /** Under the tightest limit. */
  readonly available: number
  /** The permits that are waited for. */
  readonly queued: number
  readonly limits: ReadonlyArray<LimitStats>
}

export interface Update {
  readonly limit?: number | undefined
  readonly burst?: number | undefined
  /** Which of several `limits` to change. Default 0. */
  readonly index?: number | undefined
}

export type Given = CommonOptions<unknown, unknown> &
  Partial<LimitOptions> & { readonly limits?: ReadonlyArray<LimitOptions> }

const isAlgorithm = (value: unknown): boolean =>
  ["initial", "capacity", "available", "waitFor", "take"].every(
    (method) => Predicate.hasProperty(value, method) && Predicate.isFunction(value[method])
  )

const amount = Opt.number({ above: 0 })
const essentials = { limit: amount, window: Opt.period }
const details = {
  algorithm: Opt.orCode(Opt.choice(...Object.keys(builtIn)), "an Algorithm", isAlgorithm),
  burst: amount,
  segments: Opt.number({ min: 1, max: 1000, integer: true })
}

export const limiterSchema: Opt.Options = Opt.struct({
  name: Opt.text,
  ...essentials,
  ...details,
  limits: Opt.list(Opt.struct(details, essentials)),
  ...queueFields,
  onRejected: Opt.callback,
  store: storeField
})

const updateSchema = Opt.struct({ limit: amount, burst: amount, index: Opt.number({ min: 0, integer: true }) })

/** A symbol, so that it stays out of descriptions. */
const AsGiven = Symbol()

type Written = Omit<Rule, "burst"> & { readonly burst: number | undefined }

interface GivenRule extends Rule {
  readonly [AsGiven]: Written
}

const ruleOf = (written: Written): GivenRule => ({
  ...written,
  burst: written.burst ?? written.limit,
  [AsGiven]: written
})

export interface LimiterSettings extends QueueSettings, Pick<Given, "onRejected" | "store"> {
  readonly limits: ReadonlyArray<GivenRule>
}

const resolveRule = (given: Partial<LimitOptions>, path: string): GivenRule => {
  const { algorithm = "slidingWindow", burst, limit, segments, window } = given
  const refuse = (option: string, value: unknown, expected: string): never => {
    throw Opt.invalid("RateLimiter", path + option, value, expected)
  }
  if (limit === undefined) return refuse("limit", limit, amount.expected)
  if (window === undefined) return refuse("window", window, Opt.period.expected)
  if (typeof algorithm === "string") {
    if (burst !== undefined && algorithm !== "tokenBucket") refuse("burst", burst, 'it only with "tokenBucket"')
    if (segments !== undefined && algorithm !== "slidingWindow")
      refuse("segments", segments, 'it only with "slidingWindow"')
  }
  return ruleOf({ algorithm, limit, window: Opt.millisOf(window), burst, segments: segments ?? 10 })
}

export const resolveLimiter = (given: Given): LimiterSettings => {
  const { limits, onRejected, store } = given
  const clash = limits && Object.keys({ ...essentials, ...details }).find((option) => option in given)
  if (clash) throw Opt.invalid("RateLimiter", clash, given[clash as keyof Given], "it inside `limits`")
  if (limits?.length === 0) throw Opt.invalid("RateLimiter", "limits", limits, "at least one limit")
  const rules = limits?.map((limit, index) => resolveRule(limit, `limits.${index}.`)) ?? [resolveRule(given, "")]
  return { limits: rules, ...resolveQueue(given), onRejected, store }
}

/** A burst that was never given follows the limit. */
export const updated = (settings: LimiterSettings, update: Update): LimiterSettings => {
  const { burst, index = 0, limit } = Opt.validate<Update>("RateLimiter.update", updateSchema, update)
  const old = settings.limits[index]
  if (old === undefined) throw Opt.invalid("RateLimiter.update", "index", index, `below ${settings.limits.length}`)
  const written = old[AsGiven]
  const rule = ruleOf({ ...written, limit: limit ?? written.limit, burst: burst ?? written.burst })
  return { ...settings, limits: settings.limits.with(index, rule) }
}
