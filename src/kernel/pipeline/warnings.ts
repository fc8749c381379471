/** Compositions that cannot do what they seem to. */
import type { Any } from "../call/types.ts"
import { nameOf } from "../errors/source.ts"
import { andItsParts, coreOf } from "../strategy/core.ts"
import type { Description } from "./describe.ts"

export interface Warning {
  readonly code:
    | "FallbackHidesFailures"
    | "AttemptTimeoutNotShorter"
    | "TimeoutOutsideBreaker"
    | "NestedRetries"
    | "HedgeAfterTimeout"
    | "WaitOutlastsTimeout"
    | "CacheInsideLimiter"
    | "CacheInsideHedging"
    | "CacheKeyedByTenant"
    | "AdaptiveBulkheadSeesWaits"
    | "ChaosUnseen"
  /** The names of the two strategies concerned, the inner one first. */
  readonly strategies: readonly [inner: string, outer: string]
  readonly message: string
}

interface Pair {
  readonly inner: Description
  readonly outer: Description
  /** All that `inner` wraps, all that stands between the two, and all that wraps `outer`. */
  readonly inside: ReadonlyArray<Description>
  readonly between: ReadonlyArray<Description>
  readonly outside: ReadonlyArray<Description>
}

const is = (part: Description, ...kinds: ReadonlyArray<string>): boolean => kinds.includes(part.kind)

/** NaN for an option that is computed, so that no comparison holds. */
const finite = ({ options }: Description, option: string): number => {
  const value = options[option]
  return typeof value === "number" && value !== Infinity ? value : NaN
}

const handlesEverything = ({ options }: Description): boolean => !("handle" in options)

const retriesBroadly = (part: Description): boolean =>
  is(part, "retry") &&
  part.options["maxRetries"] !== 0 &&
  (handlesEverything(part) || part.options["handle"] === "retryable")

const isChaos = (part: Description): boolean => is(part, "chaosFault", "chaosResult", "chaosLatency", "chaosBehavior")

const reacts = (part: Description): boolean =>
  is(part, "timeout", "retry", "circuitBreaker", "throttle", "hedging", "adaptiveHedging", "fallback")

const rules: Record<Warning["code"], (pair: Pair) => string | false> = {
  FallbackHidesFailures: ({ between, inner, outer }) =>
    is(inner, "fallback") &&
    handlesEverything(inner) &&
    is(outer, "retry", "circuitBreaker", "throttle") &&
    !("handleResult" in outer.options) &&
    !between.some((part) => is(part, "timeout")) &&
    `"${inner.name}" replaces every failure before "${outer.name}" sees it. Put the fallback after it.`,
  AttemptTimeoutNotShorter: ({ inner, outer }) =>
    is(inner, "timeout") &&
    is(outer, "timeout") &&
    finite(inner, "duration") >= finite(outer, "duration") &&
    `The inner timeout "${inner.name}" (${finite(inner, "duration")} ms) is not shorter than the outer "${outer.name}" (${finite(outer, "duration")} ms), so no time is left for a second attempt. Shorten it.`,
  TimeoutOutsideBreaker: ({ inner, inside, outer }) =>
    is(inner, "circuitBreaker") &&
    is(outer, "timeout") &&
    !inside.some((part) => is(part, "timeout")) &&
    `"${inner.name}" sees a call that "${outer.name}" ends as interrupted, so a hanging dependency opens it late, or never opens it. Put a timeout before the breaker.`,
  NestedRetries: ({ inner, outer }) =>
    retriesBroadly(inner) &&
    retriesBroadly(outer) &&
    `"${outer.name}" retries what "${inner.name}" has given up on, so their attempts multiply. Remove one, or let them handle different errors.`,
  HedgeAfterTimeout: ({ inner, outer }) =>
    is(inner, "hedging") &&
    is(outer, "timeout") &&
    finite(inner, "delay") >= finite(outer, "duration") &&
    `"${outer.name}" ends a slow call before "${inner.name}" would hedge it. Shorten the hedging delay.`,
  WaitOutlastsTimeout: ({ inner, outer }) =>
    is(inner, "rateLimiter", "bulkhead", "adaptiveBulkhead") &&
    is(outer, "timeout") &&
    finite(inner, "maxWait") >= finite(outer, "duration") &&
    `"${outer.name}" ends a call before it has waited the maxWait of "${inner.name}". Shorten maxWait.`,
  CacheInsideLimiter: ({ inner, outer }) =>
    is(inner, "caching") &&
    is(outer, "rateLimiter", "circuitBreaker") &&
    `Hits of "${inner.name}" never reach the dependency, yet "${outer.name}" counts and refuses them. Put the cache after it.`,
  CacheInsideHedging: ({ inner, outer }) =>
    is(inner, "caching") &&
    is(outer, "hedging", "adaptiveHedging") &&
    !("action" in outer.options) &&
    `A hedge of "${outer.name}" only joins the load that "${inner.name}" has under way. Put the cache after it.`,
  CacheKeyedByTenant: ({ inner, outer }) => {
    const [cache, keyed] = is(inner, "caching") ? [inner, outer] : [outer, inner]
    return (
      is(cache, "caching") &&
      is(keyed, "keyed") &&
      !("keyFor" in cache.options) &&
      `"${cache.name}" has the same key as "${keyed.name}", so all calls with that key get one answer. Give the cache a keyFor that adds what is asked for.`
    )
  },
  AdaptiveBulkheadSeesWaits: ({ inner, outer }) =>
    (is(inner, "retry") || (is(inner, "rateLimiter") && inner.options["queueLimit"] !== 0)) &&
    is(outer, "adaptiveBulkhead") &&
    `"${outer.name}" takes the waits of "${inner.name}" for the dependency's latency. Put the bulkhead before it.`,
  ChaosUnseen: ({ between, inner, outer, outside }) =>
    reacts(inner) &&
    isChaos(outer) &&
    !between.some((part) => reacts(part) || isChaos(part)) &&
    !outside.some(reacts) &&
    `"${inner.name}" never sees what "${outer.name}" injects. Put chaos first, next to the work.`
}

const flatten = (parts: ReadonlyArray<Description>): ReadonlyArray<Description> =>
  parts.flatMap((part) => (part.strategies === undefined ? [part] : flatten(part.strategies)))

export const warnings = (description: ReadonlyArray<Description>): ReadonlyArray<Warning> => {
  const parts = flatten(description)
  const found: Array<Warning> = []
  for (const [i, inner] of parts.entries()) {
    for (const [j, outer] of parts.entries()) {
      if (j <= i) continue
      const pair = {
        inner,
        outer,
        inside: parts.slice(0, i),
        between: parts.slice(i + 1, j),
        outside: parts.slice(j + 1)
      }
      for (const code of Object.keys(rules) as Array<Warning["code"]>) {
        const message = rules[code](pair)
        if (message !== false) found.push({ code, strategies: [inner.name, outer.name], message })
      }
    }
  }
  return found
}

const actOnFailures = ["retry", "circuitBreaker", "hedging", "adaptiveHedging", "throttle"]

/** A breaker must not count a 429, which is about the caller's quota and not the server's health. */
const adviceFor = (kind: string): string =>
  `Give it \`handleResult: ${kind === "circuitBreaker" ? "(response) => response.status >= 500" : "ResilientHttp.isTransient"}\`.`

/** A response is a value, so a strategy takes a 503 for a success unless it is told otherwise. This warns of each part that does. */
export const missingHandleResult = (strategy: Any): ReadonlyArray<string> =>
  andItsParts(coreOf(strategy))
    .filter(({ kind, options }) => actOnFailures.includes(kind) && Reflect.get(options, "handleResult") === undefined)
    .map(({ kind, name }) => {
      const part = nameOf(strategy.name === name ? { strategy: name } : { pipeline: strategy.name, strategy: name })
      return `${part} takes a failed response, such as a 503, for a success. ${adviceFor(kind)}`
    })
