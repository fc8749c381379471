/** The adaptive bulkhead against a real HTTP server, beside its simulation, and the simulator's speed: `npm run bench:overload`. */
import { fork } from "node:child_process"
import { once } from "node:events"
import { Agent, createServer, get } from "node:http"
import type { AddressInfo } from "node:net"
import { Cause, Effect, Exit } from "effect"
import {
  Budget,
  Bulkhead,
  BulkheadRejected,
  CircuitBreaker,
  Pipeline,
  Retry,
  type Strategy,
  Timeout
} from "effect-resilience"
import { Simulation } from "effect-resilience/testing"
import { machine, printTable } from "./harness.ts"

const latency = { median: 100, spread: 0.25 }
const [warmUp, duration] = [10_000, 30_000]
const capacityOf = (workers: number) => (workers * 1000) / (latency.median * Math.exp(latency.spread ** 2 / 2))
const unloadedP99 = latency.median * Math.exp(2.326 * latency.spread)

/** A pool of workers with an endless queue. It finishes a request even if its client has gone. */
const serve = (workers: number) => {
  const queue: Array<() => void> = []
  const work = () => {
    for (; workers > 0 && queue.length > 0; workers--) {
      const answer = queue.shift()!
      const normal = Math.sqrt(-2 * Math.log(1 - Math.random())) * Math.cos(2 * Math.PI * Math.random())
      setTimeout(() => (answer(), workers++, work()), latency.median * Math.exp(latency.spread * normal))
    }
  }
  const server = createServer((_, response) => (queue.push(() => response.end("ok")), work()))
  server.listen(0, "127.0.0.1", () => process.send!((server.address() as AddressInfo).port))
}

const real = async (pipeline: Effect.Effect<Strategy.Strategy<unknown>>, workers: number) => {
  const server = fork(import.meta.filename, ["serve", String(workers)])
  const [port] = await once(server, "message")
  const agent = new Agent({ keepAlive: true })
  const request = Effect.callback<void, Error>((resume) => {
    const sent = get({ host: "127.0.0.1", port, agent }, (response) =>
      response.resume().on("end", () => resume(Effect.void))
    )
    sent.on("error", (error) => resume(Effect.fail(error)))
    return Effect.sync(() => sent.destroy())
  })
  const call = Effect.runSync(pipeline)(request)
  const [calls, admitted]: [Array<Promise<void>>, Array<number>] = [[], []]
  let succeeded = 0
  const began = performance.now()
  for (let due = 0; due < duration; due -= (Math.log(1 - Math.random()) * 1000) / (3 * capacityOf(workers))) {
    while (performance.now() - began < due) await new Promise((resolve) => setTimeout(resolve, 1))
    const from = performance.now()
    const note = (exit: Exit.Exit<void, unknown>) => {
      if (from - began < warmUp || (Exit.isFailure(exit) && Cause.squash(exit.cause) instanceof BulkheadRejected))
        return
      admitted.push(performance.now() - from)
      if (Exit.isSuccess(exit)) succeeded++
    }
    calls.push(Effect.runPromiseExit(call).then(note))
  }
  await Promise.all(calls)
  agent.destroy()
  server.kill()
  return {
    goodput: (succeeded * 1000) / (duration - warmUp),
    p99: admitted.toSorted((a, b) => a - b)[Math.floor(admitted.length * 0.99)]!
  }
}

const simulated = async (pipeline: Effect.Effect<Strategy.Strategy<unknown>>, workers: number) => {
  const scenario = { workers, latency, duration, rate: 3 * capacityOf(workers), script: [{ at: warmUp }] }
  const { phases } = await Effect.runPromise(Simulation.run(pipeline, scenario))
  return { goodput: phases[1]!.goodput, p99: phases[1]!.latency!.p99 }
}

if (process.argv[2] === "serve") {
  serve(Number(process.argv[3]))
} else {
  const timeout = Timeout.make("1 second")
  const adaptive = Pipeline.make("adaptive", [timeout, Bulkhead.adaptive()])
  const rows: Array<Array<string | number>> = [
    ["Pipeline", "Workers", "Real goodput", "Simulated", "Real p99", "Simulated"]
  ]
  for (const [name, pipeline, workers] of [
    ["timeout alone", Effect.succeed(timeout), 10],
    ["with adaptive bulkhead", adaptive, 10],
    ["with adaptive bulkhead", adaptive, 200]
  ] as const) {
    const both = [await real(pipeline, workers), await simulated(pipeline, workers)]
    rows.push([
      name,
      workers,
      ...both.map(({ goodput }) => `${((100 * goodput) / capacityOf(workers)).toFixed(1)}%`),
      ...both.map(({ p99 }) => `${(p99 / unloadedP99).toFixed(2)}×`)
    ])
  }
  console.log(`${machine}. Three times capacity; goodput as a share of capacity, p99 against the unloaded p99.\n`)
  printTable(rows)

  const standard = Effect.flatMap(Budget.make(), (budget) =>
    Pipeline.make("p", [
      timeout,
      CircuitBreaker.make(),
      Retry.make({ budget }),
      Timeout.make("10 seconds"),
      Bulkhead.adaptive()
    ])
  )
  const from = performance.now()
  await Effect.runPromise(
    Simulation.run(standard, { duration: "1 minute", rate: 1000, workers: 200, latency, errorRate: 0.05 })
  )
  console.log(
    `One simulated minute at 1000 calls a second, through five strategies: ${((performance.now() - from) / 1000).toFixed(2)} s`
  )
}
