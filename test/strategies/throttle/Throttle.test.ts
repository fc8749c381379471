import { describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { Hedging, Throttle } from "effect-resilience"
import {
  boom,
  captureEvents,
  endOf,
  pendingSleeps,
  start,
  tick,
  timed,
  times,
  withRandom
} from "../../support/tools.ts"

const feed = (throttle: Throttle.Throttle, accepted: number, refused: number) =>
  Effect.all([times(accepted, throttle(Effect.void)), times(refused, Effect.flip(throttle(boom)))]).pipe(
    withRandom(0.999),
    Effect.andThen(throttle.probability)
  )

describe("Throttle", () => {
  it.effect("names itself in its rejection", () =>
    Effect.gen(function* () {
      const throttle = yield* Throttle.make({ name: "search" })
      yield* feed(throttle, 0, 99)
      expect((yield* throttle(Effect.void).pipe(withRandom(0), Effect.flip)).source).toEqual({ strategy: "search" })
    })
  )

  it.effect.each([
    { options: {}, accepted: 0, refused: 19, probability: 0 },
    { options: {}, accepted: 50, refused: 50, probability: 0 },
    { options: {}, accepted: 90, refused: 10, probability: 0 },
    { options: {}, accepted: 1, refused: 19, probability: 18 / 21 },
    { options: {}, accepted: 0, refused: 999, probability: 0.95 },
    { options: { multiplier: 1, minimumThroughput: 2 }, accepted: 1, refused: 2, probability: 0.5 },
    { options: { maxRejectionRatio: 0.5 }, accepted: 0, refused: 99, probability: 0.5 },
    { options: { ignore: ["Boom"] }, accepted: 0, refused: 99, probability: 0 },
    { options: { handle: ["Other"] }, accepted: 0, refused: 99, probability: 0 }
  ])(
    "rejects with probability $probability after $accepted accepted and $refused refused: $options",
    ({ accepted, options, probability, refused }) =>
      Effect.gen(function* () {
        expect(yield* feed(yield* Throttle.make(options), accepted, refused)).toBe(probability)
      })
  )

  it.effect("rejects below that probability, counts its own rejections, and forgets after its window", () =>
    Effect.gen(function* () {
      const { events, layer } = captureEvents()
      let hooks = 0
      const throttle = yield* Throttle.make({
        name: "calm",
        multiplier: 1,
        minimumThroughput: 2,
        window: 1000,
        onThrottled: () => hooks++
      })
      yield* feed(throttle, 1, 2)
      expect(yield* endOf(Effect.interrupt.pipe(throttle, withRandom(0.5)))).toBe("interrupt")
      expect(yield* endOf(Effect.void.pipe(throttle, withRandom(0.499), Effect.provide(layer)))).toBe("Throttled")
      expect([events, hooks, yield* throttle.probability]).toMatchObject([
        [{ _tag: "Throttled", probability: 0.5, source: { strategy: "calm" } }],
        1,
        0.6
      ])
      yield* tick(1000)
      expect(yield* throttle.probability).toBe(0)
    })
  )

  it.effect("does not take a burst of calls in flight for refusals", () =>
    Effect.gen(function* () {
      const throttle = yield* Throttle.make()
      yield* times(1000, start(throttle(Effect.never)))
      expect(yield* throttle.probability).toBe(0)
    })
  )
})

it.effect("A throttle takes a defect for a refusal, and a hedge leaves no timer behind", () =>
  Effect.gen(function* () {
    const throttle = yield* Throttle.make()
    yield* times(40, endOf(throttle(Effect.die("bug"))))
    expect(yield* throttle.probability).toBeGreaterThan(0.9)
    yield* timed(Effect.sleep(5).pipe(Hedging.make({ delay: "1 hour" })))
    expect(yield* pendingSleeps).toBe(0)
  })
)
