/** What a deploy does to shared state: stores that close under running calls, and two releases with unlike options. */
import { setTimeout } from "node:timers/promises"
import { Effect } from "effect"
import { Bulkhead, RateLimiter } from "effect-resilience"
import { RedisStore } from "effect-resilience/redis"
import type { RedisClientType } from "redis"
import { printTable } from "../harness.ts"

export const deploys = async (client: RedisClientType): Promise<void> => {
  const open = (): RedisStore.ClientStore => RedisStore.fromClient(client, { timeout: "5 seconds" })
  const store = open()

  const heldAfterClose = async (limit: number): Promise<number> => {
    const [closing, name] = [open(), `closing-${limit}`]
    const bulkhead = Effect.runSync(Bulkhead.make({ name, store: closing, limit }))
    const calls = Effect.runPromise(Effect.replicateEffect(bulkhead(Effect.sleep(200)), limit, { concurrency: limit }))
    await setTimeout(100)
    await Promise.all([closing.close(), calls])
    return (await Effect.runPromise(Effect.flatMap(Bulkhead.make({ name, store, limit }), ({ stats }) => stats))).inUse
  }

  /** The first call is more than a window before the last ones, so it is not counted. */
  const admittedInOneWindow = async (limit: number): Promise<number> => {
    const burst = async (segments: number, calls: number): Promise<number> => {
      const limiter = Effect.runSync(
        RateLimiter.make({ name: `unlike-${limit}`, store, limit, window: 1000, segments })
      )
      const passed = await Effect.runPromise(Effect.replicateEffect(Effect.isSuccess(limiter.acquire()), calls))
      return passed.filter(Boolean).length
    }
    await burst(20, 1)
    await setTimeout(800)
    const late = await burst(1, limit)
    await setTimeout(400)
    return late + (await burst(20, limit))
  }

  const rows: Array<Array<string | number>> = [
    ["Limit", "Permits held after close", "Admitted in one window, with 20 segments and with 1"]
  ]
  for (const limit of [10, 100]) rows.push([limit, await heldAfterClose(limit), await admittedInOneWindow(limit)])
  printTable(rows)
  await store.close()
}
