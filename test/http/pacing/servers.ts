/** Models of the ways in which servers count, written from their documentation and not from our estimator. */
import { chooser } from "../../support/chooser.ts"

export interface Verdict {
  readonly status: number
  /** After a refusal, the time until the call would be served. */
  readonly wait: number
  readonly headers: Record<string, string>
}

export interface Model {
  /** The calls that it serves in the long run for each second, and at once when it is rested. */
  readonly rate: number
  readonly burst: number
  readonly latency: number
  /** Whether its headers state the requests that are left. */
  readonly states: boolean
  readonly path?: (call: number) => string
  /** `time` is the server's, since the epoch. `size` is the call's, from 0 to 1. */
  readonly make: (seed: number) => (time: number, path: string, size: number) => Verdict
}

interface Count {
  readonly wait: number
  readonly remaining: number
  readonly reset: number
}

type Counter = (time: number, cost?: number) => Count

const fixed = (limit: number, window: number, aligned = false): Counter => {
  let [end, used] = [-Infinity, 0]
  return (time, cost = 1) => {
    if (time >= end) [end, used] = [aligned ? time - (time % window) + window : time + window, 0]
    const fits = used + cost <= limit
    if (fits) used += cost
    return { wait: fits ? 0 : end - time, remaining: limit - used, reset: end - time }
  }
}

const log = (limit: number, window: number): Counter => {
  const times: Array<number> = []
  return (time) => {
    while (times[0]! + window <= time) times.shift()
    const fits = times.length < limit
    if (fits) times.push(time)
    const reset = times[0]! + window - time
    return { wait: fits ? 0 : reset, remaining: limit - times.length, reset }
  }
}

const bucket = (size: number, perSecond: number): Counter => {
  let [level, at] = [size, -Infinity]
  return (time, cost = 1) => {
    level = Math.min(size, level + ((time - at) * perSecond) / 1000)
    at = time
    const wait = level + 1e-6 >= cost ? 0 : ((cost - level) * 1000) / perSecond
    if (wait === 0) level -= cost
    return { wait, remaining: Math.max(0, Math.floor(level + 1e-6)), reset: ((size - level) * 1000) / perSecond }
  }
}

const seconds = (millis: number) => String(Math.ceil(millis / 1000))

type Speech = (count: Count, time: number) => Record<string, string | number>

const verdict = (count: Count, said: ReturnType<Speech>, refusal = 429, retryAfter = true): Verdict => ({
  status: count.wait > 0 ? refusal : 200,
  wait: count.wait,
  headers: Object.fromEntries(
    Object.entries({ ...said, ...(count.wait > 0 && retryAfter ? { "retry-after": seconds(count.wait) } : {}) }).map(
      ([name, value]) => [name, String(value)]
    )
  )
})

const speaking =
  (counter: () => Counter, speech: Speech, refusal?: number, retryAfter?: boolean): Model["make"] =>
  () => {
    const count = counter()
    return (time) => {
      const counted = count(time)
      return verdict(counted, speech(counted, time), refusal, retryAfter)
    }
  }

const draft =
  (limit: number, window: number): Speech =>
  ({ remaining, reset }) => ({
    ratelimit: `"q";r=${remaining};t=${seconds(reset)}`,
    "ratelimit-policy": `"q";q=${limit};w=${window / 1000}`
  })

const separate =
  (limit: number, epoch = false): Speech =>
  ({ remaining, reset }, time) => ({
    "x-ratelimit-limit": limit,
    "x-ratelimit-remaining": remaining,
    "x-ratelimit-reset": seconds(epoch ? time + reset : reset)
  })

const anthropic =
  (name: string, limit: number): Speech =>
  ({ remaining, reset }, time) => ({
    [`anthropic-ratelimit-${name}-limit`]: limit,
    [`anthropic-ratelimit-${name}-remaining`]: name === "tokens" ? Math.round(remaining / 1000) * 1000 : remaining,
    [`anthropic-ratelimit-${name}-reset`]: new Date(1000 * Number(seconds(time + reset)))
      .toISOString()
      .replace(".000", "")
  })

const openai =
  (name: string, limit: number): Speech =>
  ({ remaining, reset }) => ({
    [`x-ratelimit-limit-${name}`]: limit,
    [`x-ratelimit-remaining-${name}`]: remaining,
    [`x-ratelimit-reset-${name}`]: `${Math.ceil(reset) / 1000}s`
  })

const tokens =
  (speech: typeof openai, retryAfter: boolean): Model["make"] =>
  () => {
    const [requests, spent] = [bucket(500, 500 / 60), bucket(30_000, 500)]
    return (time, _, size) => {
      const count = spent(time, Math.round(1000 + 2000 * size))
      const said = {
        ...speech("requests", 500)(requests(time, count.wait > 0 ? 0 : 1), time),
        ...speech("tokens", 30_000)(count, time)
      }
      return verdict(count, said, 429, retryAfter)
    }
  }

const silent = (): ReturnType<Speech> => ({})

const model = (rate: number, burst: number, latency: number, states: boolean, make: Model["make"]): Model => ({
  rate,
  burst,
  latency,
  states,
  make
})

export const servers: Record<string, Model> = {
  "Fixed window, 100 a minute": model(
    100 / 60,
    100,
    100,
    true,
    speaking(() => fixed(100, 60_000), separate(100))
  ),
  "Fixed window, 20 in 2 s": model(
    10,
    20,
    50,
    true,
    speaking(() => fixed(20, 2000), draft(20, 2000))
  ),
  "Fixed window on the clock, reset as a time": model(
    4,
    60,
    150,
    true,
    speaking(() => fixed(60, 15_000, true), separate(60, true), 403, false)
  ),
  "Sliding log, 30 in 10 s": model(
    3,
    30,
    100,
    true,
    speaking(() => log(30, 10_000), separate(30))
  ),
  "Bucket of 50 a minute, Anthropic": model(
    50 / 60,
    50,
    2000,
    true,
    speaking(() => bucket(50, 50 / 60), anthropic("requests", 50))
  ),
  "Bucket of 200 a minute, OpenAI": model(
    200 / 60,
    200,
    500,
    true,
    speaking(() => bucket(200, 200 / 60), openai("requests", 200), 429, false)
  ),
  "Bucket of 40, as HttpLimit states it": model(
    4,
    40,
    50,
    true,
    speaking(() => bucket(40, 4), draft(40, 10_000))
  ),
  "30,000 tokens a minute, OpenAI": model(0.25, 15, 2000, false, tokens(openai, false)),
  "30,000 tokens a minute, Anthropic": model(0.25, 15, 2000, false, tokens(anthropic, true)),
  "Leaky bucket, Shopify": model(
    2,
    40,
    200,
    true,
    speaking(
      () => bucket(40, 2),
      ({ remaining }) => ({ "x-shopify-shop-api-call-limit": `${40 - remaining}/40` })
    )
  ),
  "nginx, bare 429": model(
    10,
    21,
    50,
    false,
    speaking(() => bucket(21, 10), silent, 429, false)
  ),
  "nginx, 503": model(
    10,
    21,
    50,
    false,
    speaking(() => bucket(21, 10), silent, 503, false)
  ),
  "Silent bucket with Retry-After": model(
    5,
    10,
    100,
    false,
    speaking(() => bucket(10, 5), silent)
  ),
  "Silent window, bare 429": model(
    5,
    50,
    100,
    false,
    speaking(() => fixed(50, 10_000), silent, 429, false)
  ),
  "GitHub, core and search": {
    ...model(1.5, 90, 150, true, () => {
      const quotas = { core: [fixed(5000, 3_600_000), 5000], search: [fixed(30, 60_000), 30] } as const
      return (time, path) => {
        const resource = path.startsWith("/search") ? "search" : "core"
        const [counter, limit] = quotas[resource]
        const count = counter(time)
        return verdict(count, { ...separate(limit, true)(count, time), "x-ratelimit-resource": resource }, 403, false)
      }
    }),
    path: (call) => (call % 3 === 0 ? "/search/issues" : `/repos/o/r/issues/${call}`)
  },
  "Discord, 5 in 5 s for each of 20 channels": {
    ...model(20, 100, 80, true, () => {
      const channels = new Map<string, Counter>()
      return (time, path) => {
        const count = channels.set(path, channels.get(path) ?? fixed(5, 5000)).get(path)!(time)
        const precise = {
          "x-ratelimit-reset-after": (Math.ceil(count.reset) / 1000).toFixed(3),
          "x-ratelimit-bucket": "abcd"
        }
        return verdict(count, { ...separate(5, true)(count, time), ...precise })
      }
    }),
    path: (call) => `/api/v10/channels/${100 + (call % 20)}/messages`
  }
}

/** `limit_req` with `nodelay`, before a file. */
export const nginx = (rate: number, burst: number, status: number): Model =>
  model(
    rate,
    burst + 1,
    0,
    false,
    speaking(() => bucket(burst + 1, rate), silent, status, false)
  )

/** It fails this share of calls, at any rate. In a rolling deploy it does so for five seconds in ten. */
export const unreliable = (share: number, status = 503, isDeploy = false): Model =>
  model(100, 50, 100, false, (seed) => {
    const { next } = chooser(seed)
    return (time) => ({
      status: next() < share && !(isDeploy && time % 10_000 < 5000) ? status : 200,
      wait: 0,
      headers: {}
    })
  })
