/** Every known way to write a quota in headers. Times are milliseconds. */
import * as Duration from "effect/Duration"
import { type List, type Parameters, parseDictionary, parseList, Token } from "structured-headers"
import type { Figure } from "../../../algorithms/quota/traffic.ts"
import { decimal, type Fields, httpDate, precisionOf, resetIn, seconds, until } from "./headerValues.ts"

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

/** The forms with a field for each figure, which stands in for the `*`. */
const families: ReadonlyArray<readonly [pattern: string, name?: string]> = [
  ["ratelimit-*"],
  ["x-ratelimit-*"],
  ["x-rate-limit-*"],
  ...["requests", "tokens", "input-tokens", "output-tokens"].flatMap((name) =>
    [`x-ratelimit-*-${name}`, `x-ratelimit-${name}-*`, `anthropic-ratelimit-${name}-*`].map(
      (pattern) => [pattern, name] as const
    )
  ),
  ["x-user-limit-24hour-*", "user-24hour"],
  ["x-app-limit-24hour-*", "app-24hour"]
]

const separate = (fields: Fields, policies: List, now: number): Array<Figure> =>
  families.flatMap(([pattern, name]) => {
    const field = (figure: string): string | undefined => fields.get(pattern.replace("*", figure))
    // Up to draft 3, and at Docker Hub, parameters and policies follow the number.
    const leading = (figure: string): number | undefined => decimal(field(figure)?.split(/[;,]/, 1)[0]?.trim())
    const remaining = leading("remaining")
    if (remaining === undefined) return []
    const limit = leading("limit")
    const after = decimal(field("reset-after")) === undefined ? undefined : field("reset-after")
    const text = after ?? field("reset")
    const reset = after === undefined ? resetIn(text, now) : seconds(decimal(after))
    const window = windowFor(limit, [...listIn(field("limit")), ...policies])
    // Okta's refusal for too many requests at once has a limit of 0 and a reset that is made up.
    const unit =
      limit === 0 && pattern.startsWith("x-rate-limit") ? "concurrent" : name?.endsWith("tokens") ? "tokens" : undefined
    const refills = name !== undefined && !name.endsWith("24hour")
    return { name, limit, remaining, reset, window, unit, refills, ...precisionOf(text ?? "") }
  })

/** `13/40` is the calls used, and the size of the bucket. */
const shopify = (text: string | undefined): Array<Figure> => {
  const [used, limit, ...more] = (text ?? "").split("/", 3).map(decimal)
  if (used === undefined || limit === undefined || more.length > 0) return []
  return [{ limit, remaining: Math.max(0, limit - used) }]
}

/** `b=per_hour;q=40;r=6;t=910,b=per_day;…` is no structured field. */
const auth0 = (text: string | undefined): Array<Figure> =>
  (text?.split(",") ?? []).flatMap((bucket) => {
    const pairs = bucket.split(";").map((pair) => pair.trim().split("=", 2))
    const value = (key: string): string | undefined => pairs.find(([name]) => name === key)?.[1]
    const remaining = decimal(value("r"))
    if (remaining === undefined) return []
    return { name: value("b"), limit: decimal(value("q")), remaining, reset: seconds(decimal(value("t"))) }
  })

const quotasIn = (fields: Fields, now: number): Array<Figure> => {
  const state = fields.get("ratelimit")
  const policies = listIn(fields.get("ratelimit-policy"))
  const quotas = [
    ...named(state, policies),
    ...dictionary(state, policies),
    ...named(fields.get("beta-ratelimit"), listIn(fields.get("beta-ratelimit-policy")))
  ]
  for (const quota of separate(fields, policies, now)) {
    // Many servers say the same in an old form and a new one.
    const twin = quotas.findIndex(
      ({ limit = quota.limit, remaining }) =>
        quota.name === undefined && remaining === quota.remaining && limit === (quota.limit ?? limit)
    )
    const first = quotas[twin]
    if (first === undefined) quotas.push(quota)
    else quotas[twin] = { ...first, limit: first.limit ?? quota.limit, reset: first.reset ?? quota.reset }
  }
  return [
    ...quotas,
    ...shopify(fields.get("x-shopify-shop-api-call-limit")),
    ...auth0(fields.get("auth0-client-quota-limit")),
    ...auth0(fields.get("auth0-organization-quota-limit"))
  ]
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

/** A server's limits as users see them: with Durations, and without the figures that are unknown. */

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
