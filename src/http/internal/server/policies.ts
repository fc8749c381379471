/** The limits that a strategy holds for a key, as `RateLimit` and `RateLimit-Policy` headers. */
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import { type Item, serializeList } from "structured-headers"
import { type Call, outsideCall } from "../../../kernel/call/call.ts"
import { isConfigured } from "../../../kernel/strategy/callOptions.ts"
import { type Core, coreOf } from "../../../kernel/strategy/core.ts"
import type { LimitStats, Stats } from "../../../strategies/rateLimiter/RateLimiter.ts"

export interface Policy extends LimitStats {
  /** Unique, and safe in a header. */
  readonly name: string
  readonly limiter: string
}

/** The core of a rate limiter, as far as the headers need it. */
interface Limiter extends Core {
  stats(call: Call, asLastHeard: boolean): Effect.Effect<Stats, unknown>
}

const isLimiter = (core: Core): core is Limiter => core.kind === "rateLimiter" && "stats" in core

export const limitersIn = (core: Core | undefined, key: string): ReadonlyArray<Limiter> => {
  if (core === undefined) return []
  if (isConfigured(core)) return limitersIn(core.base, String(core.given.key ?? key))
  if (core.peek !== undefined) return limitersIn(core.peek(key), key)
  return isLimiter(core) ? [core] : (core.parts ?? []).flatMap((part) => limitersIn(coreOf(part), key))
}

const longestName = 64

/** A structured string holds printable ASCII alone. The rest is percent-encoded, and the serializer escapes quotes. */
export const printable = (name: string): string =>
  Array.from(new TextEncoder().encode(name.slice(0, longestName)), (byte) =>
    byte >= 0x20 && byte < 0x7f ? String.fromCharCode(byte) : `%${byte.toString(16).toUpperCase().padStart(2, "0")}`
  ).join("")

/** A limiter whose store does not answer is left out. */
export const policiesOf = (limiters: ReadonlyArray<Limiter>): Effect.Effect<ReadonlyArray<Policy>> => {
  const read = (limiter: Limiter): Effect.Effect<ReadonlyArray<Omit<Policy, "name">>> =>
    Effect.match(
      outsideCall((call) => limiter.stats(call, true)),
      { onFailure: () => [], onSuccess: ({ limits }) => limits.map((limit) => ({ ...limit, limiter: limiter.name })) }
    )
  return Effect.map(Effect.forEach(limiters, read, { concurrency: "unbounded" }), (lists) => {
    const limits = lists.flat()
    return limits.map((limit) => {
      const namesakes = limits.filter(({ limiter }) => limiter === limit.limiter)
      const suffix = namesakes.length > 1 ? `-${namesakes.indexOf(limit) + 1}` : ""
      return { ...limit, name: printable(limit.limiter) + suffix }
    })
  })
}

const largestInteger = 999_999_999_999_999

const count = (amount: number): number => Math.min(largestInteger, Math.floor(amount + 1e-9))

/** Rounded up, so that whoever obeys it is not early. */
export const wholeSeconds = (duration: Duration.Duration): number =>
  Math.min(largestInteger, Math.ceil(Duration.toSeconds(duration)))

const field = (policies: ReadonlyArray<Policy>, figures: (policy: Policy) => Record<string, number>): string =>
  serializeList(policies.map((policy): Item => [policy.name, new Map(Object.entries(figures(policy)))]))

export const headersFor = (policies: ReadonlyArray<Policy>): Readonly<Record<string, string>> =>
  policies.length === 0
    ? {}
    : {
        ratelimit: field(policies, ({ available, resetAfter }) => ({
          r: count(available),
          t: wholeSeconds(resetAfter)
        })),
        // A window can only be stated in whole seconds, and a rounded one would state another rate.
        "ratelimit-policy": field(policies, ({ limit, window }) => ({
          q: count(limit),
          ...(Number.isInteger(Duration.toSeconds(window)) ? { w: wholeSeconds(window) } : {})
        }))
      }
