/** What large cache values cost Redis, beside plain commands, and whether they put the store out. */
import { Effect, Schema } from "effect"
import { Caching, RateLimiter } from "effect-resilience"
import { RedisStore } from "effect-resilience/redis"
import type { RedisClientType } from "redis"
import { median, printTable } from "../harness.ts"

const together = 25

export const largeValues = async (client: RedisClientType): Promise<void> => {
  const redisMillis = async (): Promise<number> => {
    const info = await client.info("cpu")
    return [...info.matchAll(/^used_cpu_(?:sys|user):(\S+)/gm)].reduce((sum, [, seconds]) => sum + 1000 * +seconds!, 0)
  }
  const millisEach = async (run: (key: string) => Promise<unknown>, keyOf: (round: number, n: number) => string) => {
    const samples: Array<number> = []
    for (let round = 0; round < 5; round++) {
      const from = await redisMillis()
      await Promise.all(Array.from({ length: together }, (_, n) => run(keyOf(round, n))))
      samples.push(((await redisMillis()) - from) / together)
    }
    return median(samples).toFixed(2)
  }

  const rows = [
    [
      `Redis's CPU for each of ${together} at once, ms`,
      "GET",
      "Our hit",
      "SET",
      "Our write",
      "Calls past a spent limit"
    ]
  ]
  for (const size of [200_000, 2_000_000]) {
    const [name, value] = [`large-${size}`, "v".repeat(size)]
    // The default timeout, and an outage that lets every call pass.
    const store = RedisStore.fromClient(client, { onOutage: "allow" })
    const cache = Effect.runSync(Caching.make({ name, store, schema: Schema.String, ttl: "1 minute" }))
    const limiter = Effect.runSync(RateLimiter.make({ name, store, limit: 1, window: "1 hour" }))
    await Effect.runPromise(limiter.acquire())
    let passed = 0
    const ours = async (key: string): Promise<void> => {
      await Effect.runPromise(cache.with({ key })(Effect.succeed(value)))
      if (await Effect.runPromise(Effect.isSuccess(limiter.acquire()))) passed++
    }
    const [fresh, known] = [(round: number, n: number) => `${round}-${n}`, (_: number, n: number) => `0-${n}`]
    const [set, write] = [await millisEach((key) => client.set(key, value), fresh), await millisEach(ours, fresh)]
    const [get, hit] = [await millisEach((key) => client.get(key), known), await millisEach(ours, known)]
    rows.push([`values of ${size / 1e6} MB`, get, hit, set, write, String(passed)])
    await store.close()
    await client.flushAll()
  }
  printTable(rows)
}
