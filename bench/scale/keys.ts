/** Many keys and long keys in a keyed limiter, beside two limiters for servers. Part of `npm run bench:scale`. */
import { Effect, Logger } from "effect"
import { Caching, Keyed, RateLimiter, type Strategy } from "effect-resilience"
import { Registry } from "effect-resilience/config"
import { MemoryStore, type Options } from "express-rate-limit"
import { RateLimiterMemory } from "rate-limiter-flexible"
import { cpuTime, printTable } from "../harness.ts"

interface Limiter {
  admits(key: string): Promise<boolean>
  stop?(): unknown
}

const daily = { limit: 100, window: "1 day" } as const
const day = 86_400_000
const quietly = Effect.runPromiseWith(Effect.runSync(Effect.provide(Effect.context(), Logger.layer([]))))

const ours = async (make: Effect.Effect<Strategy.Strategy<unknown>, unknown>): Promise<Limiter> => {
  const strategy = await quietly(make)
  return { admits: (key) => quietly(Effect.isSuccess(strategy.with({ key })(Effect.void))) }
}

const contenders: Record<string, (maxKeys: number) => Promise<Limiter>> = {
  "express-rate-limit": async () => {
    const store = new MemoryStore()
    store.init({ windowMs: day } as Options)
    return {
      admits: async (key) => (await store.increment(key)).totalHits <= daily.limit,
      stop: () => store.shutdown()
    }
  },
  "rate-limiter-flexible": async () => {
    const limiter = new RateLimiterMemory({ points: daily.limit, duration: day / 1000 })
    return {
      admits: (key) => limiter.consume(key).then(Boolean, () => false),
      // Each key has a timer, which would keep it in the heap.
      stop: () => Promise.all(limiter.dump().storage.map(({ key }) => limiter.delete(key)))
    }
  },
  "ours, a limiter": (maxKeys) => ours(Keyed.make(() => RateLimiter.make(daily), { maxKeys })),
  "ours, a limiter from a file": (maxKeys) => {
    const config = { pipelines: { p: [{ keyed: { maxKeys, strategies: [{ rateLimiter: daily }] } }] } }
    return ours(Effect.flatMap(Registry.make(config), (registry) => registry.get("p")))
  }
}

const heap = async (): Promise<number> => {
  // Memory outside the heap is freed only some time after a collection.
  for (let round = 0; round < 3; round++) {
    await new Promise((resolve) => setTimeout(resolve, 20))
    globalThis.gc!()
  }
  const { external, heapUsed } = process.memoryUsage()
  return heapUsed + external
}

/** One call for each of `count` keys. */
const visit = async (make: () => Promise<Limiter>, count: number, keyOf: (n: number) => string) => {
  const before = await heap()
  const [limiter, from] = [await make(), cpuTime()]
  let [refused, longest] = [0, 0]
  for (let n = 0; n < count; n++) {
    const start = performance.now()
    if (!(await limiter.admits(keyOf(n)))) refused++
    longest = Math.max(longest, performance.now() - start)
  }
  const micros = ((cpuTime() - from) * 1000) / count
  const bytes = ((await heap()) - before) / count
  await limiter.admits(keyOf(0))
  await limiter.stop?.()
  return { refused, longest: longest.toFixed(0), micros: micros.toFixed(1), bytes: bytes.toFixed(0) }
}

const short = (n: number): string => `user-${n}`

const sizes: Array<Array<string>> = [["Bytes for a key", "Of 10,000", "Of 100,000"]]
const crowds: Array<Array<string | number>> = [
  ["100 a day for each", "Visitors", "Refused", "µs of CPU for each", "Longest call, ms"]
]
for (const [name, make] of Object.entries(contenders)) {
  await visit(() => make(10_000), 15_000, short)
  const row = [name]
  for (const maxKeys of [10_000, 100_000]) {
    row.push((await visit(() => make(maxKeys), maxKeys, short)).bytes)
    const { longest, micros, refused } = await visit(() => make(maxKeys), 1.5 * maxKeys, short)
    crowds.push([name, (1.5 * maxKeys).toLocaleString("en-US"), refused, micros, longest])
  }
  sizes.push(row)
}
printTable(sizes)
printTable(crowds)

const lengths: Array<Array<string>> = [["Long keys", "Characters", "Keys", "µs of CPU for each", "Bytes for each"]]
for (const [name, make] of [
  ["express-rate-limit", () => contenders["express-rate-limit"]!(Infinity)],
  ["ours, a limiter", () => contenders["ours, a limiter"]!(100_000)],
  ["ours, a cache", () => ours(Caching.make({ ttl: "1 hour", maxEntries: 100_000 }))]
] as const) {
  for (const [length, count] of [
    [20_000, 200],
    [20_000, 2000],
    [100_000, 100],
    [1_000_000, 100]
  ] as const) {
    const { bytes, micros } = await visit(make, count, (n) => Buffer.from(String(n).padStart(length, "k")).toString())
    lengths.push([name, length.toLocaleString("en-US"), count.toLocaleString("en-US"), micros, bytes])
  }
}
printTable(lengths)
