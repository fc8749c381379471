/** Every known way to write a quota in headers. Times are milliseconds. */
import * as Duration from "effect/Duration"
import { type List, type Parameters, parseDictionary, parseList, Token } from "structured-headers"
import type { Figure } from "../../../algorithms/quota/traffic.ts"
import { decimal, type Fields, httpDate, precisionOf, resetIn, seconds, until } from "./headerValues.ts"
import { families, type Family, ownForms } from "./vendors.ts"

export interface Limits {
  readonly retryAfter: number | undefined
  readonly quotas: ReadonlyArray<Figure>
}

const structured = <T>(parse: (text: string) => T, text: string | undefined): T | undefined => {
  try {
    return text === undefined ? undefined : parse(text)
  } catch {
    return undefined
  }
}

const listIn = (text: string | undefined): List => structured(parseList, text) ?? []

const whole = (value: unknown): number | undefined =>
  typeof value === "number" && Number.isInteger(value) && value >= 0 ? Math.abs(value) : undefined

const nameOf = (item: unknown): string | undefined =>
  typeof item === "string" || item instanceof Token ? item.toString() : undefined

const windowIn = (parameters: Parameters | undefined): number | undefined => seconds(whole(parameters?.get("w")))

/** Up to draft 7, a policy is known by its limit. */
const windowFor = (limit: number | undefined, policies: List): number | undefined =>
  windowIn(policies.find(([item, parameters]) => item === limit && parameters.has("w"))?.[1])

const units: ReadonlyMap<string | undefined, Figure["unit"]> = new Map([
  ["concurrent-requests", "concurrent"],
  ["content-bytes", "tokens"],
  ["tokens", "tokens"]
])

/** From draft 8: `"search";r=14;t=30`, which draft 12 spells `a` and `w`. */
const named = (state: string | undefined, policies: List): Array<Figure> => {
  const byName = new Map(policies.map(([item, parameters]) => [nameOf(item), parameters]))
  const quotas: Array<Figure> = []
  for (const [item, parameters] of listIn(state)) {
    const name = nameOf(item)
    const remaining = whole(parameters.get("r") ?? parameters.get("a"))
    const reset = parameters.get("t") ?? parameters.get("w")
    // Atlassian leaves out the count of a policy that is far from spent. That is no reason to doubt the others.
    if (!parameters.has("r") && !parameters.has("a")) continue
    if (name === undefined || remaining === undefined || (reset !== undefined && whole(reset) === undefined)) return []
    const policy = byName.get(name)
    quotas.push({
      name,
      limit: whole(policy?.get("q")),
      remaining,
      reset: seconds(whole(reset)),
      window: windowIn(policy),
      unit: units.get(nameOf(policy?.get("qu")))
    })
  }
  return quotas
}

/** Draft 7: `limit=900, remaining=14, reset=640`. */
const dictionary = (state: string | undefined, policies: List): Array<Figure> => {
  const members = structured(parseDictionary, state)
  const [limit, remaining, reset] = ["limit", "remaining", "reset"].map((key) => whole(members?.get(key)?.[0]))
  return remaining === undefined
    ? []
    : [{ limit, remaining, reset: seconds(reset), window: windowFor(limit, policies) }]
}

/** Each family under the header that shows it, so that a response pays only for those that it has. */
const familyOf: ReadonlyMap<string, Family> = new Map(
  families.flatMap((family) =>
    (family.isSpentByReset ? ["remaining", "reset"] : ["remaining"]).map(
      (figure) => [family.pattern.replace("*", figure), family] as const
    )
  )
)

const separate = (family: Family, fields: Fields, policies: List, now: number): Array<Figure> => {
  const { headers, name, pattern, refills } = family
  const field = (figure: string): string | undefined => fields.get(headers?.[figure] ?? pattern.replace("*", figure))
  // Up to draft 3, and at Docker Hub, parameters and policies follow the number.
  const leading = (figure: string): number | undefined => decimal(field(figure)?.split(/[;,]/, 1)[0]?.trim())
  const after = decimal(field("reset-after")) === undefined ? undefined : field("reset-after")
  const text = after ?? field("reset")
  const reset = after === undefined ? resetIn(text, now) : seconds(decimal(after))
  const remaining = field("remaining") === undefined && reset !== undefined ? 0 : leading("remaining")
  if (remaining === undefined) return []
  const limit = leading("limit")
  const window = family.window ?? leading("interval") ?? windowFor(limit, [...listIn(field("limit")), ...policies])
  const unit = limit === 0 && family.isConcurrentAtZero ? "concurrent" : family.unit
  return [{ name, limit, remaining, reset, window, unit, refills, ...precisionOf(text ?? "") }]
}

const quotasIn = (fields: Fields, now: number): Array<Figure> => {
  const state = fields.get("ratelimit")
  const policies = listIn(fields.get("ratelimit-policy"))
  const quotas = [
    ...named(state, policies),
    ...dictionary(state, policies),
    ...named(fields.get("beta-ratelimit"), listIn(fields.get("beta-ratelimit-policy")))
  ]
  const stated = new Set(Array.from(fields.keys(), (header) => familyOf.get(header)))
  for (const quota of families.flatMap((family) =>
    stated.has(family) ? separate(family, fields, policies, now) : []
  )) {
    // Many servers say the same in an old form and a new one.
    const twin = quotas.findIndex(
      ({ limit = quota.limit, remaining }) =>
        quota.name === undefined && remaining === quota.remaining && limit === (quota.limit ?? limit)
    )
    const first = quotas[twin]
    if (first === undefined) quotas.push(quota)
    else quotas[twin] = { ...first, limit: first.limit ?? quota.limit, reset: first.reset ?? quota.reset }
  }
  return [...quotas, ...ownForms.flatMap(([header, read]) => (fields.has(header) ? read(fields.get(header)!) : []))]
}

const speaksOfLimits = (fields: Fields): boolean => {
  for (const name of fields.keys()) if (name.includes("limit")) return true
  return false
}

/** Instants are measured from `now`, which by default is the `Date` header. */
export const limitsIn = (
  fields: Fields,
  localNow: number,
  now: number = httpDate(fields.get("date")) ?? localNow
): Limits => {
  const retryAfter = fields.get("retry-after")
  const cached = (decimal(fields.get("age")) ?? 0) > 0
  return {
    retryAfter:
      decimal(fields.get("retry-after-ms")) ??
      decimal(fields.get("x-ms-retry-after-ms")) ??
      seconds(decimal(retryAfter)) ??
      until(httpDate(retryAfter), now),
    quotas: cached || !speaksOfLimits(fields) ? [] : quotasIn(fields, now)
  }
}

/** A `Retry-After` from here on can only be an epoch, and one from here on may be in milliseconds. */
const slips = { epoch: 1e12, millis: 1e6 }

/** With the `Retry-After` that the server has meant, where it wrote an epoch, or milliseconds that match a reset. */
export const sensible = (limits: Limits, now: number): Limits => {
  const { quotas, retryAfter = 0 } = limits
  if (retryAfter < slips.millis) return limits
  const meant = retryAfter / 1000
  if (retryAfter >= slips.epoch) return { quotas, retryAfter: until(meant >= slips.epoch ? meant : retryAfter, now) }
  return quotas.some(({ reset = -Infinity }) => Math.abs(reset - meant) <= 1500)
    ? { quotas, retryAfter: meant }
    : limits
}

/** One quota as users see it: with Durations, and without the figures that are unknown. */
export interface Quota {
  readonly name?: string
  readonly limit?: number
  readonly remaining: number
  /** The time until more is available. */
  readonly reset?: Duration.Duration
  /** The span that `limit` is for. */
  readonly window?: Duration.Duration
}

export interface RateLimits {
  readonly retryAfter?: Duration.Duration
  readonly quotas: ReadonlyArray<Quota>
}

export const toRateLimits = ({ quotas, retryAfter }: Limits): RateLimits => ({
  ...(retryAfter === undefined ? {} : { retryAfter: Duration.millis(retryAfter) }),
  quotas: quotas.map(({ limit, name, remaining, reset, window }) => ({
    ...(name === undefined ? {} : { name }),
    ...(limit === undefined ? {} : { limit }),
    remaining,
    ...(reset === undefined ? {} : { reset: Duration.millis(reset) }),
    ...(window === undefined ? {} : { window: Duration.millis(window) })
  }))
})
