/** Decisions a second on one Redis, beside rate-limiter-flexible on the same client library: `npm run bench:redis`. */
import { setTimeout } from "node:timers/promises"
import { NodeRedis } from "@effect/platform-node"
import { Effect, Fiber, Layer, ManagedRuntime, Scope } from "effect"
import { Bulkhead, Keyed, RateLimiter } from "effect-resilience"
import { RedisStore } from "effect-resilience/redis"
import { RateLimiterRedis } from "rate-limiter-flexible"
import { createClient } from "redis"
import { Server } from "../test/redis/server.ts"
import { compare, type Contender, loops, machine, printTable, promises } from "./harness.ts"
import { deploys } from "./redis/deploys.ts"
import { largeValues } from "./redis/largeValues.ts"

const server = new Server()
await server.start()
const socket = { host: "127.0.0.1", port: server.port }
const client = await createClient({ socket }).connect()
const runtime = ManagedRuntime.make(Layer.merge(NodeRedis.layer({ socket }), Layer.effect(Scope.Scope, Effect.scope)))

try {
  const plenty = 1e12
  const store = await runtime.runPromise(RedisStore.make({ timeout: "5 seconds", onOutage: "reject" }))
  const flexible = new RateLimiterRedis({ storeClient: client, useRedisPackage: true, points: plenty, duration: 1 })
  let turn = 0
  const ours = (algorithm: "slidingWindow" | "fixedWindow" | "tokenBucket", keys: number): Contender => {
    const make = (key: number) =>
      RateLimiter.make({ name: `${algorithm}-${key}`, store, algorithm, limit: plenty, window: 1000 })
    const limiters = Array.from({ length: keys }, (_, key) => Effect.runSync(make(key)))
    return loops(() => limiters[turn++ % keys]!(Effect.void))
  }
  const contenders = (keys: number) => ({
    "rate-limiter-flexible": promises(() => flexible.consume(`key-${turn++ % keys}`)),
    "ours, fixed window": ours("fixedWindow", keys),
    "ours, token bucket": ours("tokenBucket", keys),
    "ours, sliding window": ours("slidingWindow", keys)
  })

  const results: Array<Record<string, number>> = []
  for (const [concurrency, keys] of [
    [1, 1],
    [100, 1],
    [100, 100],
    [100, 1000]
  ] as const) {
    results.push(await compare(contenders(keys), { concurrency, rounds: 31, millis: 80 }))
  }

  const scriptMicros: Record<string, string> = {}
  for (const [name, run] of Object.entries(contenders(1))) {
    await run(10_000, 1)
    await client.configResetStat()
    await run(10_000, 1)
    scriptMicros[name] = /cmdstat_eval(?:sha)?:.*?usec_per_call=([\d.]+)/.exec(await client.info("commandstats"))![1]!
  }

  console.log(`${machine}, Redis ${/redis_version:(\S+)/.exec(await client.info("server"))![1]}. Decisions a second.\n`)
  printTable([
    [
      "Limiter",
      "1 caller",
      "100 callers, one key",
      "100 callers, 100 keys",
      "100 callers, 1,000 keys",
      "µs in Redis for each script call"
    ],
    ...Object.keys(scriptMicros).map((name) => [
      name,
      ...results.map(
        (result) =>
          `${Math.round(1e6 / result[name]!).toLocaleString("en-US")} (${(result["rate-limiter-flexible"]! / result[name]!).toFixed(2)}×)`
      ),
      scriptMicros[name]!
    ])
  ])

  await largeValues(client)
  await deploys(client)

  // Each of 1,000 bulkheads is full and has a waiter. Requests are counted, since one script call can hold several.
  const bulkheads = Effect.runSync(Keyed.make(() => Bulkhead.make({ name: "full", store, limit: 1, queueLimit: 1 })))
  const waiting = Effect.runFork(
    Effect.forEach(Array(2000).keys(), (n) => bulkheads.with({ key: n % 1000 })(Effect.never), {
      concurrency: "unbounded"
    })
  )
  await setTimeout(2000)
  await client.configResetStat()
  await setTimeout(5000)
  const stats = await client.info("commandstats")
  const perSecond = (command: string) =>
    Math.round(Number(new RegExp(`cmdstat_${command}:calls=(\\d+)`).exec(stats)![1]) / 5)
  console.log(
    `1,000 bulkheads with a waiter each: ${perSecond("evalsha")} scripts a second, for ${perSecond("zscore")} requests.`
  )
  await Effect.runPromise(Fiber.interrupt(waiting))
} finally {
  await runtime.dispose()
  client.destroy()
  await server.stop()
}
