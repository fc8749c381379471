/** The cases in `header-cases.json` are model-written, each from the rule that its `source` names. */
import { Duration, Effect, Random } from "effect"
import { Headers as EffectHeaders } from "effect/http"
import { RateLimitHeaders } from "effect-resilience/http"
import { afterEach, describe, expect, it, vi } from "vitest"
import { millis } from "../../support/tools.ts"
import cases from "./header-cases.json" with { type: "json" }

const now = Date.UTC(2026, 11, 20, 12)

const parse = (headers: RateLimitHeaders.Input, at = now) => {
  const { quotas, retryAfter } = RateLimitHeaders.parse(headers, at)
  return {
    retryAfterMs: millis(retryAfter) ?? null,
    quotas: quotas.map((quota) => ({
      name: quota.name ?? null,
      limit: quota.limit ?? null,
      remaining: quota.remaining,
      resetMs: millis(quota.reset) ?? null,
      windowMs: millis(quota.window) ?? null
    }))
  }
}

afterEach(() => vi.unstubAllEnvs())

describe.each([
  ["UTC", 0],
  ["Asia/Kathmandu", -345],
  ["America/Los_Angeles", 480]
])("in the time zone %s", (zone, offset) => {
  it.each(cases)("$name", (example) => {
    vi.stubEnv("TZ", zone)
    expect(new Date(now).getTimezoneOffset()).toBe(offset)
    const record = example.headers as unknown as Record<string, string>
    for (const headers of [record, new Headers(record), EffectHeaders.fromInput(record)]) {
      expect(parse(headers, example.now)).toEqual(example.expect)
    }
  })
})

describe("RateLimitHeaders.parse", () => {
  it.each<[string, RateLimitHeaders.Input, Array<object>]>([
    [
      "Auth0's buckets",
      { "Auth0-Client-Quota-Limit": "b=per_hour;q=40;r=6;t=910,b=per_day;q=90;r=50;t=5000" },
      [
        { name: "per_hour", limit: 40, remaining: 6, resetMs: 910_000 },
        { name: "per_day", limit: 90, remaining: 50, resetMs: 5_000_000 }
      ]
    ],
    ...(
      [
        ["2026-12-20T14:00:01.500+02:00", 1500],
        ["2026-12-20T11:31-00:30", 60_000],
        ["on 2026-12-20T12:01Z", null],
        ["2026-12-20T12:01Z (UTC)", null],
        ["1.25s", 1250],
        ["5s later", null],
        ["", null],
        ["1000000000", 0],
        ["1000000000000", 0]
      ] as const
    ).map(([reset, resetMs]): [string, RateLimitHeaders.Input, Array<object>] => [
      `the reset "${reset}"`,
      { "x-ratelimit-remaining": "1", "x-ratelimit-reset": reset },
      [{ resetMs }]
    ]),
    [
      "a relative reset before an absolute one",
      { "x-ratelimit-remaining": "1 ;w=5", "x-ratelimit-reset": "9", "x-ratelimit-reset-after": "2.5" },
      [{ remaining: 1, resetMs: 2500 }]
    ],
    [
      "a malformed relative reset",
      { "x-ratelimit-remaining": "1", "x-ratelimit-reset": "9", "x-ratelimit-reset-after": "soon" },
      [{ resetMs: 9000 }]
    ],
    ["Shopify's form with a part too many", { "x-shopify-shop-api-call-limit": "1/2/3" }, []],
    ["Shopify's form with no count", { "x-shopify-shop-api-call-limit": "x/2" }, []],
    [
      "Auth0's organisation, with a bucket that has no count",
      { "auth0-organization-quota-limit": "b=a;q=1, r=3" },
      [{ name: null, limit: null, remaining: 3 }]
    ],
    ["Atlassian's policy", { "beta-ratelimit": '"a";r=1', "beta-ratelimit-policy": '"a";q=8' }, [{ limit: 8 }]],
    ["a list with a name that is a number", { ratelimit: "5;r=1" }, []],
    ["a list with a reset that is none", { ratelimit: '"a";r=1;t=-1' }, []],
    [
      "one quota in two forms",
      { ratelimit: '"a";r=1', "x-ratelimit-remaining": "1", "x-ratelimit-limit": "8", "x-ratelimit-reset": "2" },
      [{ name: "a", limit: 8, resetMs: 2000 }]
    ],
    [
      "two limits with as much left",
      { ratelimit: "limit=5, remaining=1", "x-ratelimit-remaining": "1", "x-ratelimit-limit": "8" },
      [{ limit: 5 }, { limit: 8 }]
    ],
    [
      "two units with as much left",
      { "x-ratelimit-remaining": "1", "x-ratelimit-remaining-tokens": "1" },
      [{ name: null }, { name: "tokens" }]
    ],
    [
      "Linear's epoch milliseconds",
      { "X-RateLimit-Requests-Remaining": "7", "X-RateLimit-Requests-Reset": String(now + 1500) },
      [{ name: "requests", remaining: 7, resetMs: 1500 }]
    ],
    [
      "Atlassian's list, with a count left out",
      { "Beta-RateLimit": '"a";t=5, "b";r=2;t=9' },
      [{ name: "b", remaining: 2 }]
    ],
    ["X's daily limit", { "x-user-limit-24hour-remaining": "3" }, [{ name: "user-24hour", remaining: 3 }]],
    [
      "a reset as an HTTP date",
      { "x-ratelimit-remaining": "1", "x-ratelimit-reset": "Sun, 20 Dec 2026 12:00:09 GMT" },
      [{ resetMs: 9000 }]
    ],
    [
      "no date without a zone",
      { "x-ratelimit-remaining": "1", "x-ratelimit-reset": "2026-12-20T13:00" },
      [{ resetMs: null }]
    ],
    ["a compound duration", { "x-ratelimit-remaining": 1, "x-ratelimit-reset": "1h2m3.5s" }, [{ resetMs: 3_723_500 }]],
    ["repeated lines", { ratelimit: ['"a";r=1', '"b";r=2'], age: undefined }, [{ name: "a" }, { name: "b" }]],
    [
      "old and new forms that disagree as two quotas",
      { ratelimit: '"a";r=1', "x-ratelimit-remaining": "9" },
      [{ remaining: 1 }, { remaining: 9 }]
    ]
  ])("reads %s", (_, headers, quotas) => {
    expect(parse(headers).quotas).toMatchObject(quotas)
  })

  it("leaves out what is unknown", () => {
    expect(RateLimitHeaders.parse({ ratelimit: '"a";r=1' }, now)).toStrictEqual({
      quotas: [{ name: "a", remaining: 1 }]
    })
  })

  it("reads a field of 8 KB, and ignores a longer one", () => {
    const field = (length: number) => `"${"n".repeat(length - 6)}";r=1`
    expect(parse({ ratelimit: field(8192) }).quotas).toHaveLength(1)
    expect(parse({ ratelimit: field(8193), "retry-after": "1" })).toEqual({ retryAfterMs: 1000, quotas: [] })
  })

  it("never throws, and gives no NaN, infinite or negative figure, for 20,000 seeded mutations", async () => {
    const draws = await Effect.runPromise(Random.withSeed(Effect.service(Random.Random), 4))
    const below = (n: number) => Math.floor(draws.nextDoubleUnsafe() * n)
    const pick = <T>(items: ReadonlyArray<T>) => items[below(items.length)]!
    const all = cases.map(({ headers }) => Object.entries(headers) as Array<[string, string]>)
    const scraps = [
      "",
      "-",
      "-0",
      "9".repeat(400),
      "1e309",
      "NaN",
      ".",
      ";",
      ",",
      '"',
      "=",
      "(",
      "\0",
      "\ud800",
      "99",
      "h"
    ]
    const mutated = (value: string) => {
      const at = below(value.length + 1)
      return pick([value, pick(pick(all))[1], value.slice(0, at) + pick(scraps) + value.slice(at + below(3))])
    }
    const figures: Array<number> = []
    for (let i = 0; i < 20_000; i++) {
      const headers = [...pick(all), ...pick(all)].map(([name, value]) => [name, mutated(value)])
      const { quotas, retryAfter } = RateLimitHeaders.parse(Object.fromEntries(headers), pick([now, 0, NaN, Infinity]))
      for (const figure of [retryAfter, ...quotas.flatMap((q) => [q.limit, q.remaining, q.reset, q.window])]) {
        if (figure !== undefined) figures.push(typeof figure === "number" ? figure : Duration.toMillis(figure))
      }
    }
    expect(figures.length).toBeGreaterThan(20_000)
    expect(figures.filter((figure) => !Number.isFinite(figure) || figure < 0 || Object.is(figure, -0))).toEqual([])
  })
})

describe("RateLimitHeaders.parse, at its edges,", () => {
  const left = { "x-ratelimit-remaining": "5" }
  const resetOf = (reset: string) => parse({ ...left, "x-ratelimit-reset": reset }).quotas[0]!.resetMs

  it("reads no quota from a cached response, but its wait", () => {
    expect(parse({ ...left, age: "1", "retry-after-ms": "250" })).toEqual({ retryAfterMs: 250, quotas: [] })
    expect(parse({ ...left, age: "0" }).quotas).toHaveLength(1)
  })

  it("passes over values that are no text or number, and headers that are none", () => {
    expect(parse({ "retry-after": [null, "3"] as never }).retryAfterMs).toBe(3000)
    for (const none of [undefined, null, "retry-after"])
      expect(parse(none as never)).toEqual({ retryAfterMs: null, quotas: [] })
  })

  it("reads an instant only if it is the whole value", () => {
    expect(["2026-12-20T12:00:30Z", "at 2026-12-20T12:00:30Z", "2026-12-20T12:00:30Z (soon)"].map(resetOf)).toEqual([
      30_000,
      null,
      null
    ])
  })

  it("takes a reset-after for seconds, however large", () => {
    expect(parse({ ...left, "x-ratelimit-reset-after": "1000000000" }).quotas[0]!.resetMs).toBe(1e12)
  })

  it("names an app's daily quota", () => {
    expect(parse({ "x-app-limit-24hour-remaining": "9" }).quotas).toMatchObject([{ name: "app-24hour", remaining: 9 }])
  })

  it("needs both of Shopify's numbers", () => {
    expect(parse({ "x-shopify-shop-api-call-limit": "13/many" }).quotas).toEqual([])
  })
})
