import { spawn } from "node:child_process"
import { createInterface } from "node:readline"
import { expect, it } from "@effect/vitest"
import { Effect, Fiber } from "effect"
import { Bulkhead, CircuitBreaker } from "effect-resilience"
import { listen } from "../http/support.ts"
import { root } from "../support/process.ts"
import { boom, endOf, start, statusOf } from "../support/tools.ts"
import { client, describeRedis, freshName, storeOn, until, useServer } from "./support.ts"

describeRedis("Real processes", () => {
  const server = useServer()

  const worker = (job: string, options: object) =>
    Effect.gen(function* () {
      const child = yield* Effect.acquireRelease(
        Effect.sync(() =>
          spawn(
            process.execPath,
            ["--expose-gc", "test/redis/worker.mjs", JSON.stringify({ job, options, port: server.port })],
            {
              cwd: root,
              stdio: ["pipe", "pipe", "inherit"]
            }
          )
        ),
        (child) => Effect.sync(() => child.kill("SIGKILL"))
      )
      const lines = createInterface(child.stdout)[Symbol.asyncIterator]()
      const line = Effect.promise(async () => String((await lines.next()).value))
      expect(yield* line).toBe("ready")
      return { child, line, go: (until = 0) => child.stdin.write(`${until}\n`) }
    })

  it.live("four that hammer one limit for 10 s admit no more than it allows, and at least 95% of that", () =>
    Effect.gen(function* () {
      const [limit, window] = [100, 1000]
      const limits = ["slidingWindow", "fixedWindow", "tokenBucket"].map((algorithm) => ({
        name: freshName(),
        algorithm,
        limit,
        window
      }))
      const workers = yield* Effect.replicateEffect(worker("hammer", limits), 4, { concurrency: 4 })
      // Redis is on this machine, so its windows start on this clock's whole seconds.
      yield* Effect.sleep(window + 20 - (Date.now() % window))
      const began = Date.now()
      const end = Math.floor(began / window) * window + 10 * window - 20
      for (const { go } of workers) go(end)
      const reports: Array<Array<Array<[number, number]>>> = yield* Effect.forEach(workers, ({ line }) =>
        Effect.map(line, JSON.parse)
      )

      for (const [index, { algorithm }] of limits.entries()) {
        const calls = reports.flatMap((report) => report[index]!)
        const allowed = (from: number, to: number) =>
          algorithm === "tokenBucket"
            ? limit + ((to - from) * limit) / window
            : limit *
              (algorithm === "fixedWindow"
                ? Math.floor(to / window) - Math.floor(from / window) + 1
                : Math.floor((to - from) / window) + 1)
        // A call that began and ended within a span was surely admitted within it. Clock readings are whole milliseconds.
        for (const [from] of calls) {
          for (const span of [window - 2, 3 * window - 2, end - from]) {
            expect(
              calls.filter((call) => call[0] >= from && call[1] <= from + span).length,
              algorithm
            ).toBeLessThanOrEqual(allowed(from, from + span + 1))
          }
        }
        expect(calls.length / allowed(began, end), algorithm).toBeGreaterThanOrEqual(0.95)
      }
    })
  )

  it.live("three HTTP clients that share a limiter draw no 429 from the quota that they are told", () =>
    Effect.gen(function* () {
      // The server's window is shorter, since a request may reach it later than it was admitted.
      const [limit, arrivals, statuses] = [30, [] as Array<number>, [] as Array<number>]
      const { url } = yield* Effect.promise(() =>
        listen((_, response) => {
          const recent = arrivals.filter((time) => time > performance.now() - 1500)
          arrivals.push(performance.now())
          response.writeHead(statuses[statuses.push(recent.length < limit ? 200 : 429) - 1]!).end()
        })
      )
      const options = { name: freshName(), limit, window: 3000, url, calls: 30 }
      const workers = yield* Effect.replicateEffect(worker("fetch", options), 3, { concurrency: 3 })
      for (const { go } of workers) go()
      yield* Effect.forEach(workers, ({ line }) => line)
      expect(statuses).toEqual(Array(90).fill(200))
    })
  )

  it.live("a live holder keeps its permit for five leases, and a killed one loses it within one", () =>
    Effect.gen(function* () {
      const options = { name: freshName(), limit: 1, queueLimit: 1 }
      const holder = yield* worker("bulkhead", options)
      holder.go()
      expect(yield* holder.line).toBe("holding")
      const bulkhead = yield* Bulkhead.make({ ...options, store: yield* storeOn(server) })
      const waiter = yield* start(bulkhead(Effect.void))
      yield* Effect.sleep(10_000)
      expect(statusOf(waiter)).toBe("running")
      holder.child.kill("SIGKILL")
      expect(yield* (yield* client(server)).send("PTTL", `effect-resilience:v1:bulkhead:{${options.name}}`)).toSatisfy(
        (left) => left > 0 && left <= 2000
      )
      yield* Fiber.join(waiter)
    })
  )

  it.live("a live prober keeps the fleet's only slot, and a killed one loses it", () =>
    Effect.gen(function* () {
      const options = { name: freshName(), consecutiveFailures: 1, breakDuration: 1000 }
      const prober = yield* worker("probe", options)
      const breaker = yield* CircuitBreaker.make({ ...options, store: yield* storeOn(server) })
      yield* endOf(breaker(boom))
      prober.go()
      expect(yield* prober.line).toBe("holding")
      yield* Effect.sleep(3000)
      expect([yield* endOf(breaker(Effect.void)), yield* breaker.state]).toEqual(["BrokenCircuit", "HalfOpen"])
      prober.child.kill("SIGKILL")
      yield* until(endOf(breaker(Effect.void)), "ok")
      expect(yield* breaker.state).toBe("Closed")
    })
  )
})
