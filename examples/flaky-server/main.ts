/** Sends the same traffic to a misbehaving server twice, bare and through a pipeline Layer: `npm start`. */
import { Console, Duration, Effect, Fiber, Layer } from "effect"
import { FetchHttpClient, HttpClient } from "effect/http"
import { CircuitBreaker, Fallback, Pipeline, Retry, Timeout } from "effect-resilience"
import { Pacing, ResilientHttp } from "effect-resilience/http"
import { type Phase, phases, startServer } from "./server.ts"

const [callsPerPhase, gapMillis] = [50, 50]
const began = performance.now()
const say = (text: string) => Console.log(`${((performance.now() - began) / 1000).toFixed(1).padStart(5)} s  ${text}`)
const show = (duration: Duration.Duration) => `${Math.round(Duration.toMillis(duration))} ms`

const isFault = (response: { readonly status: number }) => response.status >= 500

class Api extends Pipeline.Service<Api>()("api", [
  Timeout.make("300 millis"),
  CircuitBreaker.make({
    failureRatio: 0.75,
    samplingCount: 16,
    breakDuration: "700 millis",
    handleResult: isFault,
    onOpened: ({ breakDuration }) => say(`  circuit opened for ${show(breakDuration)}`),
    onHalfOpened: () => say("  circuit half-open: probing"),
    onClosed: () => say("  circuit closed")
  }),
  Pacing.make({ onQuotaLow: ({ remaining }) => say(`  quota low, ${remaining} left: pacing`) }),
  Retry.make({
    delay: "50 millis",
    handleResult: ResilientHttp.isTransient,
    discard: ResilientHttp.discard,
    onRetry: ({ attempt, delay, outcome }) =>
      say(
        `  retry ${attempt + 1} in ${show(delay)}, after ${outcome._tag === "Success" ? outcome.success.status : "a timeout"}`
      )
  }),
  Timeout.make("5 seconds"),
  Fallback.make({
    handleResult: ResilientHttp.isTransient,
    discard: ResilientHttp.discard,
    action: () => Effect.succeed("fallback" as const)
  })
]) {}

interface Call {
  readonly phase: Phase
  readonly client: string
  readonly ending: "success" | "fallback" | "failure"
  readonly millis: number
}

const printTable = (calls: ReadonlyArray<Call>, requests: ReadonlyMap<string, number>) => {
  const rows = phases.flatMap((phase) =>
    ["unprotected", "pipeline"].map((client) => {
      const own = calls.filter((call) => call.phase === phase && call.client === client)
      const count = (ending: Call["ending"]) => own.filter((call) => call.ending === ending).length
      const sorted = own.map(({ millis }) => Math.round(millis)).toSorted((a, b) => a - b)
      const latencies = [0.5, 0.95].map((quantile) => sorted[Math.ceil(quantile * sorted.length) - 1])
      return [
        phase,
        client,
        count("success"),
        count("fallback"),
        count("failure"),
        ...latencies,
        requests.get(`${phase} ${client}`) ?? 0
      ]
    })
  )
  const head = ["phase", "client", "successes", "fallbacks", "failures", "p50 ms", "p95 ms", "reached server"]
  const line = (row: ReadonlyArray<unknown>) =>
    row.map((cell, i) => (i < 2 ? String(cell).padEnd(12) : String(cell).padStart(head[i]!.length))).join("  ")
  return Console.log(["", ...[head, ...rows].map(line)].join("\n"))
}

const program = Effect.gen(function* () {
  const { origin, state } = yield* startServer
  const clients = {
    unprotected: HttpClient.get(`${origin}/unprotected`),
    pipeline: HttpClient.get(`${origin}/pipeline`).pipe(Api.protect)
  }

  const send = Effect.fn(function* (phase: Phase, client: keyof typeof clients) {
    const [time, answer] = yield* Effect.timed(Effect.orElseSucceed(clients[client], () => undefined))
    const ending = answer === "fallback" ? answer : answer?.status === 200 ? "success" : "failure"
    return { phase, client, ending, millis: Duration.toMillis(time) } satisfies Call
  })

  const running: Array<Fiber.Fiber<Call>> = []
  for (const phase of phases) {
    state.phase = phase
    yield* say(`the server is ${phase}`)
    for (let i = 0; i < callsPerPhase; i++) {
      running.push(
        yield* Effect.forkChild(send(phase, "unprotected")),
        yield* Effect.forkChild(send(phase, "pipeline"))
      )
      yield* Effect.sleep(gapMillis)
    }
  }
  yield* printTable(yield* Fiber.joinAll(running), state.requests)
})

await Effect.runPromise(program.pipe(Effect.scoped, Effect.provide(Layer.merge(Api.layer, FetchHttpClient.layer))))
