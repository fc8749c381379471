/** Sends the same traffic to a misbehaving server twice, bare and through the default client: `npm start`. */
import { Console, Duration, Effect, Fiber, Layer } from "effect"
import { FetchHttpClient, HttpClient } from "effect/http"
import { Telemetry } from "effect-resilience"
import { ResilientHttp } from "effect-resilience/http"
import { type Phase, phases, startServer } from "./server.ts"

const [callsPerPhase, gapMillis] = [50, 50]
const began = performance.now()
const stamped = (text: string) => `${((performance.now() - began) / 1000).toFixed(1).padStart(5)} s  ${text}`

const narrate = Telemetry.listen((event) => {
  if (event._tag === "CircuitOpened" && event.from === "Closed") console.log(stamped("  circuit opened: calls wait"))
  if (event._tag === "CircuitClosed") console.log(stamped("  circuit closed"))
  if (event._tag === "QuotaLow") console.log(stamped("  quota low: pacing"))
})

interface Call {
  readonly phase: Phase
  readonly client: string
  readonly ending: "success" | "failure"
  readonly millis: number
}

const printTable = (calls: ReadonlyArray<Call>, requests: ReadonlyMap<string, number>) => {
  const rows = phases.flatMap((phase) =>
    ["unprotected", "defaults"].map((client) => {
      const own = calls.filter((call) => call.phase === phase && call.client === client)
      const count = (ending: Call["ending"]) => own.filter((call) => call.ending === ending).length
      const sorted = own.map(({ millis }) => Math.round(millis)).toSorted((a, b) => a - b)
      const latencies = [0.5, 0.95].map((quantile) => sorted[Math.ceil(quantile * sorted.length) - 1])
      return [phase, client, count("success"), count("failure"), ...latencies, requests.get(`${phase} ${client}`) ?? 0]
    })
  )
  const head = ["phase", "client", "successes", "failures", "p50 ms", "p95 ms", "reached server"]
  const line = (row: ReadonlyArray<unknown>) =>
    row.map((cell, i) => (i < 2 ? String(cell).padEnd(12) : String(cell).padStart(head[i]!.length))).join("  ")
  return Console.log(["", ...[head, ...rows].map(line)].join("\n"))
}

const program = Effect.gen(function* () {
  const { origin, state } = yield* startServer
  const resilient = yield* ResilientHttp.make(yield* HttpClient.HttpClient)
  const clients = {
    unprotected: HttpClient.get(`${origin}/unprotected`),
    defaults: resilient.get(`${origin}/defaults`)
  }

  const send = Effect.fn(function* (phase: Phase, client: keyof typeof clients) {
    const [time, answer] = yield* Effect.timed(Effect.orElseSucceed(clients[client], () => undefined))
    const ending = answer?.status === 200 ? "success" : "failure"
    return { phase, client, ending, millis: Duration.toMillis(time) } satisfies Call
  })

  const running: Array<Fiber.Fiber<Call>> = []
  for (const phase of phases) {
    state.phase = phase
    yield* Console.log(stamped(`the server is ${phase}`))
    for (let i = 0; i < callsPerPhase; i++) {
      running.push(
        yield* Effect.forkChild(send(phase, "unprotected")),
        yield* Effect.forkChild(send(phase, "defaults"))
      )
      yield* Effect.sleep(gapMillis)
    }
  }
  yield* printTable(yield* Fiber.joinAll(running), state.requests)
})

await Effect.runPromise(program.pipe(Effect.scoped, Effect.provide(Layer.merge(narrate, FetchHttpClient.layer))))
