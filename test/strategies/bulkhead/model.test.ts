/** Random schedules of calls, costs, time steps and interruptions, against a plain reference model. */
import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber, Random } from "effect"
import { Bulkhead } from "effect-resilience"
import { settle, start, statusOf } from "../../support/tools.ts"

const seeds = Array.from({ length: 12 }, (_, seed) => seed)
const int = Random.nextIntBetween

describe.each(["oldestFirst", "newestFirst"] as const)("Bulkhead, %s,", (queueOrder) => {
  const priorities = ["low", "normal", "high", "critical"] as const

  it.effect.each(seeds)("agrees with its model for seed %i", (seed) =>
    Effect.gen(function* () {
      const bulkhead = yield* Bulkhead.make({ limit: 4, queueLimit: 6, queueOrder })
      const calls: Array<{ id: number; cost: number; rank: number; state: string }> = []
      const real: Array<{ fiber: Fiber.Fiber<unknown, unknown>; started: () => boolean }> = []
      const all = (state: string) => calls.filter((call) => call.state === state)
      const line = () =>
        all("queued").sort((a, b) => b.rank - a.rank || (queueOrder === "oldestFirst" ? a.id - b.id : b.id - a.id))
      const permits = (some: typeof calls) => some.reduce((sum, { cost }) => sum + cost, 0)
      const serve = () => {
        while (line().length > 0 && permits(all("running")) + line()[0]!.cost <= 4) line()[0]!.state = "running"
      }
      for (let step = 0; step < 300; step++) {
        const live = [...all("running"), ...all("queued")]
        if (live.length === 0 || (yield* int(0, 9)) < 6) {
          const call = { id: calls.length, cost: yield* int(1, 3), rank: yield* int(0, 3), state: "queued" }
          let started = false
          const work = Effect.andThen(
            Effect.sync(() => (started = true)),
            Effect.never
          )
          real.push({
            fiber: yield* start(work.pipe(bulkhead.with({ cost: call.cost, priority: priorities[call.rank] }))),
            started: () => started
          })
          calls.push(call)
          if (line()[0] === call && permits(all("running")) + call.cost <= 4) call.state = "running"
          else if (permits(line().slice(0, line().indexOf(call) + 1)) > 6) call.state = "BulkheadRejected"
          while (permits(line()) > 6) line().at(-1)!.state = "BulkheadRejected"
        } else {
          const call = live[yield* int(0, live.length - 1)]!
          yield* Fiber.interrupt(real[call.id]!.fiber)
          yield* settle
          call.state = "interrupt"
        }
        serve()
        const states = real.map(({ fiber, started }) =>
          statusOf(fiber) === "running" && !started() ? "queued" : statusOf(fiber)
        )
        expect(states).toEqual(calls.map(({ state }) => state))
        expect(yield* bulkhead.stats).toMatchObject({ inUse: permits(all("running")), queued: permits(line()) })
      }
    }).pipe(Random.withSeed(seed))
  )
})
