import { describe, expect, it } from "vitest"
import { exactHeap, script } from "../support/process.ts"

const prelude = `
  import { Effect } from "effect"
  import * as R from "effect-resilience"
  const hour = "1 hour"
`

describe("A process", () => {
  it("exits by itself after building every strategy, making a call and tripping a breaker", async () => {
    const result = await script(`${prelude}
      const program = Effect.gen(function* () {
        const breaker = yield* R.CircuitBreaker.make({ consecutiveFailures: 1, breakDuration: hour, probeTimeout: hour })
        const pipeline = yield* R.Pipeline.make("all", [
          R.Timeout.make(hour),
          R.Keyed.make(() => R.RateLimiter.make({ limit: 1, window: hour, queueLimit: 1, maxWait: hour }), { idleAfter: hour }),
          R.Bulkhead.make({ maxWait: hour }),
          R.Bulkhead.adaptive(),
          R.Throttle.make({ window: hour }),
          breaker,
          R.Hedging.make({ delay: hour }),
          R.Hedging.adaptive({ delay: hour }),
          R.Retry.make({ delay: hour, budget: yield* R.Budget.make({ window: hour }) }),
          R.Caching.make({ ttl: hour }),
          R.Timeout.make(hour)
        ])
        yield* Effect.sleep(20).pipe(pipeline.with({ key: "k" }))
        yield* Effect.flip(breaker(Effect.fail("down")))
        return yield* breaker.state
      })
      console.log(await Effect.runPromise(Effect.provide(program, R.Telemetry.layer({ logs: false }))))
    `)
    expect(result).toEqual({ ok: true, stdout: "Open\n", stderr: "" })
  })

  it("stays alive for a backoff, a queue, a hedge and a timeout", async () => {
    const result = await script(`${prelude}
      const program = Effect.gen(function* () {
        console.log(yield* Effect.flip(Effect.fail("backoff").pipe(R.Retry.make({ maxRetries: 1, jitter: "none" }))))
        const limiter = yield* R.RateLimiter.make({ limit: 1, window: 200, queueLimit: 1 })
        yield* limiter.acquire()
        console.log(yield* limiter(Effect.succeed("queue")))
        const stuck = Effect.callback(() => {})
        console.log(yield* stuck.pipe(R.Hedging.make({ delay: 200, action: () => Effect.succeed("hedge") })))
        console.log((yield* Effect.flip(stuck.pipe(R.Timeout.make(200))))._tag)
      })
      Effect.runFork(program)
    `)
    expect(result).toEqual({ ok: true, stdout: "backoff\nqueue\nhedge\nTimeoutRejected\n", stderr: "" })
  })

  it("keeps nothing of a cache's reads, a breaker's subscribers or a closed Layer", async () => {
    const result = await script(
      `${prelude}
      import { Stream } from "effect"
      const cache = Effect.runSync(R.Caching.make({ ttl: hour, maxEntries: 10 }))
      const breaker = Effect.runSync(R.CircuitBreaker.make())
      const round = (from) => Effect.runPromise(Effect.forEach(Array(5000).keys(), (n) =>
        Stream.runHead(breaker.changes).pipe(cache.with({ key: from + n }), Effect.provide(R.Telemetry.listen(() => {}))),
        { discard: true }
      )).then(() => (gc(), process.memoryUsage().heapUsed))
      const before = await round(0)
      console.log(((await round(5000)) - before) / 5000)
    `,
      exactHeap
    )
    expect(result.stderr).toBe("")
    expect(Number.parseFloat(result.stdout), "bytes for each call").toBeLessThan(100)
  })

  it("retries endlessly in constant memory", async () => {
    const result = await script(
      `${prelude}
      const heaps = []
      const work = Effect.flatMap(R.Execution.current, ({ attempt }) => {
        if (attempt === 10_000 || attempt === 100_000) heaps.push((gc(), process.memoryUsage().heapUsed))
        return heaps.length === 2 ? Effect.void : Effect.fail("again")
      })
      await Effect.runPromise(work.pipe(R.Timeout.make(hour), R.Retry.make({ maxRetries: Infinity, delay: 0 })))
      console.log((heaps[1] - heaps[0]) / 90_000)
    `,
      exactHeap
    )
    expect(result.stderr).toBe("")
    expect(Number.parseFloat(result.stdout), "bytes for each retry").toBeLessThan(8)
  })
})
