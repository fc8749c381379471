/** Sends a scenario's calls through a strategy. */
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Random from "effect/Random"
import { priorities, type Priority } from "../../kernel/ambient.ts"
import { millisOf } from "../../kernel/options.ts"
import type { Strategy } from "../../kernel/types.ts"
import { Dependency } from "./dependency.ts"
import { Ledger, outcomeOf, type Result } from "./figures.ts"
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

export const drive = (time: VirtualTime, strategy: Strategy, scenario: Scenario): Effect.Effect<Result> =>
  Effect.gen(function* () {
    const duration = millisOf(scenario.duration)
    const script = scenario.script ?? []
    const ledger = new Ledger(
      duration,
      millisOf(scenario.interval ?? 1000),
      script.map(({ at }) => millisOf(at))
    )
    const arrivals = yield* randomStream(scenario.seed, "arrivals")
    const began = time.now
    const elapsed = (): number => time.now - began
    const dependency = new Dependency(time, scenario, yield* randomStream(scenario.seed, "latency"), (accepted) => {
      for (const span of ledger.spansAt(elapsed())) span.addRequest(accepted)
    })

    const fork = Effect.runForkWith(yield* Effect.context())
    const running = new Set<Fiber.Fiber<unknown, unknown>>()
    const arrive = (): void => {
      const arrived = elapsed()
      const priority = priorityFor(scenario.priorities ?? {}, arrivals())
      const fiber = fork(strategy.with({ priority })(dependency.call))
      running.add(fiber)
      fiber.addObserver((exit) => {
        running.delete(fiber)
        const outcome = outcomeOf(exit)
        for (const span of ledger.spansAt(arrived)) span.addCall(priority, outcome, elapsed() - arrived)
      })
    }

    const phases = Effect.gen(function* () {
      for (const step of [...script, { at: duration }]) {
        const end = millisOf(step.at)
        const gap = (): number => (-Math.log(1 - arrivals()) * 1000) / dependency.rate
        for (let pause = gap(); elapsed() + pause + 1e-3 < end; pause = gap()) {
          yield* Effect.sleep(pause)
          arrive()
        }
        yield* Effect.sleep(end - elapsed())
        dependency.change(step)
      }
      yield* Effect.timeoutOption(Fiber.awaitAll([...running]), graceMillis)
    })
    yield* Effect.ensuring(
      phases,
      Effect.suspend(() => Fiber.interruptAll([...running]))
    )
    return ledger.result()
  })
