import { describe, expect, it } from "@effect/vitest"
import { Effect, Exit, Random } from "effect"
import { Chaos, Execution, Retry, type Strategy } from "effect-resilience"
import { Boom, boom, captureEvents, defectOf, endOf, timed, times, withRandom } from "../../support/tools.ts"

const highest = 1 - Number.EPSILON / 2
const kinds: Record<
  string,
  (options: Chaos.CommonOptions) => Strategy.Strategy<Boom, never, unknown, unknown, string>
> = {
  fault: (options) => Chaos.fault({ ...options, error: new Boom({}) }),
  result: (options) => Chaos.result({ ...options, value: "fake" }),
  latency: (options) => Chaos.latency({ ...options, delay: 0 }),
  behavior: (options) => Chaos.behavior({ ...options, action: () => Effect.void })
}

describe.each(Object.entries(kinds))("Chaos.%s", (kind, make) => {
  it.effect.each([
    { what: "rate 0", options: { rate: 0 }, injects: false },
    { what: "rate 1", options: { rate: 1 }, injects: true },
    { what: "enabled: false", options: { rate: 1, enabled: false }, injects: false },
    { what: "functions that say yes", options: { rate: () => 1, enabled: () => true }, injects: true },
    { what: "a function that says no", options: { rate: 1, enabled: () => false }, injects: false },
    { what: "the off switch", options: { rate: 1 }, injects: false }
  ])("at the lowest and highest draw, with $what, injects: $injects", ({ injects, options, what }) =>
    Effect.gen(function* () {
      const { events, layer } = captureEvents()
      let [runs, hooks] = [0, 0]
      const call = Effect.sync(() => runs++).pipe(
        make({ ...options, onInjected: () => hooks++ }),
        Effect.ignore,
        Effect.provide(layer)
      )
      for (const random of [0, highest])
        yield* withRandom(random)(what === "the off switch" ? Effect.provide(call, Chaos.layerDisabled) : call)
      expect([hooks, runs]).toEqual([injects ? 2 : 0, injects && (kind === "fault" || kind === "result") ? 0 : 2])
      const source = { strategy: `chaos${kind[0]!.toUpperCase()}${kind.slice(1)}` }
      expect(events).toMatchObject(Array(hooks).fill({ _tag: "ChaosInjected", injection: kind, source }))
    })
  )
})

describe("Chaos", () => {
  it.effect("injects what it was given, or what a function makes of the execution", () =>
    Effect.gen(function* () {
      const real = Effect.succeed("real")
      const fault = Chaos.fault({
        name: "flaky",
        rate: ({ attempt }) => (attempt < 2 ? 1 : 0),
        error: ({ attempt }) => new Boom({ id: attempt })
      })
      expect([fault.name, yield* Effect.flip(real.pipe(fault, Retry.make({ delay: 0, maxRetries: 1 })))]).toEqual([
        "flaky",
        new Boom({ id: 1 })
      ])
      expect(yield* real.pipe(fault, Retry.make({ delay: 0 }))).toBe("real")
      expect(yield* real.pipe(Chaos.result({ rate: 1, value: undefined }))).toBeUndefined()
      expect(yield* real.pipe(Chaos.result({ rate: 1, value: ({ key }) => key }).with({ key: "k" }))).toBe("k")
      expect(yield* timed(real.pipe(Chaos.latency({ rate: 1, delay: () => "2 seconds" })))).toMatchObject({
        exit: Exit.succeed("real"),
        millis: 2000
      })
      const action = ({ key }: Execution.Execution) =>
        Effect.flatMap(Execution.current, (own) => (own.key === key ? boom : Effect.void))
      expect(yield* endOf(real.pipe(Chaos.behavior({ rate: 1, action }).with({ key: "k" })))).toBe("Boom")
    })
  )

  it.effect("strikes at its rate, the same calls for the same seed", () =>
    Effect.gen(function* () {
      const run = times(10_000, endOf(Effect.void.pipe(kinds["fault"]!({ rate: 0.25 })))).pipe(Random.withSeed("chaos"))
      const endings = yield* run
      expect(endings.filter((ending) => ending === "Boom").length / 10_000).toBeCloseTo(0.25, 1)
      expect(yield* run).toEqual(endings)
    })
  )

  it.effect("is a defect if a function gives no rate or no delay", () =>
    Effect.gen(function* () {
      expect(yield* defectOf(() => Effect.void.pipe(kinds["fault"]!({ rate: () => NaN })))).toContain(
        "Chaos.fault: the result of rate is NaN, expected a number from 0 up to 1"
      )
      expect(yield* defectOf(() => Effect.void.pipe(Chaos.latency({ rate: 1, delay: () => NaN })))).toContain(
        "Chaos.latency: the result of delay is NaN"
      )
    })
  )
})
