/** A server and its callers, both drawn from a seed: what the quota is counted by, how it is stated, and who asks for what. */
import { Effect, Random } from "effect"
import { HttpBody, HttpClient, HttpClientRequest, HttpClientResponse } from "effect/http"
import { ResilientHttp } from "effect-resilience/http"
import { VirtualTime } from "../../../src/testing/internal/virtualTime.ts"
import { chooser } from "../../support/chooser.ts"

const origin = "http://api.test"
const epoch = 1_800_000_000_437

type Figures = { limit: number; left: number; reset: number; now: number }
const figures = (prefix: string, { left, limit }: Figures, reset: string, suffix = "") => ({
  [`${prefix}-limit${suffix}`]: `${limit}`,
  [`${prefix}-remaining${suffix}`]: `${left}`,
  [`${prefix}-reset${suffix}`]: reset
})
const forms: Record<string, (quota: Figures) => Record<string, string>> = {
  silent: () => ({}),
  draft: ({ left, limit, reset }) => ({
    ratelimit: `"q";r=${left};t=${Math.ceil(reset / 1000)}`,
    "ratelimit-policy": `"q";q=${limit}`
  }),
  seconds: (quota) => figures("x-ratelimit", quota, `${Math.ceil(quota.reset / 1000)}`),
  fraction: (quota) => figures("x-ratelimit", quota, (quota.reset / 1000).toFixed(3)),
  epoch: (quota) => figures("x-ratelimit", quota, `${Math.ceil((quota.now + quota.reset) / 1000)}`),
  epochMillis: (quota) => figures("x-rate-limit", quota, `${Math.ceil(quota.now + quota.reset)}`),
  date: (quota) => figures("x-ratelimit", quota, new Date(quota.now + quota.reset + 999).toUTCString()),
  go: (quota) => figures("x-ratelimit", quota, `${Math.ceil(quota.reset)}ms`, "-requests"),
  tokens: (quota) => figures("x-ratelimit", quota, `${Math.ceil(quota.reset / 1000)}s`, "-tokens"),
  noReset: ({ left, limit }) => ({ "x-shopify-shop-api-call-limit": `${limit - left}/${limit}` })
}

export const runGenerated = async (seed: number) => {
  const { next, one } = chooser(seed)
  const form = Object.keys(forms)[seed % 10]!
  const [limit, window, refills] = [one(3, 8, 20), one(2000, 8000, 20_000, 100_000), one(false, false, true)]
  const countedBy = one("all", "all", "credential", "route", "section", "search only")
  const [isNamed, refusal, saysWhen] = [one(false, false, true), one(429, 429, 403, 503), one(false, true)]
  const [faults, others, latency] = [one(0, 0, 0, 0.2), one(0, 0, 0, 0.5), one(20, 20, 300, 1500)]
  const [cache, cacheHeaders] = [
    one(0, 0, 0, 0.3),
    one({ age: "5" }, { "cache-control": "max-age=600" }, { "last-modified": "x" })
  ]
  const paths = one(
    ["/v1/items"],
    ["/v1/items/#", "/v1/search"],
    ["/api/a/x", "/api/a/y", "/api/search", "/api/b"],
    ["/channels/1/m", "/channels/2/m", "/search"]
  )
  const credentials = one([""], ["A"], ["A", "B"], ["A", "B", "C", ""])
  const carrier = one("authorization", "x-api-key", "cookie", "query", "model")
  const [callers, gap, preset] = [one(1, 3, 10), one(0, 0, 400, 4000), one("interactive", "batch", "sdk")]

  // The later seeds have more calls, and more that can go wrong.
  const more = chooser(1000 + seed)
  const twist = <const A>(usual: A, ...others: ReadonlyArray<A>): A => (seed < 200 ? usual : more.one(usual, ...others))
  const calls = seed < 200 ? 40 : 90
  const clockJump = twist(0, 0, -60_000, 3000)
  const second = twist<(left: number) => Record<string, string>>(
    () => ({}),
    () => ({}),
    (left) => ({
      "x-ratelimit-remaining-output-tokens": `${900 * left}`,
      "x-ratelimit-limit-output-tokens": `${900 * limit}`,
      "x-ratelimit-reset-output-tokens": "1s"
    }),
    () => ({ "beta-ratelimit": '"c";r=2', "beta-ratelimit-policy": '"c";q=3;qu="concurrent-requests"' }),
    (left) => ({ "auth0-client-quota-limit": `b=a;q=500;r=${400 + left};t=900,b=a;q=900;r=800;t=5` })
  )
  const trouble = twist<(call: number) => number | undefined>(
    () => undefined,
    () => (next() < 0.35 ? 429 : undefined),
    (call) => (call < 120 && next() < 0.5 ? 503 : undefined),
    (call) => (call > 25 && call < 60 ? 503 : undefined)
  )
  const inFront = twist<ResilientHttp.Options>(
    {},
    {},
    { concurrency: { limit: 2, queueLimit: 100 } },
    { rateLimiter: { limit: 3, window: 500, maxWait: 20_000 } }
  )
  const [cost, crowd] = [twist<number | undefined>(undefined, undefined, 3), twist(1, 3)]

  const time = new VirtualTime()
  const counters = new Map<string, { used: number; since: number }>()
  const cached = new Map<string, Record<string, string>>()
  const seen = { sent: 0, toldToWait: false }

  const answer = (path: string, credential: string): ResponseInit => {
    const now = epoch + time.now
    const date = new Date(now + (seen.sent > 20 ? clockJump : 0)).toUTCString()
    const troubled = trouble(seen.sent)
    if (troubled !== undefined) return { status: troubled, headers: { date } }
    if (cached.has(path) && next() < cache) return { headers: { ...cached.get(path), ...cacheHeaders } }
    if (next() < faults) return { status: refusal === 503 ? 503 : 500, headers: { date } }
    const section = path.split("/")[2] ?? ""
    const scope = { all: "", credential, route: path.replace(/items.*/, ""), section, "search only": "search" }[
      countedBy
    ]
    if (countedBy === "search only" && !path.includes("search")) return { headers: { date } }
    const counter = counters.get(scope) ?? { used: 0, since: now }
    counters.set(scope, counter)
    if (refills)
      [counter.used, counter.since] = [Math.max(0, counter.used - ((now - counter.since) * limit) / window), now]
    else if (now - counter.since >= window) [counter.used, counter.since] = [0, now]
    const served = counter.used + 1 <= limit
    if (served) counter.used = Math.min(limit, counter.used + (next() < others ? 2 : 1))
    const reset = refills ? (counter.used * window) / limit : counter.since + window - now
    const left = Math.floor(limit - counter.used)
    const headers: Record<string, string> = { date, ...forms[form]!({ limit, left, reset, now }), ...second(left) }
    if (isNamed && countedBy !== "credential") headers["x-ratelimit-bucket"] = `b${scope}`
    if (!served && saysWhen) headers["retry-after"] = `${Math.ceil((refills ? window / limit : reset) / 1000)}`
    seen.toldToWait ||= Object.keys(headers).some((name) => /limit|retry/.test(name) && !name.endsWith("bucket"))
    if (served) cached.set(path, headers)
    return { status: served ? 200 : refusal, headers }
  }

  const server = HttpClient.make((request, url) =>
    Effect.gen(function* () {
      seen.sent++
      yield* Effect.sleep(latency * (0.2 + 0.6 * next()))
      const init = answer(url.pathname, request.headers["x-test-user"]!)
      yield* Effect.sleep(latency * (0.2 + 0.6 * next()))
      return HttpClientResponse.fromWeb(request, new Response(null, init))
    })
  )

  const request = (index: number) => {
    const user = one(...credentials)
    const plain = HttpClientRequest.put(origin + one(...paths).replace("#", `${index}`), {
      headers: { "x-test-user": user }
    })
    if (user === "") return plain
    if (carrier === "query") return HttpClientRequest.setUrlParam(plain, "api_key", user)
    if (carrier === "model") return HttpClientRequest.setBody(plain, HttpBody.jsonUnsafe({ model: user }))
    return HttpClientRequest.setHeader(plain, carrier, user)
  }

  const endings: Record<string, number> = {}
  const program = Effect.gen(function* () {
    const http = yield* ResilientHttp.make(server, { preset, ...inFront })
    const call = Effect.fnUntraced(function* (each: HttpClientRequest.HttpClientRequest) {
      yield* Effect.sleep(gap * next())
      const ending = yield* Effect.match(
        cost === undefined ? http.execute(each) : http.execute(each).pipe(ResilientHttp.withOptions({ cost })),
        {
          onSuccess: ({ status }) => `${status}`,
          onFailure: ({ _tag }) => _tag
        }
      )
      endings[ending] = (endings[ending] ?? 0) + 1
    })
    yield* Effect.forEach(
      Array.from({ length: calls }, (_, index) => request(index)),
      call,
      { concurrency: callers * crowd }
    )
  })
  await Effect.runPromise(time.run(program.pipe(Random.withSeed(seed), Effect.withTracerEnabled(false))))
  return { toldToWait: seen.toldToWait, ownLimit: "rateLimiter" in inFront, endings }
}
