/** Time and memory as queues, keys and caches grow: `npm run bench:scale`. */
import { Effect, Fiber } from "effect"
import { Bulkhead, Caching, Keyed, RateLimiter, type Strategy } from "effect-resilience"
import { machine, median, printTable } from "./harness.ts"

const heap = (): number => {
  globalThis.gc!()
  return process.memoryUsage().heapUsed
}

const microsEach = async (count: number, run: (count: number) => Effect.Effect<unknown, unknown>): Promise<number> => {
  const samples: Array<number> = []
  for (let round = 0; round < 5; round++) {
    heap()
    const from = performance.now()
    await Effect.runPromise(run(count))
    samples.push(((performance.now() - from) * 1000) / count)
  }
  return median(samples)
}

const start = Effect.forkDetach({ startImmediately: true })

/** Fills the queue, cancels every other waiter, and serves the rest. */
const queueUp = (strategy: Strategy.Strategy<unknown>, count: number, release: Effect.Effect<unknown>) =>
  Effect.gen(function* () {
    const fibers = yield* Effect.replicateEffect(start(strategy(Effect.void)), count)
    for (let i = 0; i < count; i += 2) fibers[i]!.interruptUnsafe()
    yield* release
    yield* Fiber.awaitAll(fibers)
  })

const bulkheadWaiters = (count: number) =>
  Effect.gen(function* () {
    const bulkhead = yield* Bulkhead.make({ limit: 1, queueLimit: count, maxWait: "1 hour" })
    yield* queueUp(bulkhead, count, Fiber.interrupt(yield* start(bulkhead(Effect.never))))
  })

const limiterWaiters = (count: number) =>
  Effect.gen(function* () {
    const limiter = yield* RateLimiter.make({ limit: 1, window: "1 minute", queueLimit: count, maxWait: "100 weeks" })
    yield* limiter.acquire()
    yield* queueUp(limiter, count, limiter.update({ limit: count }))
  })

const touch = (strategy: Strategy.Strategy<unknown>, from: number, to: number) => {
  let key = from
  return Effect.whileLoop({
    while: () => key < to,
    body: () => strategy.with({ key: `user-${key}` })(Effect.void),
    step: () => key++
  })
}

const keyedLimiter = (maxKeys: number, window: number) =>
  Keyed.make(() => RateLimiter.make({ limit: 1e6, window }), { maxKeys })
const keys = (count: number) => Effect.flatMap(keyedLimiter(count, 60_000), (keyed) => touch(keyed, 0, count))

console.log(`${machine}\n`)
const times: Array<Array<string>> = [["Microseconds for each", "Small", "Ten times as many", "Ratio"]]
for (const [name, small, run] of [
  ["waiter in a bulkhead, of 10,000", 10_000, bulkheadWaiters],
  ["waiter in a limiter, of 10,000", 10_000, limiterWaiters],
  ["key of a keyed limiter, of 100,000", 100_000, keys]
] as const) {
  await microsEach(10_000, run)
  const [few, many] = [await microsEach(small, run), await microsEach(10 * small, run)]
  times.push([name, few.toFixed(2), many.toFixed(2), (many / few).toFixed(2)])
}
printTable(times)

const growth = async (make: Effect.Effect<Strategy.Strategy<unknown>>): Promise<Array<string>> => {
  const before = heap()
  const strategy = await Effect.runPromise(make)
  const grown: Array<number> = []
  for (const [from, to] of [
    [0, 100_000],
    [100_000, 300_000],
    [300_000, 1_000_000],
    [0, 1]
  ] as const) {
    await Effect.runPromise(touch(strategy, from, to))
    grown.push(heap() - before)
  }
  // The last step only keeps the strategy alive through the one before it.
  return [(grown[0]! / 100_000).toFixed(0), ...grown.slice(0, 3).map((bytes) => (bytes / 1e6).toFixed(1))]
}

printTable([
  ["Heap, bound at 100,000", "Bytes a key", "MB at 100,000 keys", "at 300,000", "at 1,000,000"],
  ["keyed limiter, none at rest", ...(await growth(keyedLimiter(100_000, 3_600_000)))],
  ["keyed limiter, at rest", ...(await growth(keyedLimiter(100_000, 1)))],
  ["cache", ...(await growth(Caching.make({ ttl: "1 hour", maxEntries: 100_000 })))]
])

await import("./scale/keys.ts")
await import("./scale/http.ts")
