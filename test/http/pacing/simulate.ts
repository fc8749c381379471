/** Sends a workload to a model of a server, on virtual time. */
import { DefaultRateLimiter } from "@smithy/util-retry"
import { Effect, Random, Semaphore } from "effect"
import { HttpClient, HttpClientResponse } from "effect/http"
import { ResilientHttp } from "effect-resilience/http"
import { VirtualTime } from "../../../src/testing/internal/virtualTime.ts"
import type { Model } from "./servers.ts"

export interface Workload {
  readonly clients?: number
  /** For each client. Without it, all calls start at once, or arrive at random. */
  readonly callers?: number
  /** Random arrivals, as a share of the server's rate. */
  readonly arrivals?: number
  readonly jitter?: number
  readonly skew?: number
  /** The shortest and the longest. */
  readonly roundTrip?: readonly [number, number]
}

export const workloads: Record<string, Workload> = {
  steady: { callers: 10 },
  burst: {},
  "3 clients": { clients: 3, callers: 4 },
  "20 clients": { clients: 20, callers: 2 },
  below: { arrivals: 0.7 },
  above: { arrivals: 2 },
  jitter: { callers: 10, jitter: 300 },
  "round trip of 20 to 80 ms": { callers: 10, roundTrip: [20, 80] },
  skew: { callers: 10, skew: 300_000 }
}

/** `ideal` knows when the server will have room. `plain` and `aws` retry three times, and `plain30` within 30 s. */
export type Contender = "ideal" | "batch" | "interactive" | "plain" | "plain30" | "aws"

export interface Result {
  readonly calls: number
  readonly completed: number
  readonly refusals: number
  readonly millis: number
  /** What the calls that succeeded took, from the quickest to the slowest. */
  readonly times: ReadonlyArray<number>
}

type Get = (
  url: string
) => Effect.Effect<{ readonly status: number; readonly headers: Record<string, string | undefined> }, unknown>

const retrying =
  (get: Get, time: VirtualTime, within: number): Get =>
  (url) =>
    Effect.gen(function* () {
      const deadline = time.now + within
      for (let retries = 0; ; retries++) {
        const response = yield* get(url)
        const wait = Math.max(
          1000 * Number(response.headers["retry-after"] ?? 0),
          200 * 2 ** retries * (0.5 + (yield* Random.next))
        )
        if (response.status === 200 || retries === 3 || time.now + wait > deadline) return response
        yield* Effect.sleep(wait)
      }
    })

/** The AWS SDK's own limiter. Only its waiting is done here, since it would sleep in real time. */
const adaptive = (get: Get, time: VirtualTime): Get => {
  const Limiter = class extends (DefaultRateLimiter as new () => object) {
    getCurrentTimeInSeconds() {
      return time.now / 1000
    }
  }
  const limiter = new Limiter() as unknown as {
    enabled: boolean
    availableTokens: number
    fillRate: number
    refillTokenBucket(): void
    updateClientSendingRate(response: object): void
  }
  const turn = Semaphore.makeUnsafe(1)
  const token = Effect.gen(function* () {
    while (limiter.enabled) {
      limiter.refillTokenBucket()
      if (limiter.availableTokens >= 1) {
        limiter.availableTokens--
        return
      }
      yield* Effect.sleep(1 + (1000 * (1 - limiter.availableTokens)) / limiter.fillRate)
    }
  })
  return (url) =>
    Effect.tap(Effect.andThen(turn.withPermits(1)(token), get(url)), ({ status }) =>
      Effect.sync(() => limiter.updateClientSendingRate(status === 200 ? {} : { errorType: "THROTTLING" }))
    )
}

export const simulate = (
  model: Model,
  workload: Workload,
  contender: Contender,
  seed = 1,
  calls = Math.max(100, Math.round(model.burst * 4), 30 * model.rate)
) => {
  const { arrivals, callers, clients = 1, jitter = 0, skew = 0 } = workload
  const [shortest, longest] = workload.roundTrip ?? [10, 14 + jitter]
  const time = new VirtualTime()
  const count = model.make(seed)
  const serverTime = () => time.now + skew + 1_800_000_000_437 + 1013 * seed
  let [refusals, started] = [0, 0]
  const times: Array<number> = []

  const program = Effect.gen(function* () {
    // Drawn first, so that every contender meets the same calls.
    const sizes = yield* Effect.replicateEffect(Random.next, calls)
    const gaps = yield* Effect.replicateEffect(Random.next, calls)
    const travel = Effect.flatMap(Random.next, (random) => Effect.sleep((shortest + random * (longest - shortest)) / 2))
    const server = HttpClient.make((request, url) =>
      Effect.gen(function* () {
        yield* travel
        const size = sizes[Number(url.searchParams.get("call"))]!
        let verdict = count(serverTime(), url.pathname, size)
        while (contender === "ideal" && verdict.status !== 200) {
          yield* Effect.sleep(verdict.wait + 0.01)
          verdict = count(serverTime(), url.pathname, size)
        }
        if (verdict.status === 200) yield* Effect.sleep(model.latency * (0.7 + 0.6 * size))
        else refusals++
        const headers = { ...verdict.headers, date: new Date(serverTime()).toUTCString() }
        yield* travel
        return HttpClientResponse.fromWeb(request, new Response(null, { status: verdict.status, headers }))
      })
    )
    const send: Get = (url) => server.get(url)
    const client = Effect.suspend((): Effect.Effect<Get> => {
      if (contender === "batch" || contender === "interactive") {
        return Effect.map(ResilientHttp.make(server, { preset: contender }), (http) => (url: string) => http.get(url))
      }
      if (contender === "ideal") return Effect.succeed(send)
      const get = contender === "aws" ? adaptive(send, time) : send
      return Effect.succeed(retrying(get, time, contender === "plain30" ? 30_000 : Infinity))
    })
    const gets = yield* Effect.replicateEffect(client, clients)
    const call = (get: Get, index: number) =>
      Effect.suspend(() => {
        const from = time.now
        return get(`http://api.test${model.path?.(index) ?? "/items"}?call=${index}`).pipe(
          Effect.map(({ status }) => status === 200 && times.push(time.now - from)),
          Effect.ignore
        )
      })
    let at = 0
    const jobs =
      callers === undefined
        ? gaps.map((gap, index) => {
            if (arrivals !== undefined) at -= (1000 * Math.log(1 - gap)) / (arrivals * model.rate)
            return Effect.delay(call(gets[index % clients]!, index), at)
          })
        : Array.from({ length: clients * callers }, (_, caller) =>
            Effect.whileLoop({
              while: () => started < calls,
              body: () => call(gets[caller % clients]!, started++),
              step: () => {}
            })
          )
    yield* Effect.all(jobs, { concurrency: "unbounded" })
    return {
      calls,
      completed: times.length,
      refusals,
      millis: time.now,
      times: times.toSorted((a, b) => a - b)
    } satisfies Result
  })
  return Effect.runPromise(time.run(program.pipe(Random.withSeed(seed), Effect.withTracerEnabled(false))))
}

/** Runs every contender, and names the bounds that we miss. */
export const judge = async (model: Model, workload: Workload, seed = 1) => {
  const run = (contender: Contender) => simulate(model, workload, contender, seed)
  const [ideal, batch, plain] = [await run("ideal"), await run("batch"), await run("plain")]
  const [interactive, plain30] = [await run("interactive"), await run("plain30")]
  const alone = workload.callers !== undefined && workload.clients === undefined
  const bounds = {
    completed: batch.completed === batch.calls,
    time: batch.millis <= ideal.millis * (workload.jitter ? 1.4 : 1.25),
    refusals: batch.refusals <= plain.refusals && (!(alone && model.states) || batch.refusals <= 5),
    interactive: interactive.completed >= plain30.completed
  }
  const misses = Object.entries(bounds).flatMap(([name, holds]) => (holds ? [] : [name]))
  return { ideal, batch, plain, interactive, plain30, misses }
}
