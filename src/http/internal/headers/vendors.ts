/** What is particular to a vendor. */
import type { Figure } from "../../../algorithms/quota/traffic.ts"
import { decimal, type Fields, seconds } from "./headerValues.ts"

/** A quota with a header for each figure. `*` stands for `limit`, `remaining`, `reset` or `reset-after`. */
export interface Family extends Pick<Figure, "name" | "window" | "unit" | "refills"> {
  readonly pattern: string
  /** For the figures whose headers do not follow the pattern. `interval` is the window, in milliseconds. */
  readonly headers?: Readonly<Record<string, string>>
  /** A reset with no other figure says that none is left. */
  readonly isSpentByReset?: true
  /** A limit of 0 is a refusal for too many requests at once, with a reset that is made up. */
  readonly isConcurrentAtZero?: true
}

const windows = { second: 1000, minute: 60_000, hour: 3_600_000, day: 86_400_000, month: 30 * 86_400_000 }

const unitOf = (name: string): Figure["unit"] => (name.includes("tokens") ? "tokens" : undefined)

export const families: ReadonlyArray<Family> = [
  // The early IETF drafts, GitLab and Docker Hub
  { pattern: "ratelimit-*" },
  // GitHub, Discord, Reddit and most others
  { pattern: "x-ratelimit-*" },
  // Okta and X
  { pattern: "x-rate-limit-*", isConcurrentAtZero: true },
  { pattern: "x-user-limit-24hour-*", name: "user-24hour" },
  { pattern: "x-app-limit-24hour-*", name: "app-24hour" },
  // OpenAI, Linear and Anthropic
  ...["requests", "tokens", "input-tokens", "output-tokens"].flatMap((name) =>
    [`x-ratelimit-*-${name}`, `x-ratelimit-${name}-*`, `anthropic-ratelimit-${name}-*`].map((pattern) => ({
      pattern,
      name,
      unit: unitOf(name),
      refills: true
    }))
  ),
  // Azure OpenAI
  { pattern: "x-rate-limit-*-tokens", name: "tokens", unit: "tokens", isSpentByReset: true },
  // Tomorrow.io, Mistral and others, where the name ends in the window
  ...Object.entries(windows).flatMap(([suffix, window]) =>
    ["", "req-", "requests-", "tokens-"].map((what) => ({
      pattern: `x-ratelimit-*-${what}${suffix}`,
      name: what + suffix,
      unit: unitOf(what),
      window
    }))
  ),
  // HubSpot
  {
    pattern: "x-hubspot-ratelimit-*",
    name: "interval",
    headers: { limit: "x-hubspot-ratelimit-max", interval: "x-hubspot-ratelimit-interval-milliseconds" }
  },
  {
    pattern: "x-hubspot-ratelimit-daily-*",
    name: "daily",
    window: windows.day,
    headers: { limit: "x-hubspot-ratelimit-daily" }
  },
  // Xero
  { pattern: "x-minlimit-*", name: "minute", window: windows.minute },
  { pattern: "x-daylimit-*", name: "day", window: windows.day }
]

/** Shopify's `13/40` is the calls used, and the size of the bucket. */
const usedOfSize = (text: string): Array<Figure> => {
  const [used, limit, ...more] = text.split("/", 3).map(decimal)
  if (used === undefined || limit === undefined || more.length > 0) return []
  return [{ limit, remaining: Math.max(0, limit - used) }]
}

/** Auth0's `b=per_hour;q=40;r=6;t=910,b=per_day;…` is no structured field. */
const buckets = (text: string): Array<Figure> =>
  text.split(",").flatMap((bucket) => {
    const pairs = bucket.split(";").map((pair) => pair.trim().split("=", 2))
    const value = (key: string): string | undefined => pairs.find(([name]) => name === key)?.[1]
    const remaining = decimal(value("r"))
    if (remaining === undefined) return []
    return { name: value("b"), limit: decimal(value("q")), remaining, reset: seconds(decimal(value("t"))) }
  })

/** Headers with a form of their own. */
export const ownForms: ReadonlyArray<readonly [header: string, read: (text: string) => Array<Figure>]> = [
  ["x-shopify-shop-api-call-limit", usedOfSize],
  ["auth0-client-quota-limit", buckets],
  ["auth0-organization-quota-limit", buckets]
]

/** Statuses that are a refusal for quota if they come with a wait or a spent quota: GitHub's, and Binance's ban. */
export const quotaStatuses: ReadonlyArray<number> = [403, 418]

/** Xero counts for each tenant, whatever the token. */
export const tenantHeaders: ReadonlyArray<string> = ["xero-tenant-id"]

/** Discord counts each quota apart for these. */
export const countedApart: RegExp = /\/(?:channels|guilds|webhooks)\/\d+/

/** GitHub and Discord name the quota. */
export const quotaNameIn = (fields: Fields): string | undefined =>
  (fields.get("x-ratelimit-resource") ?? fields.get("x-ratelimit-bucket"))?.slice(0, 100)

/** What OpenAI, Anthropic and Stripe say of repeating a request that failed. */
export const adviceIn = (fields: Fields): boolean | undefined => {
  const advice = (fields.get("x-should-retry") ?? fields.get("stripe-should-retry"))?.toLowerCase()
  return advice === "true" || advice === "false" ? advice === "true" : undefined
}
