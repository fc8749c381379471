/** The limits that a strategy holds for a key, as `RateLimit` and `RateLimit-Policy` headers. */
import * as Effect from "effect/Effect"
import { type Call, outsideCall } from "../../../kernel/call/call.ts"
import { instant } from "../../../kernel/runtime/time.ts"
import { isConfigured } from "../../../kernel/strategy/callOptions.ts"
import { type Core, coreOf } from "../../../kernel/strategy/core.ts"
import { type Usage, wholePermits } from "../../../strategies/rateLimiter/store.ts"

export interface Policy {
  /** Unique, and safe in a header. */
  readonly name: string
  readonly limiter: string
  readonly usage: Usage
}

/** The core of a rate limiter, as far as the headers need it. */
interface Limiter extends Core {
  usage(call: Call, asLastHeard: boolean): Effect.Effect<ReadonlyArray<Usage>, unknown>
}

const isLimiter = (core: Core): core is Limiter => core.kind === "rateLimiter" && "usage" in core

export const limitersIn = (core: Core | undefined, key: string): ReadonlyArray<Limiter> => {
  if (core === undefined) return []
  if (isConfigured(core)) return limitersIn(core.base, String(core.given.key ?? key))
  if (core.peek !== undefined) return limitersIn(core.peek(key), key)
  return isLimiter(core) ? [core] : (core.parts ?? []).flatMap((part) => limitersIn(coreOf(part), key))
}

const longestName = 64

/** Most names need no encoding. */
const plainName = /^[\w.-]{1,64}$/

const percentEncoded = (text: string): string =>
  Array.from(new TextEncoder().encode(text), (byte) => `%${byte.toString(16).toUpperCase().padStart(2, "0")}`).join("")

/** A structured string holds printable ASCII alone. The rest is percent-encoded. */
export const printable = (name: string): string =>
  plainName.test(name) ? name : name.slice(0, longestName).replace(/[^ -~]+/g, percentEncoded)

const quoted = (name: string): string => `"${plainName.test(name) ? name : name.replace(/["\\]/g, "\\$&")}"`

const named = (limits: ReadonlyArray<Omit<Policy, "name">>): ReadonlyArray<Policy> =>
  limits.map((limit) => {
    const { limiter, usage } = limit
    const namesakes = limits.filter((other) => other.limiter === limiter)
    const suffix = namesakes.length > 1 ? `-${namesakes.indexOf(limit) + 1}` : ""
    return { name: printable(limiter) + suffix, limiter, usage }
  })

/** A limiter whose store does not answer is left out. */
export const policiesOf = (limiters: ReadonlyArray<Limiter>): Effect.Effect<ReadonlyArray<Policy>> =>
  outsideCall((call) => {
    const read = limiters.map((limiter) =>
      Effect.matchEager(limiter.usage(call, true), {
        onFailure: () => [],
        onSuccess: (all) => all.map((usage) => ({ limiter: limiter.name, usage }))
      })
    )
    if (read.length === 1) return Effect.mapEager(read[0]!, named)
    return Effect.map(Effect.all(read, { concurrency: "unbounded" }), (lists) => named(lists.flat()))
  })

const largestInteger = 999_999_999_999_999

const count = (amount: number): number => Math.min(largestInteger, wholePermits(amount))

/** Rounded up, so that whoever obeys it is not early. */
export const wholeSeconds = (millis: number): number =>
  Math.min(largestInteger, Math.ceil(Math.max(0, millis - instant) / 1000))

const field = (policies: ReadonlyArray<Policy>, figures: (usage: Usage) => string): string =>
  policies.map(({ name, usage }) => `${quoted(name)};${figures(usage)}`).join(", ")

const quotaOf = ({ available, moreAfter }: Usage): string => `r=${count(available)};t=${wholeSeconds(moreAfter)}`

/** A window can only be stated in whole seconds, and a rounded one would state another rate. */
const policyOf = ({ limit, window }: Usage): string =>
  `q=${count(limit)}${window % 1000 === 0 ? `;w=${wholeSeconds(window)}` : ""}`

export type HeaderList = ReadonlyArray<readonly [name: string, value: string]>

export const headersFor = (policies: ReadonlyArray<Policy>): HeaderList =>
  policies.length === 0
    ? []
    : [
        ["ratelimit", field(policies, quotaOf)],
        ["ratelimit-policy", field(policies, policyOf)]
      ]
