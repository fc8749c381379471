/** Sends a scenario's calls through its clients' strategies. */
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Random from "effect/Random"
import { priorities, type Priority } from "../../kernel/call/ambient.ts"
import type { CallOptions, Strategy } from "../../kernel/call/types.ts"
import { millisOf } from "../../kernel/options.ts"
import { Dependencies } from "./dependencies.ts"
import { Measurements, outcomeOf, type Result } from "./figures.ts"
import type { Scenario } from "./scenario.ts"
import type { VirtualTime } from "./virtualTime.ts"

const graceMillis = 60_000

/** Each use has a stream of its own, so that every pipeline meets the same arrivals. */
const randomStream = (seed: Scenario["seed"], use: string): Effect.Effect<() => number> =>
  Effect.map(
    Random.withSeed(Effect.service(Random.Random), `${use} ${seed ?? 0}`),
    (random) => () => random.nextDoubleUnsafe()
  )

const priorityFor = (shares: Partial<Record<Priority, number | undefined>>, random: number): Priority =>
  priorities.find((priority) => (random -= shares[priority] ?? 0) < 0) ?? "normal"

const pick = (shares: Readonly<Record<string, number>> | undefined, random: () => number): string | undefined => {
  if (shares === undefined) return undefined
  let left = random()
  return Object.keys(shares).find((name) => (left -= shares[name]!) < 0)
}

export const drive = (time: VirtualTime, clients: ReadonlyArray<Strategy>, scenario: Scenario): Effect.Effect<Result> =>
  Effect.gen(function* () {
    const duration = millisOf(scenario.duration)
    const script = scenario.script ?? []
    const measurements = new Measurements(scenario)
    const arrivals = yield* randomStream(scenario.seed, "arrivals")
    const kinds = yield* randomStream(scenario.seed, "kinds")
    const began = time.now
    const elapsed = (): number => time.now - began
    const dependencies = new Dependencies(
      time,
      scenario,
      yield* randomStream(scenario.seed, "latency"),
      (accepted, target) => {
        for (const span of measurements.spansAt(elapsed())) span.addRequest(accepted, target)
      }
    )

    const fork = Effect.runForkWith(yield* Effect.context())
    const running = new Set<Fiber.Fiber<unknown, unknown>>()
    const configured = new Map<string, Strategy>()
    const strategyFor = (client: number, options: CallOptions): Strategy => {
      const kind = JSON.stringify([client, options.priority, options.key, options.operation])
      if (!configured.has(kind)) configured.set(kind, clients[client]!.with(options))
      return configured.get(kind)!
    }
    const arrive = (): void => {
      const arrived = elapsed()
      const priority = priorityFor(scenario.priorities ?? {}, arrivals())
      const client = clients.length === 1 ? 0 : Math.floor(kinds() * clients.length)
      const [key, operation] = [pick(scenario.keys, kinds), pick(dependencies.common.conditions.mix, kinds)]
      const fiber = fork(strategyFor(client, { priority, key, operation })(dependencies.call(operation)))
      running.add(fiber)
      fiber.addObserver((exit) => {
        running.delete(fiber)
        const outcome = outcomeOf(exit)
        for (const span of measurements.spansAt(arrived))
          span.addCall({ client, key, priority }, outcome, elapsed() - arrived)
      })
    }

    const burst = (size: number, every: number): void => {
      if (elapsed() >= duration) return
      for (let call = 0; call < size; call++) arrive()
      time.after(every, () => burst(size, every))
    }

    const phases = Effect.gen(function* () {
      if (scenario.burst !== undefined) burst(scenario.burst.size, millisOf(scenario.burst.every))
      for (const step of [...script, { at: duration }]) {
        const end = millisOf(step.at)
        const gap = (): number => (-Math.log(1 - arrivals()) * 1000) / dependencies.common.conditions.rate!
        for (let pause = gap(); elapsed() + pause + 1e-3 < end; pause = gap()) {
          yield* Effect.sleep(pause)
          arrive()
        }
        yield* Effect.sleep(end - elapsed())
        dependencies.change(step)
      }
      yield* Effect.timeoutOption(Fiber.awaitAll([...running]), graceMillis)
    })
    yield* Effect.ensuring(
      phases,
      Effect.suspend(() => Fiber.interruptAll([...running]))
    )
    return measurements.result()
  })
