/** Random schedules of calls and time steps, against a plain reference model. */
import { describe, expect, it } from "@effect/vitest"
import { Deferred, Effect, Fiber, Random } from "effect"
import { CircuitBreaker } from "effect-resilience"
import { Boom, millis, start, statusOf, tick } from "../../support/tools.ts"

const seeds = Array.from({ length: 12 }, (_, seed) => seed)
const int = Random.nextIntBetween

describe("CircuitBreaker", () => {
  it.effect.each(seeds)("agrees with its model for seed %i", (seed) =>
    Effect.gen(function* () {
      const probes = 1 + (seed % 3)
      const breaker = yield* CircuitBreaker.make({
        failureRatio: 0.5,
        minimumThroughput: 4,
        samplingDuration: 100,
        breakDuration: 20,
        probes,
        probeTimeout: 15
      })
      let [now, state, era, openedAt, passed] = [0, "Closed", 0, 0, 0]
      let sample: Array<{ at: number; failed: boolean }> = []
      const visited = new Set<string>()
      const moveTo = (next: string) => ([state, era, openedAt, passed, sample] = [next, era + 1, now, 0, []])
      const running: Array<{
        era: number
        at: number
        gate: Deferred.Deferred<void, Boom>
        fiber: Fiber.Fiber<void, unknown>
      }> = []
      const counts = (call: (typeof running)[number]) => call.era === era && (state === "Closed" || now - call.at < 15)

      for (let step = 0; step < 800; step++) {
        const choice = yield* int(0, 9)
        if (choice < 4) {
          const gate = yield* Deferred.make<void, Boom>()
          const fiber = yield* start(breaker(Deferred.await(gate)))
          if (state === "Open" && now - openedAt >= 20) moveTo("HalfOpen")
          if (state === "Closed" || (state === "HalfOpen" && running.filter(counts).length + passed < probes)) {
            expect(statusOf(fiber)).toBe("running")
            running.push({ era, at: now, gate, fiber })
          } else {
            const error = yield* Effect.flip(Fiber.join(fiber))
            expect(error._tag === "BrokenCircuit" && millis(error.retryAfter)).toBe(
              state === "Open" ? openedAt + 20 - now : 0
            )
          }
        } else if (choice < 8 && running.length > 0) {
          const call = running.splice(yield* int(0, running.length - 1), 1)[0]!
          const end = yield* Random.choice([
            "succeeds",
            "succeeds",
            "succeeds",
            "fails",
            "fails",
            "is interrupted"
          ] as const)
          yield* end === "succeeds"
            ? Deferred.succeed(call.gate, undefined)
            : end === "fails"
              ? Deferred.fail(call.gate, new Boom({}))
              : Fiber.interrupt(call.fiber)
          if (end !== "is interrupted" && counts(call) && state === "Closed") {
            sample = [...sample, { at: now, failed: end === "fails" }].filter(
              ({ at }) => Math.floor(now / 10) - Math.floor(at / 10) < 10
            )
            if (sample.length >= 4 && sample.filter(({ failed }) => failed).length * 2 >= sample.length) moveTo("Open")
          } else if (end === "succeeds" ? call.era === era : end === "fails" && counts(call)) {
            if (end === "fails") moveTo("Open")
            else if (++passed === probes) moveTo("Closed")
          }
        } else {
          const pause = yield* int(1, 10)
          yield* tick(pause)
          now += pause
        }
        expect(yield* breaker.state).toBe(state)
        visited.add(state)
      }
      expect(visited.size).toBe(3)
    }).pipe(Random.withSeed(seed))
  )
})
