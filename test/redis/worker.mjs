/** One process of a fleet. It prints "ready", and starts its job when it reads a line. */
import { once } from "node:events"
import { NodeRedis } from "@effect/platform-node"
import { Effect } from "effect"
import { Bulkhead, CircuitBreaker, RateLimiter } from "effect-resilience"
import { ResilientFetch } from "effect-resilience/http"
import { RedisStore } from "effect-resilience/redis"

const { job, port, options } = JSON.parse(process.argv[2])
// Nothing refers to the fiber that holds, and a collection must not cost it its lease.
const hold = Effect.andThen(
  Effect.sync(() => {
    console.log("holding")
    setTimeout(() => globalThis.gc(), 600)
  }),
  Effect.never
)

const jobs = {
  hammer: (store, end) =>
    Effect.forEach(
      options,
      Effect.fn(function* (each) {
        const limiter = yield* RateLimiter.make({ ...each, store })
        const admitted = []
        const once = Effect.gen(function* () {
          const from = Date.now()
          if (yield* Effect.isSuccess(limiter.acquire())) admitted.push([from, Date.now()])
          else yield* Effect.sleep(2)
        })
        yield* Effect.replicateEffect(Effect.repeat(once, { while: () => Date.now() < end }), 5, { concurrency: 5 })
        return admitted
      }),
      { concurrency: "unbounded" }
    ),
  fetch: (store) =>
    Effect.promise(async () => {
      const { calls, url, ...limit } = options
      const client = ResilientFetch.make({ preset: "batch", rateLimiter: { ...limit, store } })
      return Promise.all(Array.from({ length: calls }, async () => (await client(url)).status))
    }),
  bulkhead: (store) => Effect.flatMap(Bulkhead.make({ ...options, store }), (bulkhead) => bulkhead(hold)),
  probe: (store) =>
    Effect.flatMap(CircuitBreaker.make({ ...options, store }), (breaker) =>
      Effect.andThen(breaker.awaitState("Open"), Effect.eventually(Effect.delay(breaker(hold), 20)))
    )
}

const program = Effect.gen(function* () {
  const store = yield* RedisStore.make({ timeout: 10_000, lease: 2000, onOutage: "reject" })
  console.log("ready")
  const [line] = yield* Effect.promise(() => once(process.stdin, "data"))
  console.log(JSON.stringify(yield* jobs[job](store, Number(line))))
  process.stdin.destroy()
})

await Effect.runPromise(
  program.pipe(Effect.scoped, Effect.provide(NodeRedis.layer({ socket: { host: "127.0.0.1", port } })))
)
